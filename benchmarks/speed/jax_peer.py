"""Anchored NLMS and CG with D = 3 as a compiled JAX scan, in two memory layouts.

The peer gets every advantage that we could think of: its input is already in its own layout with time first,
D and M are compile-time constants, and it has none of our guards against silence and divergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from torchbidir.receivers.constants import CONVERGED_EXPONENT, RESIDUAL_FORGETTING, SURGE
from torchbidir.receivers.least_squares import REGULARIZATION

PAIRS = ((0, 1), (0, 2), (1, 2))


class Planes(NamedTuple):
    """A complex array as two real ones."""

    real: Any
    imag: Any

    def conj(self) -> "Planes":
        return Planes(self.real, -self.imag)

    def __add__(self, other: Any) -> "Planes":
        return Planes(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Planes":
        return Planes(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Planes":
        if not isinstance(other, Planes):
            return Planes(self.real * other, self.imag * other)
        return Planes(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )


class Layout(NamedTuple):
    """Vectors are [B, M] if `chips` is axis 1, or planes [M, B] if it is axis 0. Scalars keep that axis."""

    chips: int
    contract: bool = True  # a matrix product as an einsum, or else as a product and a sum

    def load(self, array: np.ndarray) -> Any:
        """From [..., B, M]."""
        if self.chips == 1:
            return jnp.asarray(array)
        array = array.swapaxes(-1, -2)
        return (
            Planes(jnp.asarray(array.real), jnp.asarray(array.imag))
            if np.iscomplexobj(array)
            else jnp.asarray(array)
        )

    def dot(self, a: Any, b: Any) -> Any:
        return jax.tree.map(lambda x: x.sum(self.chips, keepdims=True), a.conj() * b)

    def spread(self, vector: Any, offset: int) -> Any:
        """As a matrix with equal rows (`offset` 0) or equal columns (1)."""
        return jax.tree.map(lambda x: jnp.expand_dims(x, self.chips + offset), vector)

    def times(self, matrix: Any, vector: Any) -> Any:
        if not self.contract:
            return jax.tree.map(lambda x: x.sum(self.chips + 1), matrix * self.spread(vector, 0))
        if self.chips == 1:
            return jnp.einsum("bij,bj->bi", matrix, vector)
        (aa, ab), (ba, bb) = ([jnp.einsum("ijb,jb->ib", m, v) for v in vector] for m in matrix)
        return Planes(aa - bb, ab + ba)


LAYOUTS = {"complex": Layout(1), "planes": Layout(0), "planes, summed": Layout(0, contract=False)}


def _nlms(layout: Layout, mu: Any, first: Any, anchor: Any) -> tuple[Any, Callable[..., Any]]:
    def update(w: Any, power: Any, r: list[Any], y: list[Any], s: list[Any]) -> tuple[Any, Any]:
        energy = layout.dot(r[0], r[0]).real
        power = 0.99 * power + 0.01 * energy
        gaps = [(y[far] * (s[near] * s[far]) - y[near] * s[far] ** 2).conj() for near, far in PAIRS]
        step = mu / jnp.maximum(power, energy / SURGE)
        g = r[0] * ((gaps[0] + gaps[1]) * step) + r[1] * (gaps[2] * step)
        return w + g - anchor * layout.dot(anchor, g), power

    return layout.dot(first, first).real, update


def _cg(layout: Layout, forgetting: Any, first: Any, signature: Any) -> tuple[Any, Callable[..., Any]]:
    chips = first.real.shape[layout.chips]
    eps = float(np.finfo(np.float32).eps)

    def update(w: Any, carried: Any, r: list[Any], y: list[Any], s: list[Any]) -> tuple[Any, Any]:
        matrix, cross = carried
        decay = jnp.where(s[1] == 0, 1, forgetting)
        matrix = matrix * layout.spread(decay, 0) + layout.spread(r[1], 1) * layout.spread(r[1].conj(), 0)
        present = [s[far] ** 2 for _, far in PAIRS]
        cross = [
            t * forgetting + r[near] * (y[far].conj() * (s[near] * s[far]))
            for t, (near, far) in zip(cross, PAIRS, strict=True)
        ]
        target = cross[0] * present[0] + cross[1] * present[1] + cross[2] * present[2]
        newest = present[0] + present[1]

        def product(x: Any) -> Any:
            delayed = layout.times(matrix, x) * (present[2] + forgetting * newest)
            return delayed + r[0] * (layout.dot(r[0], x) * newest)

        converged = eps**CONVERGED_EXPONENT * layout.dot(target, target).real
        direction = residual = target - product(w)
        remaining = layout.dot(residual, residual).real
        for _ in range(5):
            image, active = product(direction), remaining > converged
            alpha = jnp.where(active, remaining / jnp.where(active, layout.dot(direction, image).real, 1), 0)
            w, residual = w + direction * alpha, residual - image * alpha
            before, remaining = remaining, layout.dot(residual, residual).real
            direction = residual + direction * (remaining / jnp.where(active, before, 1))
        scale = jax.lax.rsqrt(layout.dot(w, w).real)
        return w * scale, (matrix, [t * scale for t in cross])

    loading = REGULARIZATION * layout.dot(first, first).real / chips
    identity = jnp.eye(chips)[None] if layout.chips else jnp.eye(chips)[..., None]
    start = identity * layout.spread(loading, 0)
    matrix = start.astype(jnp.complex64) if layout.chips else Planes(start, jnp.zeros_like(start))
    return (matrix, [signature * loading] * len(PAIRS)), update


RULES = {"NLMS": (_nlms, 0.1), "CG": (_cg, 0.99)}


def _soft_outputs(rule: str, layout: Layout, value: Any, inputs: tuple[Any, ...]) -> Any:
    received, pilots, signature = inputs
    first = jax.tree.map(lambda x: x[0], received)
    carried, update = RULES[rule][0](layout, value, first, signature)

    def step(state: Any, now: Any) -> tuple[Any, Any]:
        (w, carried, rows, symbols, residual, count), (row, pilot) = state, now
        r = [row, *rows]
        y = [layout.dot(w, x) for x in r]
        z, valid = (y[0] * y[1].conj()).real, symbols[0] ** 2
        decision = jnp.where(z < 0, -1.0, 1.0)
        s = [jnp.where(pilot != 0, pilot, decision * symbols[0]), *symbols]
        miss = y[0] - y[1] * decision
        residual = RESIDUAL_FORGETTING * residual + valid * (miss * miss.conj()).real
        count = RESIDUAL_FORGETTING * count + valid
        w, carried = update(w, carried, r, y, s)
        return (w, carried, r[:2], s[:2], residual, count), 4 * z * count / (residual + 1 - valid)

    zero, silence = jnp.zeros_like(pilots[0]), jax.tree.map(jnp.zeros_like, first)
    start = (signature, carried, [silence] * 2, [zero] * 2, zero, zero)
    # Recomputing each step in the backward pass is as fast as storing it, or faster.
    return jax.lax.scan(jax.checkpoint(step), start, (received, pilots))[1]


def prepare(rule: str, layout: Layout, packets: Any, pilots: int, backward: bool) -> Callable[[], np.ndarray]:
    """A call that returns the soft outputs [B, T], or with `backward` the gradient of their soft BER."""
    known = packets.symbols.numpy(force=True).T[..., None].copy()
    known[pilots:] = 0
    inputs = tuple(
        map(
            layout.load,
            (packets.received.numpy(force=True).swapaxes(0, 1), known, packets.signature.numpy(force=True)),
        )
    )
    data, value = jnp.asarray(packets.data.numpy(force=True).T), jnp.float32(RULES[rule][1])

    def soft(value: Any, inputs: Any) -> Any:
        return _soft_outputs(rule, layout, value, inputs).reshape(data.shape)

    def loss(value: Any, inputs: Any, data: Any) -> Any:
        return jax.nn.sigmoid(-2 * data * soft(value, inputs))[pilots:].mean()

    compiled, arguments = (
        (jax.jit(jax.grad(loss)), (inputs, data)) if backward else (jax.jit(soft), (inputs,))
    )
    return lambda: np.asarray(compiled(value, *arguments)).T
