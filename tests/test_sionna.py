"""The coded link of docs/sionna.md, and our fading against Sionna's."""

from importlib.util import find_spec

import pytest
import torch

import torchbidir as tb

pytestmark = pytest.mark.skipif(find_spec("sionna") is None, reason="Sionna is not installed")


@pytest.fixture(scope="module")
def coded():
    # Sionna seeds PyTorch's global generator as it is imported.
    with torch.random.fork_rng():
        from benchmarks import coded

        yield coded


@pytest.fixture(scope="module")
def page(coded):
    return coded.run_page()


def test_soft_values_save_most_of_the_blocks_that_decisions_lose(coded, page):
    lost = coded.failed_blocks(page["decoder"], page["bits"], page["sent"], page["soft"])
    assert lost["hard"] > 16 and lost["soft"] < lost["hard"] / 2


def test_soft_values_predict_their_errors(coded, page):
    _, sent, soft = page["transmit"](128, 12)
    for predicted, counted, _ in coded.calibration(sent, soft)[:2]:
        assert counted == pytest.approx(predicted, abs=0.06)
    losses = [tb.cross_entropy(scale * soft, sent) for scale in (0.5, 1, 2)]
    assert losses[1] < min(losses[0], losses[2])


def test_sim_ber_on_the_coded_link(page):
    assert page["bler"][0] > 2 * page["bler"][1] and page["ber"][1] < 0.03


def test_sim_ber_counts_what_we_count(page):
    receiver, ours = tb.BidirectionalNLMS(), []

    def uncoded(batch_size, ebno_db):
        packets = tb.Uplink(snr_db=float(ebno_db)).sample(batch_size, 200, seed=0)
        soft = receiver(packets.received, packets.symbols[:, :50], signature=packets.signature).soft.detach()
        ours.append(tb.ber(soft, packets.data, start=50))
        return (1 - packets.data[:, 50:]) / 2, -soft[:, 50:]

    ber, _ = page["sim_ber"](uncoded, torch.tensor([5.0, 15.0]), 16, 1, soft_estimates=True, verbose=False)
    torch.testing.assert_close(ber, torch.stack(ours))


def test_fading_is_that_of_a_tdl_tap(coded, page):
    for name, (_, ours, theirs) in coded.fading_statistics(1000).items():
        error = ((ours.var() + theirs.var()) / len(ours)).sqrt()
        assert (ours.mean() - theirs.mean()).abs() < 4 * error < 0.1, name
