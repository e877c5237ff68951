"""Seeded random recurrences over the supported operators equal eager PyTorch, with their gradients."""

import random

import pytest
import torch
from torch.nn import functional as nn

from torchbidir.engines import agreement, building, reference
from torchbidir.engines.tracing.trace import Example

# Each maps complex [B, n] tensors to one of that shape and of moderate size.
PIECES = [
    lambda a, b: a + b.conj(),
    lambda a, b: a * b / 2,
    lambda a, b: a / (1 + b.abs()),
    lambda a, b: a / (2j + b.real),
    lambda a, b: a.roll(1, 1) - b.flip(1),
    lambda a, b: torch.cat([a[:, 2:], b[:, :2]], 1),
    lambda a, b: torch.where(a.real > b.imag, a, b),
    lambda a, b: torch.where(a.real[:, :1] > 0, a, b.detach()),
    lambda a, b: b * (a.conj() * b).mean(1, keepdim=True).sgn(),
    lambda a, b: b * a.real.softmax(1) + a.imag.amax(1, keepdim=True),
    lambda a, b: torch.complex(a.real.tanh(), nn.gelu(b.imag)),
    lambda a, b: torch.complex(nn.softplus(a.imag), (b.abs() + 0.1).log()),
    lambda a, b: torch.polar(a.real.sigmoid(), b.imag.clamp(-1, 1)),
    lambda a, b: torch.complex(a.angle(), (b.real.floor() + a.imag.round()) / 2),
    lambda a, b: ((a[..., None] * b[:, None]).real.tanh().mT @ b.real[..., None])[..., 0] / 4 + 0j,
    lambda a, b: (a[..., None] - b[:, None]).abs().add(1).rsqrt().sum(1) / 4 + a,
    lambda a, b: a.cumsum(1) / 4 + b.gather(1, a.real.argmax(1, True)),
    lambda a, b: a[:, [0] * a.shape[1]] + nn.pad(b, (1, 0))[:, :-1],
    lambda a, b: b.clone().mul_(a.real.relu()) + a[:, -1:],
    lambda a, b: a,
]


def recurrence(seed):
    """Its new state is picked from all values, so it may be an input, an old state, or a swap of two."""
    rng = random.Random(seed)
    plan = [(rng.choice(PIECES), rng.randrange(5 + k), rng.randrange(2 + k, 5 + k)) for k in range(9)]
    picks = [rng.choice([rng.randrange(5), rng.randrange(8, 14), rng.randrange(8, 14)]) for _ in range(3)]

    def step(state, given):
        values = [*state.values(), given["row"], given["constant"]]
        for piece, first, second in plan:
            values.append(piece(values[first], values[second]))
        return {name: values[pick] for name, pick in zip(state, picks, strict=True)}, {"output": values[-1]}

    return step


@pytest.mark.parametrize("seed", range(24))
def test_a_random_program_equals_pytorch(seed, monkeypatch):
    size, step = (3, 11, 12)[seed % 3], recurrence(seed)

    def example(batch, length, seed):
        generator = torch.Generator().manual_seed(seed)
        state, row, constant = (
            torch.randn(*shape, size, dtype=torch.complex128, generator=generator)
            for shape in ((3, batch), (batch, length), (batch,))
        )
        return Example(dict(zip("uvw", state, strict=True)), {"row": row}, {"constant": constant})

    monkeypatch.setattr(building, "_check", lambda *_: None)
    monkeypatch.setattr(building.cache, "write", lambda *_: None)
    target, cpu = "chips" if seed % 8 == 7 else "packets", torch.device("cpu")
    wanted = list(example(1, 1, 0).arguments())[seed % 2 * 4 :]
    kernel, _ = building.build(building.Request(step, example, wanted, (), torch.float64, 0, target, cpu))

    state, inputs, constants = example(11, 9, 99)
    leaves = {name: (state | inputs | constants)[name].requires_grad_() for _, name in wanted}
    runs = (
        lambda: kernel._replace(interval=4).run(state, inputs | constants, 11, 9),
        lambda: reference.run(step, state, inputs, constants, 9),
    )
    found = [agreement.evaluate(lambda run=run: dict.__or__(*run()), leaves) for run in runs]
    assert [one.fault for one in agreement.differences(*found, torch.float64)] == [None, None]
