"""The seeded random numbers of one draw of packets."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_WORD = 24  # random bits taken from each draw


@lru_cache(maxsize=64)
def constant(values: tuple[float, ...], device: torch.device) -> Tensor:
    """Return `values` as a tensor that is sent to `device` once: each copy from the host is a sync."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float32, device=device)


class Source:
    """A private generator on one device.

    It always draws in single precision, so that a seed gives the same packets in either precision.
    """

    def __init__(self, seed: int | None, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.complex, self.real = device, dtype, dtype.to_real()
        self._generator = None
        if device.type != "meta":
            # The CPU generator reads only the low 32 bits of a seed, so mix the others into them.
            mixed = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
            self._generator = torch.Generator(device).manual_seed(int(mixed))

    def uniform(self, *shape: int) -> Tensor:
        """Draw float32 values from [0, 1)."""
        return torch.rand(shape, generator=self._generator, device=self.device, dtype=torch.float32)

    def signs(self, *shape: int) -> Tensor:
        """Draw equally likely ±1."""
        count = math.prod(shape)
        words = torch.empty(-(-count // _WORD), 1, device=self.device, dtype=torch.int32)
        places = torch.arange(_WORD, device=self.device, dtype=torch.int32)
        bits = (words.random_(generator=self._generator) >> places).bitwise_and_(1)
        return bits.flatten()[:count].view(shape).to(self.real).mul_(-2).add_(1)

    def noise(self, variance: Tensor, *shape: int) -> Tensor:
        """Draw circular Gaussian noise whose `variance` per complex value broadcasts to `shape`."""
        parts = torch.randn(*shape, 2, generator=self._generator, device=self.device, dtype=torch.float32)
        return torch.view_as_complex(parts.to(self.real).mul_((variance / 2).sqrt()[..., None]))

    def constant(self, values: tuple[float, ...]) -> Tensor:
        """Return fixed `values` on the device."""
        return constant(values, self.device).to(self.real)
