"""The reference engine against the equations, written out a second time."""

import numpy as np
import pytest
import torch

import torchbidir as tb
from tests.receivers import scalar

LINK = tb.Uplink(users=3, chips=9, paths=2, snr_db=15, fading_rate=0.03)
RULES = {"nlms": tb.BidirectionalNLMS, "cg": tb.BidirectionalCG, "rls": tb.BidirectionalRLS}
CASES = {
    "plain": {},
    "differential": {"instants": 2},
    "eight instants": {"instants": 8, "mixing": (0.9, [1 / 28] * 28)},
    "symmetric": {"symmetric": True, "instants": 4},
    "mixing": {"mixing": (0.9, [0.6, 0.3, 0.1])},
    "mixing one pair": {"instants": 2, "mixing": (0.9, [1.0])},
    "switching": {"switching": (1.2, 0.7, 5), "symmetric": True},
    "predictive": {"taps": [1.6, -0.9, 0.2, 0.05]},
}


def build(rule, mixing=None, switching=None, taps=None, **options):
    weighting = tb.Mixing(*mixing) if mixing else tb.Switching(*switching) if switching else None
    detector = tb.Predictive(len(taps), taps) if taps else None
    return RULES[rule](weighting=weighting, detector=detector, engine="reference", **options)


def assert_follows_the_loop(rule, options, signed=True, pilots=20):
    packets = LINK.sample(2, symbols=60, seed=1, dtype=torch.complex128)
    signature, known = packets.signature if signed else None, packets.symbols[:, :pilots]
    with torch.no_grad():
        out = build(rule, **options)(packets.received, known, signature=signature, record=("filter",))
    for b in range(2):
        code = signature[b].numpy() if signed else None
        soft, filters = scalar.receive(rule, packets.received[b].numpy(), known[b].numpy(), code, **options)
        np.testing.assert_allclose(out.history["filter"][b], filters, atol=1e-9, rtol=0)
        np.testing.assert_allclose(out.soft[b], soft, atol=1e-8, rtol=1e-8)
        np.testing.assert_array_equal(out.data[b], np.where(soft >= 0, 1, -1))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rule", RULES)
def test_receiver_follows_the_scalar_loop(rule, case):
    assert_follows_the_loop(rule, CASES[case])


def test_power_constraint_follows_the_scalar_loop():
    assert_follows_the_loop("nlms", {"constraint": "power", **CASES["mixing"]})


@pytest.mark.parametrize("case", ["plain", "mixing"])
@pytest.mark.parametrize("rule", RULES)
def test_without_signature_or_pilots(rule, case):
    assert_follows_the_loop(rule, CASES[case], signed=False, pilots=0)


@pytest.mark.parametrize(
    ("rule", "kind"), [("nlms", tb.ConventionalNLMS), ("cg", tb.ConventionalCG), ("rls", tb.ConventionalRLS)]
)
def test_conventional_receiver_follows_the_scalar_loop(rule, kind):
    packets = tb.Uplink(users=3, chips=9, modulation="bpsk").sample(
        1, symbols=60, seed=2, dtype=torch.complex128
    )
    inputs = packets.received, packets.symbols[:, :20]
    out = kind(engine="reference")(*inputs, signature=packets.signature, record=("filter",))
    filters = scalar.conventional(rule, *(x[0].numpy() for x in (*inputs, packets.signature)))
    np.testing.assert_allclose(out.history["filter"][0].detach(), filters, atol=1e-9, rtol=0)


def test_matched_filter_is_despreading():
    packets = LINK.sample(3, symbols=40, seed=3, dtype=torch.complex128)
    y = (packets.received * packets.signature[:, None].conj()).sum(2)
    out = tb.MatchedFilter(engine="reference")(
        packets.received, signature=5 * packets.signature, record="outputs"
    )
    torch.testing.assert_close(out.history["outputs"], y)
    assert torch.equal(out.data[:, 1:], (y[:, 1:] * y[:, :-1].conj()).real.sign())


@pytest.mark.parametrize("fingers", [1, 2])
@torch.no_grad()
def test_cg_with_enough_iterations_is_rls(fingers):
    packets = LINK.sample(4, symbols=80, seed=4, dtype=torch.complex128)
    options = {"weighting": tb.Mixing(), "symmetric": True, "fingers": fingers, "engine": "reference"}
    cg, rls = (
        receiver(packets.received, packets.symbols[:, :50], signature=packets.signature).soft
        for receiver in (tb.BidirectionalCG(iterations=25, **options), tb.BidirectionalRLS(**options))
    )
    torch.testing.assert_close(cg, rls, atol=1e-7, rtol=1e-7)


def test_unfolded_cg_scales_its_step():
    packets = LINK.sample(2, symbols=2, seed=5, dtype=torch.complex128)

    def second_filter(**options):
        receiver = tb.BidirectionalCG(iterations=1, engine="reference", **options)
        return receiver(packets.received, signature=packets.signature).state.filter.detach()

    torch.testing.assert_close(second_filter(unfolded=True), second_filter())
    torch.testing.assert_close(second_filter(unfolded=True, step_factors=[0.0]), packets.signature)


def test_fitted_taps_are_the_least_squares_predictor():
    channel = torch.randn(1, 40, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)).cumsum(1)
    channel[:, :5] = 0
    prior, shrinkage = np.array([1.0, 0.0, 0.0]), 0.01
    fitted = tb.Predictive(3, adaptive=True, memory=40).fit(
        channel, torch.tensor(prior)[None, None], torch.tensor([[shrinkage]], dtype=torch.float64)
    )
    u = (channel[0] / channel.norm()).numpy()
    rows, wanted = np.array([u[i - 3 : i][::-1] for i in range(8, 40)]), u[8:]
    matrix = np.vstack([rows.real, rows.imag, np.sqrt(shrinkage) * np.eye(3)])
    vector = np.concatenate([wanted.real, wanted.imag, np.sqrt(shrinkage) * prior])
    np.testing.assert_allclose(fitted[0, 0], np.linalg.lstsq(matrix, vector, rcond=None)[0], atol=1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_dqpsk_filter_ignores_the_known_symbols_phases(rule):
    """Turning row i by a known symbol's phase, and that pilot with it, is the same problem."""
    packets = LINK.sample(2, symbols=30, seed=6, dtype=torch.complex128)
    turns = 1j ** torch.randint(4, (2, 30), generator=torch.Generator().manual_seed(0)).to(torch.complex128)
    options = {"symmetric": True, **CASES["mixing"], **CASES["predictive"]}
    for signature in (packets.signature, None):
        turns[:, 0] = 1
        plain = build(rule, **options)(packets.received, packets.symbols, signature=signature)
        turned = build(rule, modulation="dqpsk", **options)(
            packets.received * turns[..., None], packets.symbols * turns, signature=signature
        )
        assert turned.soft.shape == turned.data.shape == (2, 30, 2)
        torch.testing.assert_close(turned.state.filter, plain.state.filter)
