"""The pairs of instants at one symbol: what a weighting and an update rule work from."""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor


@dataclass(frozen=True)
class Pairs:
    """The last D instants, newest first, and their P pairs n = (d, l), d < l, in lexicographic order.

    A pair asks that the output at each of its ends equal the other end's, once the symbols are accounted
    for: y_d should be s_d·s_l*·y_l. A conventional receiver has one instant, whose output should be s₀.

    Attributes:
        received: [B, D, M], r_d.
        outputs: [B, D], y_d = wᴴr_d with the latest filter.
        symbols: [B, D], s_d.
        energy: [B], ‖r₀‖².
        heard: [B], false where this symbol is silence.
        present: [B, P], false where a pair reaches into silence or before the stream.
        near, far: [B, P], y_d and y_l.
        turns: [B, P], s_d·s_l*.
        errors: [B, P], e_n = s_d·y_l − s_l·y_d, or 0 where the pair is not present.
        shares: [P, D], how much of pair n's update falls on instant d: all on its near end, or half on each.
        targets: [B, P, D], what pair n wants y_d to be, times that share.
    """

    received: Tensor
    outputs: Tensor
    symbols: Tensor
    energy: Tensor
    heard: Tensor
    present: Tensor
    near: Tensor
    far: Tensor
    turns: Tensor
    errors: Tensor
    shares: Tensor
    targets: Tensor

    def descent(self, weights: Tensor) -> Tensor:
        """g = Σ ρ_n·s_l·r_d·e_n* [B, M], the direction in which the weighted errors fall."""
        shortfall = self.targets - self.shares * self.outputs[:, None]
        coefficients = (weights[..., None] * shortfall).sum(1).conj()
        return (coefficients[..., None] * self.received).sum(1)


def count_pairs(instants: int) -> int:
    """P = D(D − 1)/2. A conventional receiver has one error, and so counts as one pair."""
    return max(instants * (instants - 1) // 2, 1)


def form_pairs(received: Tensor, outputs: Tensor, symbols: Tensor, energy: Tensor, symmetric: bool) -> Pairs:
    """Pair up `outputs` and `symbols` [B, D]."""
    instants = outputs.shape[1]
    # Python's numbers, unlike a buffer's, are constants to a kernel and need no copy to a GPU.
    ends = list(zip(*combinations(range(instants), 2), strict=True)) or [(0,), (0,)]
    near, far = (_pick(outputs, end) for end in ends)
    near_symbol, far_symbol = (_pick(symbols, end) for end in ends)
    if instants == 1:
        far, far_symbol = torch.ones_like(far), torch.ones_like(far_symbol)
    turn = near_symbol * far_symbol.conj()
    present = turn != 0

    identity = torch.eye(instants, dtype=energy.dtype, device=energy.device)[None]
    shares, far_shares = (_pick(identity, end)[0] for end in ends)
    targets = shares * (turn * far)[..., None]
    if symmetric:
        targets = (targets + far_shares * (turn.conj() * near)[..., None]) / 2
        shares = (shares + far_shares) / 2
    errors = present * (near_symbol * far - far_symbol * near)
    heard = symbols[:, 0] != 0
    return Pairs(received, outputs, symbols, energy, heard, present, near, far, turn, errors, shares, targets)


def _pick(tensor: Tensor, instants: tuple[int, ...]) -> Tensor:
    columns = tensor.unbind(1)
    return torch.stack([columns[d] for d in instants], 1)
