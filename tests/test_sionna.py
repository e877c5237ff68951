"""The two links of docs/sionna.md, and our fading against Sionna's."""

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


def test_the_vehicular_link_is_short_and_repeats_for_a_seed(coded, page):
    assert coded.PAGE.read_text("utf-8").split("```python\n")[1].split("```")[0].count("\n") <= 25
    first, again, other = (page["Vehicular"]().sample(2, 9, seed=seed).received for seed in (2**63, 2**63, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_the_vehicular_link_has_the_power_of_each_fractional_delay(page):
    packets = page["Vehicular"](users=1, snr_db=100).sample(2000, 3, seed=0)
    tdl = page["channel"].tr38901.TDL("C", 300e-9, 3.5e9)
    lags = torch.arange(-4, 15)
    taps = (tdl.mean_powers * torch.sinc(lags[:, None] - 3.84e6 * tdl.delays) ** 2).sum(1)
    for finger in range(4):
        # A random code passes 1/32 of the power of each other tap, the neighbouring symbols' included.
        expected = taps[4 + finger] + (taps.sum() - taps[4 + finger]) / 32
        despread = (packets.received[:, 1] * packets.signature.roll(finger, 1)).sum(1)
        assert despread.abs().square().mean().item() == pytest.approx(expected.item(), rel=0.1)


def test_the_vehicular_link_carries_its_data(page):
    link, options = page["Vehicular"](users=1), {"symbols": 20, "pilots": 0, "max_packets": 64}
    ber = tb.simulate(
        link, tb.MatchedFilter(engine="reference"), {"snr_db": [0, 30]}, **options, progress=False
    ).ber
    assert ber["MatchedFilter"][0] > 0.2 and not ber["MatchedFilter"][1] > 0.05


def test_soft_values_save_most_of_the_blocks_that_decisions_lose(coded, page):
    page["config"].seed = 0
    lost = coded.failed_blocks(page["decoder"], *page["transmit"](64, 12))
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
