"""What each figure shows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from torchbidir.evaluation.tally import Tally
from torchbidir.links import Link
from torchbidir.paper import study as settings
from torchbidir.paper.bench import Trace
from torchbidir.paper.contenders import MATCHED, MMSE
from torchbidir.paper.drawing import Curve, Panel
from torchbidir.paper.estimates import Estimate, decibels
from torchbidir.paper.study import CONVERGING, PILOTS, RELAY, STEADY, UPLINK, Study, Traces

_SINR = "SINR/SNR (dB)"
_TRAINED = f"{PILOTS} pilots, then decisions"
_TRAINING = "in training"

Figure = tuple[str, list[Panel]]


def analysis(study: Study) -> Figure:
    """Analysis against simulation."""
    return f"NLMS and its analysis: {_words(UPLINK)}", [_course(study.analysis, _TRAINING)]


def sinr_cg(study: Study) -> Figure:
    """SINR against symbols for CG and RLS."""
    shown = {name: trace for name, trace in study.tracking.items() if "NLMS" not in name}
    close = {name: trace for name, trace in shown.items() if name != MATCHED and "conventional" not in name}
    panels = [_course(shown, _TRAINED), _course(close, "the best of them, enlarged", ylim=(-5, -1.5))]
    return f"CG and RLS: {_words(UPLINK)}", panels


def sinr_nlms(study: Study) -> Figure:
    """SINR against symbols for NLMS."""
    constant = {name: study.tracking[name] for name in (MMSE, MATCHED, *settings.NLMS)}
    tuned = {name: study.tracking[name] for name in (MMSE, MATCHED)}
    for name, step_size in study.best_step_sizes.items():
        tuned[f"{name}, best μ = {step_size:g}"] = study.tracking[f"{name}, best μ"]
    panels = [_course(constant, "the paper's μ"), _course(tuned, "each at its best μ")]
    return f"NLMS: {_words(UPLINK)}, {_TRAINED}", panels


def ber_training(study: Study) -> Figure:
    """BER during training."""
    return f"BER: {_words(UPLINK)}", [_course(study.training_ber, _TRAINING)]


def sinr_fading_rate(study: Study) -> Figure:
    """SINR against fading rate."""
    start, stop = settings.AFTER_TRAINING
    title = f"symbols {start} to {stop}, after {start} pilots"
    panel = _sweep(study.rates, settings.AFTER_TRAINING, title=title, xlabel="fading rate", xscale="log")
    close = [curve for curve in panel.curves if "conventional" not in curve.name]
    panels = [panel, Panel(close, {**panel.settings, "title": "the best of them, enlarged"})]
    return f"Fading rate: {_words(UPLINK, 'fading_rate')}", panels


def sinr_weighting(study: Study) -> Figure:
    """Switching and mixing."""
    link = replace(UPLINK, fading_rate=settings.WEIGHTING_RATE)
    return f"Switching and mixing: {_words(link)}", [_course(study.weightings, _TRAINED, ylim=(-5, -1.5))]


def ber_users(study: Study) -> Figure:
    """BER against users."""
    panel = _sweep(study.loads, STEADY, title=f"{_span(STEADY)}; {_TRAINED}", xlabel="users")
    return f"Load: {_words(UPLINK, 'users')}", [panel]


def relay_sinr(study: Study) -> Figure:
    """Cooperative SINR."""
    return f"{RELAY.relays} relays: {_words(RELAY)}", [_course(study.relay_sinr, _TRAINING)]


def relay_ber(study: Study) -> Figure:
    """Cooperative BER."""
    return f"{RELAY.relays} relays: {_words(RELAY)}", [_course(study.relay_ber, _TRAINING)]


def fading(study: Study) -> Figure:
    """The same scatterers at two speeds, which leave neighbouring symbols uncorrelated and correlated."""
    panels = []
    for rate, title in (0.3, "uncorrelated"), (UPLINK.fading_rate, "correlated"):
        link = replace(UPLINK, users=1, fading_rate=rate)
        gains = link.sample(1, symbols=40, seed=study.bench.seed, device="cpu").channel.gains.flatten()
        parts = {"real part": gains.real, "imaginary part": gains.imag, "modulus": gains.abs()}
        curves = [Curve(name, range(len(gains)), _exact(part.tolist())) for name, part in parts.items()]
        labels = {"title": f"{title}: rate {rate}", "xlabel": "symbol", "ylabel": "h", "ylim": (-2.5, 2.5)}
        panels.append(Panel(curves, labels))
    return "One user's fading", panels


def instants(study: Study) -> Figure:
    """D from 2 to 8."""
    panels = [
        _sweep(study.instants, span, title=_span(span), xlabel="instants D") for span in (CONVERGING, STEADY)
    ]
    return f"Instants: {_words(UPLINK)}, {_TRAINED}", panels


def operations(study: Study) -> Figure:
    """Operations per symbol."""
    counts = study.operations
    curves = [
        Curve(name, list(counts), _exact(c[name] for c in counts.values())) for name in counts[UPLINK.chips]
    ]
    labels = {
        "title": "counted in the reference engine",
        "xlabel": "chips M",
        "ylabel": "real multiplications",
    }
    ticks = {"xscale": "log", "yscale": "log", "xticks": list(counts), "xticklabels": list(counts)}
    return "Operations per symbol", [Panel(curves, {**labels, **ticks})]


FIGURES: dict[str, Callable[[Study], Figure]] = {
    figure.__name__: figure
    for figure in (
        fading, analysis, sinr_cg, sinr_nlms, ber_training, sinr_fading_rate, sinr_weighting, ber_users,
        relay_sinr, relay_ber, instants, operations,
    )
}  # fmt: skip


def _course(traces: Traces, title: str, **axes: Any) -> Panel:
    """Each trace against the middle of its bins."""
    curves = []
    for name, trace in traces.items():
        bins = list(pairwise(trace.edges))
        points: Sequence[Estimate | Tally] = trace.tallies or [
            decibels([trace.over(*span)], []) for span in bins
        ]
        curves.append(Curve(name, [sum(span) / 2 for span in bins], points))
    return Panel(curves, {"title": title, "xlabel": "symbol", "ylabel": _quantity(trace), **axes})


def _sweep(results: Mapping[Any, Traces], span: tuple[int, int], **axes: Any) -> Panel:
    """Each receiver over `span` against the setting that is swept. A BER trace has that one bin."""
    curves = []
    for name in next(iter(results.values())):
        traces = [result[name] for result in results.values()]
        tallies = [tally for trace in traces for tally in trace.tallies]
        curves.append(Curve(name, list(results), tallies or [decibels([t.over(*span)], []) for t in traces]))
    return Panel(curves, {"ylabel": _quantity(traces[0]), **axes})


def _quantity(trace: Trace) -> str:
    return "BER" if trace.tallies else _SINR


def _exact(values: Iterable[float]) -> list[Estimate]:
    return [Estimate(value, value, value) for value in values]


def _span(span: tuple[int, int]) -> str:
    return f"symbols {span[0]} to {span[1]}"


def _words(link: Link, swept: str = "") -> str:
    words = {"users": "{} users", "chips": "{} chips", "snr_db": "{} dB", "fading_rate": "rate {}"}
    return ", ".join(text.format(getattr(link, name)) for name, text in words.items() if name != swept)
