"""Silence, damage, odd sizes and mistakes."""

import pytest
import torch

import torchbidir as tb

KINDS = {
    "nlms": lambda **options: tb.BidirectionalNLMS(0.3, weighting=tb.Mixing(), **options),
    "cg": lambda **options: tb.BidirectionalCG(weighting=tb.Switching(), **options),
    "rls": lambda **options: tb.BidirectionalRLS(
        tb.Controller(0.99), detector=tb.Predictive(3, adaptive=True), **options
    ),
}
every_receiver = pytest.mark.parametrize(
    "receiver",
    [
        pytest.param(make(engine=e), id=f"{k}-{e}")
        for k, make in KINDS.items()
        for e in ("reference", "numba")
    ],
)
PACKETS = tb.Uplink(users=4, chips=8, fading_rate=0.01).sample(4, symbols=30, seed=0)


@every_receiver
def test_silence_is_finite_and_the_receiver_recovers(receiver):
    packets = tb.Uplink(users=4, chips=8, fading_rate=0.01).sample(16, symbols=330, seed=1)
    received = packets.received.clone()
    received[:, :20] = received[:, 150:200] = received[0] = 0
    out = receiver(received.requires_grad_(), packets.symbols[:, :120], signature=packets.signature)
    gradients = torch.autograd.grad(tb.soft_ber(out.soft, packets.data), [received, *receiver.parameters()])
    assert all(x.isfinite().all() for x in (out.soft, *gradients))
    assert not out.soft[:, :21].any() and not out.soft[:, 150:201].any() and not out.soft[0].any()
    unbroken = receiver.replace(engine="auto")(
        packets.received, packets.symbols[:, :120], signature=packets.signature
    )
    after, usual = (tb.ber(x.soft[1:], packets.data[1:], start=201) for x in (out, unbroken))
    assert after < 1.3 * usual


@every_receiver
@pytest.mark.parametrize("damage", [float("nan"), float("inf")])
def test_a_bad_packet_shows_and_leaves_the_others_alone(receiver, damage):
    received = PACKETS.received.clone()
    received[1, 12, 3] = damage
    clean, damaged = (receiver(x, signature=PACKETS.signature).soft for x in (PACKETS.received, received))
    assert torch.equal(damaged[[0, 2, 3]], clean[[0, 2, 3]])
    assert torch.equal(damaged[1, :12], clean[1, :12])
    assert damaged[1, 13:].isnan().all()


@pytest.mark.parametrize("engine", ["reference", "numba"])
def test_a_diverged_packet_stays_finite_and_leaves_the_others_alone(engine):
    calm, wild = (
        tb.BidirectionalNLMS(torch.tensor([0.1, step, 0.1, 0.1]), engine=engine)(
            PACKETS.received, signature=PACKETS.signature
        ).soft
        for step in (0.1, 1e3)
    )
    assert torch.equal(wild[[0, 2, 3]], calm[[0, 2, 3]]) and wild.isfinite().all()


@every_receiver
@pytest.mark.parametrize(("batch", "length"), [(4, 0), (0, 5), (4, 1)])
def test_empty_and_one_symbol_input(receiver, batch, length):
    out = receiver(PACKETS.received[:batch, :length], signature=PACKETS.signature[:batch], record=("filter",))
    assert torch.equal(out.soft, torch.zeros(batch, length)) and (out.data == 1).all()
    assert out.history["filter"].shape == (batch, length, 8) and out.state.position == length


@every_receiver
def test_views_and_shared_or_integer_arguments(receiver):
    pilots, signature = PACKETS.symbols[0, :9], PACKETS.signature[0].real
    received = PACKETS.received.cdouble()
    plain = receiver(received, pilots.expand(4, -1), signature=signature.expand(4, -1).cfloat())
    strided = received.conj().resolve_conj().permute(2, 1, 0).contiguous().permute(2, 1, 0).conj()
    torch.testing.assert_close(
        receiver(strided, pilots.long(), signature=signature.double()).soft, plain.soft
    )


@every_receiver
def test_autocast_changes_nothing(receiver):
    with torch.autocast("cpu", torch.bfloat16):
        mixed = receiver(PACKETS.received).soft
    assert torch.equal(mixed, receiver(PACKETS.received).soft)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"received": PACKETS.received.numpy()}, "received must be a torch.Tensor"),
        ({"received": PACKETS.received.real}, "received must be complex64 or complex128"),
        ({"received": PACKETS.received[0]}, r"received must have shape .*received\[None\]"),
        ({"received": PACKETS.received.to("meta")}, r"receiver.to\('meta'\)"),
        ({"pilots": PACKETS.symbols[:3]}, r"pilots must have shape \[4, pilots\]"),
        ({"pilots": torch.ones(31)}, "pilots cover 31 symbols, but received has 30"),
        (
            {"pilots": torch.tensor([int(bit) for bit in "101001100011101"])},
            r"look like bits.* 1 - 2 \* bits",
        ),
        ({"pilots": torch.tensor([0.5, 1])}, "pilots must be the transmitted symbols"),
        (
            {"signature": torch.tensor([1, 0, 1, 1, 0, 0, 1, 0])},
            r"signature holds only 0 and 1.* 1 - 2 \* bits",
        ),
        ({"received": PACKETS.received.real.half()}, "half precision has too few digits"),
        ({"pilots": torch.tensor([1j, 1])}, 'modulation="dqpsk"'),
        ({"pilots": torch.tensor([True])}, "pilots must hold numbers"),
        ({"pilots": [1, -1]}, "pilots must be a torch.Tensor"),
        ({"pilots": torch.ones(3, device="meta")}, "pilots must be on the device of received"),
        ({"signature": torch.ones(7)}, "signature must have the 8 chips of received"),
        ({"signature": torch.zeros(8)}, "signature must be finite and not zero"),
        ({"signature": torch.full((8,), torch.nan)}, "signature must be finite"),
        ({"record": ("filters",)}, "did you mean 'filter'"),
        ({"record": True}, "record must be a tuple"),
        ({"state": {}}, "state must be the .state"),
        ({"state": tb.BidirectionalCG().init(PACKETS.received)}, "state does not fit"),
        ({"state": tb.BidirectionalNLMS().init(PACKETS.received[:2])}, "state does not fit"),
        (
            {"state": tb.BidirectionalNLMS().init(PACKETS.received.cdouble(), torch.ones(8))},
            "state does not fit",
        ),
    ],
)
def test_a_wrong_argument_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.BidirectionalNLMS()(**{"received": PACKETS.received, **changes})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.BidirectionalNLMS(step_size=-0.1), "step_size must be from 1e-06 to 1000, got -0.1"),
        (lambda: tb.BidirectionalNLMS(step_size=float("nan")), "step_size must be from"),
        (lambda: tb.BidirectionalNLMS(step_size="0.1"), "step_size must be a real number"),
        (lambda: tb.BidirectionalNLMS(step_size=True), "step_size must be a real number"),
        (lambda: tb.BidirectionalNLMS(step_size=torch.ones(2, 3)), "step_size must be a number.*Schedule"),
        (lambda: tb.BidirectionalNLMS(step_size=[0.1] * 3)(PACKETS.received), r"step_size has shape \[3\]"),
        (lambda: tb.BidirectionalNLMS(constraint="anchored"), "constraint .* did you mean 'anchor'"),
        (lambda: tb.BidirectionalNLMS(instants=9), "instants must be an integer from 2 to 8"),
        (lambda: tb.BidirectionalNLMS(instants=1), "instants must be an integer from 2 to 8"),
        (lambda: tb.BidirectionalNLMS(weighting="mixing"), r"weighting must be None, tb.Mixing\(\)"),
        (lambda: tb.BidirectionalNLMS(detector=4), "detector must be None or tb.Predictive"),
        (lambda: tb.BidirectionalNLMS(symmetric="yes"), "symmetric must be True or False"),
        (lambda: tb.BidirectionalNLMS(engine="cuda"), "engine must be one of"),
        (lambda: tb.BidirectionalCG(forgetting=1.01), "forgetting must be from 0.01 to 1"),
        (lambda: tb.BidirectionalCG(iterations=0), "iterations must be an integer from 1"),
        (lambda: tb.BidirectionalCG(step_factors=[1.0] * 5), "step_factors needs unfolded=True"),
        (lambda: tb.BidirectionalCG(unfolded=True, step_factors=[1.0]), "step_factors must be 5 numbers"),
        (lambda: tb.BidirectionalCG(weighting=tb.Mixing(initial=[0.7, 0.3])), "initial has 2 weights"),
        (lambda: tb.Mixing(initial=[0.5, 0.5, 0.5]), "initial must sum to 1"),
        (lambda: tb.Switching(threshold=0), "threshold must be from 0.001"),
        (lambda: tb.Predictive(0), "order must be an integer from 1 to 16"),
        (lambda: tb.Schedule([0.1, 0.2], [5, 5]), "times must be whole numbers of symbols that rise"),
        (lambda: tb.Schedule([0.1, 0.2], [0, 5, 9]), "one of its values for each"),
        (lambda: tb.BidirectionalCG(tb.Schedule([0.9, 1.1], [0, 5])), "forgetting must be from 0.01 to 1"),
        (lambda: tb.BidirectionalNLMS().freeze("stepsize"), "did you mean 'step_size'"),
        (lambda: tb.MatchedFilter()(PACKETS.received), "signature is needed"),
    ],
)
def test_a_wrong_setting_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
