"""What holds for every receiver, over seeded random choices of its options."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbidir as tb
from tests.engines.agreement import OPTIONS, assert_agree, results, with_silence

LENGTH = 40
named = st.sampled_from(sorted(OPTIONS)).map(lambda name: OPTIONS[name]())
engines = st.sampled_from(["reference", "numba"])


@st.composite
def packet_sets(draw, dtype=torch.complex128):
    link = tb.Uplink(users=draw(st.integers(1, 4)), chips=draw(st.integers(4, 18)), fading_rate=0.02)
    return link.sample(draw(st.integers(3, 11)), symbols=LENGTH, seed=draw(st.integers(0, 99)), dtype=dtype)


@st.composite
def receivers(draw):
    kind = draw(st.sampled_from([tb.BidirectionalNLMS, tb.BidirectionalCG, tb.BidirectionalRLS]))
    instants = draw(st.integers(2, 8))
    own = {tb.BidirectionalNLMS: {"step_size": 0.2 / instants}, tb.BidirectionalCG: {"iterations": 2}}
    return kind(
        instants=instants,
        weighting=draw(st.sampled_from([None, tb.Mixing, tb.Switching]).map(lambda make: make and make())),
        symmetric=draw(st.booleans()),
        detector=draw(
            st.none() | st.integers(1, 16).map(lambda n: tb.Predictive(n, [0.5**k for k in range(n)]))
        ),
        **own.get(kind, {}),
    )


def soft(receiver, packets, signed=True):
    signature = packets.signature if signed else None
    return receiver(packets.received, packets.symbols[:, :10], signature=signature).soft


@given(receivers(), packet_sets(), st.booleans())
def test_engines_agree(receiver, packets, signed):
    packets = with_silence(packets)
    assert_agree(*(results(receiver, engine, packets, signature=signed) for engine in ("numba", "reference")))


@given(named | receivers(), engines, packet_sets(), st.sampled_from([1e-6, 1e6]), st.booleans())
def test_scale_changes_nothing(receiver, engine, packets, factor, signed):
    receiver, signed = receiver.replace(engine=engine), signed or isinstance(receiver, tb.MatchedFilter)
    scaled = packets._replace(received=factor * packets.received, signature=packets.signature / factor)
    torch.testing.assert_close(soft(receiver, scaled, signed), soft(receiver, packets, signed))


@given(named, engines, packet_sets(torch.complex64), st.sampled_from([2.0**-30, 2.0**30]))
def test_single_precision_has_the_range_for_it_and_its_gradient(receiver, engine, packets, factor):
    def run(scale):
        received = packets.received.clone().requires_grad_()
        out = soft(receiver.replace(engine=engine), packets._replace(received=scale * received))
        return out, *torch.autograd.grad(out.tanh().sum(), received)

    torch.testing.assert_close(run(factor), run(1.0), rtol=1e-3, atol=1e-3)


@given(receivers(), engines, packet_sets(), st.floats(-3.2, 3.2), st.booleans())
def test_common_phase_changes_nothing(receiver, engine, packets, angle, signed):
    receiver = receiver.replace(engine=engine)
    turned = packets._replace(
        received=packets.received * torch.tensor(1j * angle, dtype=torch.complex128).exp()
    )
    torch.testing.assert_close(soft(receiver, turned, signed), soft(receiver, packets, signed))


@given(named, packet_sets(torch.complex64), st.randoms(use_true_random=False))
def test_packet_order_changes_nothing(receiver, packets, random):
    packets = packets._replace(received=packets.received.to(torch.complex128))
    order = random.sample(range(len(packets.data)), len(packets.data))
    moved = packets._replace(
        **{name: getattr(packets, name)[order] for name in ("received", "symbols", "signature")}
    )
    torch.testing.assert_close(soft(receiver, moved), soft(receiver, packets)[order])


@given(named, st.data(), packet_sets(), st.lists(st.integers(0, LENGTH), max_size=4), st.booleans())
def test_pieces_equal_the_whole(receiver, data, packets, cuts, signed):
    packets, signed = with_silence(packets), signed or isinstance(receiver, tb.MatchedFilter)
    received = packets.received.requires_grad_()
    whole, pieces, state = soft(receiver, packets, signed), [], None
    for start, stop in pairwise([0, *sorted([2, *cuts]), LENGTH]):
        receiver.engine = data.draw(engines)
        pilots, signature = packets.symbols[:, :10][:, start:stop], packets.signature if signed else None
        out = receiver(received[:, start:stop], pilots, signature=signature, state=state)
        pieces.append(out.soft)
        state = out.state
    joined = torch.cat(pieces, 1)
    assert state.position == LENGTH
    torch.testing.assert_close(joined, whole)
    torch.testing.assert_close(*(torch.autograd.grad(x.tanh().sum(), received) for x in (joined, whole)))


ENDS = [
    (name, parameter, end)
    for name in (
        "nlms-power-mixing",
        "nlms-switching",
        "cg-unfolded",
        "cg-adaptive",
        "rls-switching",
        "cg-mixing",
    )
    for parameter in OPTIONS[name]().hyperparameters()
    for end in (-1, 1)
]


@pytest.mark.parametrize("engine", ["reference", "numba"])
@pytest.mark.parametrize(("name", "parameter", "end"), ENDS)
def test_gradients_are_finite_at_the_ends_of_each_range(name, parameter, end, engine):
    receiver = OPTIONS[name]().replace(engine=engine)
    (raw,) = receiver.hyperparameters()[parameter].parameters()
    limits = receiver.hyperparameters()[parameter].range
    with torch.no_grad():
        raw.copy_(limits.raw(torch.full_like(raw, limits.high if end > 0 else limits.low)))
        if limits.scale == "simplex":
            raw[0] = 40.0 * end
    packets = with_silence(tb.Uplink().sample(5, symbols=LENGTH, seed=0))
    received = packets.received.requires_grad_()
    out = soft(receiver, packets)
    gradients = torch.autograd.grad(tb.soft_ber(out, packets.data), [received, *receiver.parameters()])
    assert all(x.isfinite().all() for x in (out, *gradients))
