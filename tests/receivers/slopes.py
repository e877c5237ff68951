"""Finite differences along random directions, in far fewer calls than `gradcheck` takes."""

import pytest
import torch


def assert_gradients_are_slopes(call, leaves, step=1e-6):
    """Hold the gradient of `call(*leaves)` to a central difference, for each leaf alone."""
    generator = torch.Generator().manual_seed(0)

    def noise(like):
        return torch.randn(like.shape, dtype=like.dtype, generator=generator)

    result = call(*leaves)
    weights = noise(result)
    gradients = torch.autograd.grad((weights * result).sum().real, leaves, materialize_grads=True)
    for index, (leaf, gradient) in enumerate(zip(leaves, gradients, strict=True)):
        direction = noise(leaf)
        with torch.no_grad():
            above, below = (
                call(*leaves[:index], leaf + sign * step * direction, *leaves[index + 1 :])
                for sign in (1, -1)
            )
        slope = (weights * (above - below)).sum().real.item() / (2 * step)
        assert (gradient.conj() * direction).sum().real.item() == pytest.approx(slope, rel=1e-4, abs=1e-5), (
            index
        )
