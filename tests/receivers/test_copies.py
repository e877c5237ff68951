"""`replace`, a sweep and `save` keep what was learned or set, or say what they lose."""

import json

import pytest
import torch
from torch import nn

import torchbidir as tb

pytestmark = pytest.mark.filterwarnings("error")


class Networked(tb.BidirectionalNLMS):
    def __init__(self, hidden=2, **options):
        super().__init__(**options)
        self.hidden, self.leak = hidden, 0.0
        self.layers = nn.Sequential(nn.Linear(1, hidden), nn.Dropout(0.5), nn.Linear(1, 1))


def test_a_copy_keeps_layers_attributes_precision_and_mode():
    receiver = Networked().double().eval()
    receiver.leak, receiver.layers[1].p = 0.1, 0.2
    receiver.layers[0].weight.data.fill_(1 / 3)
    twin = receiver.replace(step_size=0.3)
    torch.testing.assert_close(twin.layers.state_dict(), receiver.layers.state_dict(), rtol=0, atol=0)
    assert (twin.leak, twin.layers[1].p, twin.layers[1].training) == (0.1, 0.2, False)


def test_a_copy_is_exact_for_a_value_that_began_at_an_end():
    receiver = tb.BidirectionalRLS(forgetting=1)
    receiver.forgetting.raw.data -= 2
    assert receiver.replace(symmetric=True).forgetting.value == receiver.forgetting.value < 0.999


def test_a_copy_or_sweep_that_reinitialises_layers_says_so():
    # The last layer keeps its shape, but is drawn after one that does not.
    with pytest.warns(UserWarning, match=r"hidden=3\) reinitialises layers.0.weight, .*layers.2.bias"):
        Networked().replace(hidden=3)
    link, receiver = tb.Uplink(users=1, chips=2), Networked(engine="reference")
    with pytest.warns(UserWarning, match="reinitialises layers.0.weight"):
        tb.simulate(link, receiver, {"hidden": [3]}, symbols=4, pilots=2, max_packets=2, progress=False)


def test_a_layer_added_later_is_not_lost_silently(tmp_path):
    receiver = tb.BidirectionalNLMS()
    receiver.head = nn.Linear(1, 1, bias=False)
    with pytest.warns(UserWarning, match="reinitialises .*head.weight"):
        receiver.replace()
    with pytest.warns(UserWarning, match="will not bring back .*head.weight"):
        tb.save(receiver, tmp_path / "a.json")


class Fixed(tb.BidirectionalRLS):
    def __init__(self):
        super().__init__(tb.Schedule([0.9, 1], [0, 10]))


class Doubling(tb.BidirectionalNLMS):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = 2 * gain


class Clashing(tb.BidirectionalNLMS):
    def __init__(self, **options):
        super().__init__(step_size=0.3, **options)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (Networked, {"leak": 0.1}, "will not bring back leak=0.1"),
        (Fixed, {"symmetric": True}, "will not bring back symmetric=True"),
        (Doubling, {}, "will not bring back gain=2.0"),
        (Clashing, {}, "it will not load"),
    ],
)
def test_saving_names_what_it_drops(tmp_path, kind, changes, message):
    receiver = kind()
    vars(receiver).update(changes)
    with pytest.warns(UserWarning, match=message):
        tb.save(receiver, tmp_path / "a.json")


def test_a_setting_that_was_assigned_is_saved_and_the_random_state_is_kept(tmp_path):
    receiver = Networked().eval()
    receiver.symmetric, before = True, torch.get_rng_state()
    tb.save(receiver, tmp_path / "a.json")
    assert torch.equal(torch.get_rng_state(), before)
    assert tb.load(tmp_path / "a.json").symmetric


def test_raw_values_load_with_or_without_their_overshoot(tmp_path):
    receiver, path = Fixed(), tmp_path / "a.json"
    receiver.forgetting.source.raw.data -= 1
    tb.save(receiver, path)
    assert torch.equal(tb.load(path).forgetting.source.values, receiver.forgetting.source.values)
    # As release 0.1.0 wrote λ = 0.505 and 1.
    tensors = {"forgetting.source.raw": [0, 40], "regularization.raw": 0}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"tensors": tensors}))
    assert tb.load(path).forgetting.source.values.tolist() == [0.505, 1]
