"""Hermitian matrices [B, M, M]: the operations for which a kernel stores and reads one triangle only."""

import torch
from torch import Tensor


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A·v for each of `vectors`, [B, M] or [B, F, M]."""
    return (matrix @ vectors[..., None])[..., 0] if vectors.ndim == 2 else (matrix @ vectors.mT).mT


def updated(matrix: Tensor, scale: Tensor, *terms: tuple[Tensor, Tensor]) -> Tensor:
    """scale·A + Σ weight·v·vᴴ over `terms` of (weight, v). `scale` and each weight are real, [B]."""
    matrix = scale[:, None, None] * matrix
    for weight, vector in terms:
        product = vector[:, :, None] * vector.conj()[:, None]
        matrix = matrix + weight[:, None, None] * ((product + product.mH) / 2)
    return matrix


def shifted(matrix: Tensor, amount: Tensor) -> Tensor:
    """A + amount·I, for a real `amount` [B]."""
    return matrix + torch.diag_embed(amount[:, None].expand(-1, matrix.shape[1]))


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal, [B, M]."""
    return matrix.diagonal(dim1=1, dim2=2).real
