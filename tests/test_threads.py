import threading

import pytest
import torch

from torchbidir.native import threads


@pytest.fixture(autouse=True, params=["openmp", "python"])
def three_threads(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(threads, "_openmp", None)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("count", [0, 1, 2, 13, 100])
def test_every_item_is_taken_once(count):
    taken = []
    threads.share_out(lambda start, stop: taken.extend(range(start, stop)), count)
    assert sorted(taken) == list(range(count))


def test_the_threads_run_at_the_same_time():
    meeting, met = threading.Barrier(3, timeout=60), []
    threads.share_out(lambda start, stop: met.append(meeting.wait()), 3)
    assert sorted(met) == [0, 1, 2]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.share_out(lambda start, stop: 1 / (start - 2), 4)
