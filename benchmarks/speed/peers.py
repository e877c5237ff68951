"""Batches beside JAX and our reference engine, and one long stream beside padasip."""

from pathlib import Path

import jax
import numpy as np
import padasip
import torch

from speed import jax_peer, machine
from speed.timing import BATCH, PILOTS, RECEIVERS, SYMBOLS, Timing, draw, public_call, race, table
from torchbidir.io.plots import new_figure, save_figure

_SHORT = 16
PASSES = {False: "forward", True: "with backward"}


def batches(device: str, out: Path) -> str:
    """Our engines and the fastest JAX variant on the same packets."""
    compute, bandwidth = machine.peaks()
    found, rows = {}, []
    for rule in jax_peer.RULES:
        for chips in (16, 32):
            for backward, passes in PASSES.items():
                variant, times = _batch(rule, chips, backward, device)
                found[f"{rule}, M = {chips}, {passes}"] = times
                rate = BATCH * SYMBOLS / times["fused"].median
                shares = (
                    rate * machine.multiply_adds_per_symbol(rule, chips) / compute,
                    rate * 8 * chips / bandwidth,
                )
                rows.append(
                    [
                        *(rule, chips, passes),
                        *(times[name].speed() for name in ("fused", "JAX", "reference")),
                        f"**{times['JAX'].median / times['fused'].median:.1f}**",
                        variant,
                        "" if backward or device != "cpu" else "{:.0%}, {:.0%}".format(*shares),
                    ]
                )
    _plot(found, out / "speed.png")
    header = [
        "rule",
        "M",
        "pass",
        "fused",
        "JAX",
        "reference",
        "times JAX",
        "JAX's best layout",
        "of the peaks",
    ]
    return (
        table(f"{BATCH} packets of {SYMBOLS} symbols, in millions of symbols a second", header, rows)
        + f"\nJAX {jax.__version__} on its {jax.default_backend()} backend. The measured peaks are "
        + f"{compute / 1e9:.0f} G multiply-adds and {bandwidth / 1e9:.0f} GB read a second.\n"
    )


def _batch(rule: str, chips: int, backward: bool, device: str) -> tuple[str, dict[str, Timing]]:
    # The layouts are ranked on short packets, because some are very slow.
    short = draw(chips, symbols=_SHORT)
    heats = {
        name: jax_peer.prepare(rule, layout, short, _SHORT // 2, backward)
        for name, layout in jax_peer.LAYOUTS.items()
    }
    ranking = race(heats, rounds=2)
    best = min(ranking, key=lambda name: ranking[name].low)

    packets = draw(chips, device)
    calls = {
        "fused": public_call(RECEIVERS[rule](), packets, backward),
        "JAX": jax_peer.prepare(rule, jax_peer.LAYOUTS[best], packets, PILOTS, backward),
        "reference": public_call(RECEIVERS[rule](engine="reference"), packets, backward),
    }
    if backward:
        # Over a long packet, truncated CG magnifies single-precision rounding in a few packets' gradients.
        _check_gradient(
            rule, public_call(RECEIVERS[rule](), short, True, _SHORT // 2)().item(), heats[best]()
        )
    # Rounding can turn a decision that is nearly a tie, after which that packet goes its own way.
    elif np.isclose(calls["fused"]().numpy(), calls["JAX"](), rtol=0.01, atol=0.01).mean() < 0.995:
        raise AssertionError(f"JAX's {rule} does not give our soft outputs")
    return best, race(calls, rounds=5 if rule == "NLMS" else 2)


def _check_gradient(rule: str, ours: float, theirs: np.ndarray) -> None:
    """Ours is with respect to the raw parameter: log μ, or the logit of λ within its range."""
    value = next(iter(RECEIVERS[rule]().hyperparameters().values()))
    np.testing.assert_allclose(
        ours, theirs * torch.autograd.grad(value.value, value.raw)[0].item(), rtol=0.01
    )


def _plot(found: dict[str, dict[str, Timing]], path: Path) -> None:
    figure, (axes,) = new_figure()
    figure.set_size_inches(8, 4.4)
    for offset, (name, label) in enumerate(
        {"fused": "fused", "JAX": "JAX scan", "reference": "reference"}.items()
    ):
        speeds = [BATCH * SYMBOLS / times[name].median / 1e6 for times in found.values()]
        axes.barh(np.arange(len(found)) + 0.27 * (offset - 1), speeds, 0.27, label=label)
    axes.set(xscale="log", xlabel="millions of symbols a second", yticks=range(len(found)), yticklabels=found)
    axes.invert_yaxis()
    axes.legend()
    save_figure(figure, path)


def stream(device: str, out: Path) -> str:
    """One packet. padasip's filters are real, trained throughout, and use one instant instead of three."""
    rows = []
    for rule, chips, symbols in (
        ("NLMS", 16, 20_000),
        ("NLMS", 32, 20_000),
        ("NLMS", 1023, 5_000),
        ("RLS", 16, 20_000),
    ):
        packets = draw(chips, device, 1, symbols)
        inputs = (
            packets.symbols[0].double().numpy(force=True),
            packets.received[0].real.double().numpy(force=True),
        )
        kind, mu = (padasip.filters.FilterNLMS, 0.1) if rule == "NLMS" else (padasip.filters.FilterRLS, 0.99)
        times = race(
            {
                "ours": public_call(RECEIVERS[rule](), packets, backward=False),
                "padasip": lambda kind=kind, chips=chips, mu=mu, inputs=inputs: kind(
                    chips, mu, w="zeros"
                ).run(*inputs),
            }
        )
        ratio = times["padasip"].median / times["ours"].median
        rows.append([rule, chips, *(timing.speed(symbols) for timing in times.values()), f"**{ratio:.1f}**"])
    return table(
        "One stream, in millions of symbols a second",
        ["rule", "M", "fused", "padasip", "times padasip"],
        rows,
    )
