"""Anchored least squares on the error of a joint predictive detector."""

import pytest
import torch

import torchbidir as tb

FORGETTING, REGULARIZATION, TAPS, SYMBOLS = 0.97, 2.0, [1.6, -0.9, 0.2], 40


def joint(kind=tb.BidirectionalRLS, **options):
    return kind(detector=tb.Predictive(3, TAPS, joint=True), engine="reference", **options)


def direct_solve(rows, symbols, signatures):
    """Q⁻¹C for one packet, with Q summed from the equation. Silent rows have no term and no forgetting."""
    heard = rows.abs().sum(1) > 0
    channel = symbols.conj()[:, None] * rows
    matrix = REGULARIZATION * rows[0].abs().square().mean() * torch.eye(rows.shape[1], dtype=rows.dtype)
    for i in heard.nonzero()[:, 0].tolist():
        matrix = FORGETTING * matrix
        if i >= 1 and heard[i - 1]:
            taps = TAPS if i >= 3 and heard[i - 3 : i].all() else [1]
            u = channel[i] - sum(tap * channel[i - k] for k, tap in enumerate(taps, 1))
            matrix = matrix + 2 / (1 + sum(tap**2 for tap in taps)) * torch.outer(u, u.conj())
    return torch.linalg.solve(matrix, signatures.T)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tb.BidirectionalRLS, {}),
        (tb.BidirectionalRLS, {"modulation": "dqpsk"}),
        (tb.BidirectionalRLS, {"fingers": 2}),
        (tb.BidirectionalCG, {"iterations": 8}),
    ],
)
def test_the_filters_span_a_direct_solve(kind, options):
    fingers, modulation = options.get("fingers", 1), options.get("modulation", "dbpsk")
    link = tb.Uplink(users=3, chips=5, paths=fingers, fading_rate=0.05, modulation=modulation)
    packets = link.sample(2, SYMBOLS, seed=0, dtype=torch.complex128)
    rows = packets.received.clone()
    rows[1, -8:-6] = 0
    receiver = joint(
        kind, forgetting=FORGETTING, regularization=REGULARIZATION, constraint="anchor", instants=2, **options
    )
    # Pilots after silence take a new phase, which no term spans.
    filters = receiver(rows, packets.symbols, signature=packets.signature).state.filter.detach()
    for packet, signature in enumerate(packets.signature):
        delayed = torch.stack([signature.roll(delay) for delay in range(fingers)])
        basis = torch.linalg.qr(direct_solve(rows[packet], packets.symbols[packet], delayed)).Q
        found = filters[packet].view(fingers, -1).T
        assert torch.linalg.matrix_rank(found) == fingers
        torch.testing.assert_close(basis @ (basis.mH @ found), found, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("receiver", "told_the_signature"),
    [
        (joint(constraint="anchor"), False),
        (joint(constraint="power"), True),
        (joint(tb.BidirectionalNLMS), True),
    ],
)
def test_other_forms_keep_their_pairs(receiver, told_the_signature):
    packets = tb.Uplink(users=3, chips=5).sample(2, 12, seed=0)
    told = {"pilots": packets.symbols[:, :6], "signature": packets.signature if told_the_signature else None}
    apart = receiver.replace(detector=receiver.detector.replace(joint=False))
    assert torch.equal(receiver(packets.received, **told).soft, apart(packets.received, **told).soft)
