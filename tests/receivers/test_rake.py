"""The anchored receivers and the rake, against direct solves."""

import numpy as np
import pytest
import torch

import torchbidir as tb
from tests.receivers import scalar
from tests.receivers.slopes import assert_gradients_are_slopes
from tests.receivers.test_equations import RULES, build

PACKETS = tb.Uplink(users=3, chips=8, paths=3, fading_rate=0.03).sample(
    2, symbols=30, seed=1, dtype=torch.complex128
)
PILOTS = PACKETS.symbols[:, :10]
DELAYED = torch.stack([PACKETS.signature.roll(delay, 1) for delay in range(3)], 1)
CASES = {
    "differential": {"instants": 2, "symmetric": True},
    "mixing": {"instants": 4, "mixing": (0.8, [0.3, 0.1, 0.1, 0.2, 0.1, 0.2]), "taps": [1.6, -0.9, 0.2]},
}


def run(receiver, signature=PACKETS.signature, **options):
    return receiver(PACKETS.received, PILOTS, signature=signature, **options)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("fingers", [1, 3])
@pytest.mark.parametrize("rule", RULES)
@torch.no_grad()
def test_anchored_receivers_follow_the_scalar_loop(rule, fingers, case):
    out = run(build(rule, constraint="anchor", fingers=fingers, **CASES[case]))
    for b in range(2):
        arrays = PACKETS.received[b], PILOTS[b], DELAYED[b, :fingers].T
        soft, w = scalar.rake(rule, *(x.numpy() for x in arrays), **CASES[case])
        np.testing.assert_allclose(out.soft[b], soft, atol=1e-8, rtol=1e-8)
        mine = out.state.filter[b].view(fingers, -1).T.numpy()
        np.testing.assert_allclose(w @ np.linalg.pinv(w) @ mine, mine, atol=1e-9)


@pytest.mark.parametrize("rule", RULES)
@torch.no_grad()
def test_one_finger_is_the_single_filter_and_signatures_may_be_given_outright(rule):
    single = build(rule, constraint="anchor")
    assert torch.equal(run(single, DELAYED[:, :1]).soft, run(single).soft)
    torch.testing.assert_close(run(build(rule), DELAYED).soft, run(build(rule, fingers=3)).soft)


@torch.no_grad()
def test_branches_take_their_own_part_of_the_signature():
    code = torch.tensor([1.0, -1, 1, 1, 0])
    rows = torch.zeros(1, 4, 10)
    for row, begin in enumerate((0, 1, 5, 6)):
        rows[0, row, begin : begin + 4] = code[:4]
    receiver = build("rls", fingers=2, branches=2)
    out = run(receiver, code.repeat(2), record=("filter", "outputs", "errors"))
    torch.testing.assert_close(out.soft, run(receiver, rows).soft)
    assert [list(x.shape[2:]) for x in out.history.values()] == [[4, 10], [4], [3]]


@pytest.mark.parametrize("rule", RULES)
@torch.no_grad()
def test_a_repeated_signature_adds_nothing(rule):
    twice, once = (run(build(rule), DELAYED[:, rows]) for rows in ([0, 1, 1], [0, 1]))
    assert torch.equal(twice.data, once.data)


@pytest.mark.parametrize("rule", ["cg", "rls"])
@torch.no_grad()
def test_with_no_signature_the_anchored_form_is_the_papers(rule):
    assert torch.equal(run(build(rule, constraint="anchor"), None).soft, run(build(rule), None).soft)


@torch.no_grad()
def test_switching_drops_pairs_from_the_anchored_matrix():
    out = run(build("cg", constraint="anchor", switching=(1.2, 0.7, 5)), record=("weights", "symbols"))
    r, s, rho = PACKETS.received[0], out.history["symbols"][0], out.history["weights"][0]
    matrix = r[0].abs().square().sum() * torch.eye(10, dtype=r.dtype)
    for i in range(30):
        matrix = 0.99 * matrix
        for n, (d, far) in enumerate([(0, 1), (0, 2), (1, 2)]):
            u = s[i - d] * r[i - far] - s[i - far] * r[i - d]
            matrix = matrix + rho[i, n] * u.outer(u.conj())
    assert 0.2 < rho.mean() < 0.9
    torch.testing.assert_close(out.state.correlation[0], matrix)


@pytest.mark.parametrize("rule", RULES)
@torch.no_grad()
def test_a_dqpsk_rake_ignores_the_known_symbols_phases(rule):
    turns = 1j ** torch.randint(4, (2, 30), generator=torch.Generator().manual_seed(0)).to(torch.complex128)
    plain, turned = (
        build(rule, fingers=3, modulation=modulation, **CASES["mixing"])(
            PACKETS.received * turn[..., None], PACKETS.symbols * turn, signature=PACKETS.signature
        )
        for modulation, turn in (("dbpsk", torch.ones(2, 30)), ("dqpsk", turns))
    )
    assert turned.soft.shape == (2, 30, 2)
    torch.testing.assert_close(turned.state.filter, plain.state.filter)


@pytest.mark.parametrize("fingers", [1, 2])
@pytest.mark.parametrize("rule", RULES)
def test_a_stream_in_pieces_has_the_gradients_of_finite_differences(rule, fingers):
    unfolded = {"iterations": 2, "unfolded": True, "step_factors": [1.2, 0.8], "direction_factors": [0.6]}
    own = unfolded if rule == "cg" else {}
    detector = tb.Predictive(2, adaptive=True, shrinkage=tb.Controller(0.1, 2, 4, 4), interval=4, memory=5)
    receiver = RULES[rule](
        constraint="anchor",
        fingers=fingers,
        weighting=tb.Mixing(),
        detector=detector,
        engine="reference",
        **own,
    )
    parameters, audible = dict(receiver.named_parameters()), torch.ones(2, 10, 1)
    audible[0, :3] = audible[1, 6] = 0

    def call(received, signature, *values, cuts=(2, 5)):
        state, pieces, given = None, [], dict(zip(parameters, values, strict=True))
        for rows in (audible * received).tensor_split(cuts, 1):
            out = torch.func.functional_call(receiver, given, rows, {"signature": signature, "state": state})
            state, pieces = out.state, [*pieces, out.soft]
        return torch.cat(pieces, 1)

    leaves = PACKETS.received[:, :10], PACKETS.signature, *parameters.values()
    leaves = [x.clone().requires_grad_() for x in leaves]
    torch.testing.assert_close(call(*leaves), call(*leaves, cuts=()))
    assert_gradients_are_slopes(call, leaves)


@pytest.mark.parametrize("name", ["fast-fading", "low-cost"])
@torch.no_grad()
def test_a_preset_becomes_a_rake_and_is_saved_as_one(name, tmp_path):
    tb.save(tb.preset(name).replace(fingers=3, engine="reference"), tmp_path / "rake.json")
    assert run(tb.load(tmp_path / "rake.json")).state.filter.shape == (2, 3, 10)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: tb.BidirectionalRLS(constraint="power", fingers=2), 'a rake needs constraint="anchor"'),
        (lambda: run(tb.BidirectionalNLMS(constraint="power"), DELAYED), 'a rake needs constraint="anchor"'),
        (lambda: tb.BidirectionalCG(fingers=0), "fingers must be an integer from 1"),
        (lambda: tb.BidirectionalCG(fingers=9, branches=9), "must be at most"),
        (lambda: run(tb.BidirectionalCG(fingers=2), None), "signature is needed with several fingers"),
        (lambda: run(tb.BidirectionalCG(fingers=2), DELAYED), "signature has 3 rows, but fingers"),
        (lambda: run(tb.BidirectionalCG(branches=3)), "10 chips cannot hold 3 branches"),
        (lambda: run(tb.ConventionalRLS(), DELAYED), "ConventionalRLS has one filter"),
    ],
)
def test_a_wrong_rake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
