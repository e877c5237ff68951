"""Each claim of the paper's simulation section, and what would show it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from torchbidir.paper import verdicts as need
from torchbidir.paper.contenders import MMSE
from torchbidir.paper.estimates import Estimate, decibels
from torchbidir.paper.study import AFTER_TRAINING, CONVERGING, PILOTS, SETTLING, STEADY, Study, Traces
from torchbidir.paper.verdicts import Check, Claim, Needs

_CG, _CG2, _MIXING = "bidirectional CG", "differential CG", "bidirectional CG, mixing"
_NLMS, _NLMS2 = "bidirectional NLMS", "differential NLMS"

# The values of the same packets for what is compared, and for what it is compared with.
Pair = tuple[np.ndarray, np.ndarray]


def claims(study: Study) -> list[Claim]:
    """Return every claim with its measurements."""
    parts = (_analysis, _convergence, _training, _rates, _weightings, _loads, _relays, _asserted)
    return [claim for part in parts for claim in part(study)]


def _analysis(study: Study) -> Iterator[Claim]:
    traces, (f1, f2, _) = study.analysis, study.factors.T
    yield Claim("analysis", "f₁ ≈ f₂ ≈ f₃ up to rate 0.01", [_ratio("f₂/f₁ at 0.01", (f2, f1), need.EQUAL)])
    agreement = []
    for name in (name for name in (_NLMS2, _NLMS) if f"{name}, analysis" in traces):
        spans = [span for span in pairwise(traces[name].edges) if span[0] >= PILOTS]
        gaps = [
            _gain(
                f"{name}, widest gap from symbol {PILOTS}",
                _pair(traces, f"{name}, analysis", name, span),
                need.CLOSE,
            )
            for span in spans
        ]
        agreement.append(max(gaps, key=lambda gap: abs(gap.estimate.value)))
    yield Claim("analysis", "Simulated NLMS converges to its analysis", agreement)
    yield Claim(
        "analysis",
        "NLMS converges to the MMSE level",
        [_gain(f"{name}, steady", _pair(traces, name, MMSE, STEADY), need.CLOSE) for name in (_NLMS2, _NLMS)],
    )
    yield Claim(
        "analysis",
        "Bidirectional NLMS leads in the transient, and ends like differential NLMS",
        [
            _gain("converging", _pair(traces, _NLMS, _NLMS2, CONVERGING), need.HIGHER),
            _gain("steady", _pair(traces, _NLMS, _NLMS2, STEADY), need.SIMILAR),
        ],
    )


def _convergence(study: Study) -> Iterator[Claim]:
    traces = study.tracking
    yield Claim(
        "sinr_cg",
        "Differential CG is marginally below RLS while it converges",
        [_gain("converging", _pair(traces, _CG2, "differential RLS", CONVERGING), need.MARGINALLY_LOWER)],
    )
    lead = _pair(traces, _CG, _CG2, CONVERGING)
    yield Claim(
        "sinr_cg",
        "Bidirectional CG improves noticeably on differential CG",
        [_gain("converging", lead, need.HIGHER), _gain("the same, noticeably", lead, need.NOTICEABLY_HIGHER)],
    )
    yield Claim(
        "sinr_cg",
        "Differential and bidirectional CG converge close to the MMSE filter",
        [_gain(f"{name}, steady", _pair(traces, name, MMSE, STEADY), need.CLOSE) for name in (_CG2, _CG)],
    )
    yield Claim(
        "sinr_nlms",
        "Bidirectional NLMS improves significantly, late in convergence and when steady",
        [
            _gain(f"{when}{step}", _pair(traces, _NLMS + step, _NLMS2 + step, span), need.NOTICEABLY_HIGHER)
            for step in ("", ", best μ")
            for when, span in (("settling", SETTLING), ("steady", STEADY))
        ],
    )
    yield Claim(
        "sinr_cg",
        "Conventional receivers can neither converge nor track",
        [
            _gain(
                f"{name} over MMSE, steady", _pair(traces, f"conventional {name}", MMSE, STEADY), need.FAILING
            )
            for name in ("NLMS", "CG", "RLS")
        ],
    )


def _training(study: Study) -> Iterator[Claim]:
    traces = study.training_ber
    yield Claim(
        "ber_training",
        "The BER of RLS and CG converges to near the MMSE filter's",
        [
            _ratio(f"{name}, steady", _pair(traces, name, MMSE, STEADY), need.NEAR)
            for name in ("differential RLS", _CG2, _CG)
        ],
    )
    yield Claim(
        "ber_training",
        "Bidirectional CG has a lower BER than the other adaptive receivers",
        [
            _ratio(f"over {name}, {when}", _pair(traces, _CG, name, span), need.SMALLER)
            for name in (_CG2, "differential RLS")
            for when, span in (("converging", CONVERGING), ("steady", STEADY))
        ],
    )
    yield Claim(
        "ber_training",
        "NLMS converges more slowly, but to a BER fit for decision-directed operation",
        [
            _ratio("bidirectional NLMS over CG, settling", _pair(traces, _NLMS, _CG, SETTLING), need.LARGER),
            *(
                Check(
                    f"BER of {name}, steady", decibels([traces[name].over(*STEADY)], []).linear(), need.USABLE
                )
                for name in (_NLMS2, _NLMS)
            ),
        ],
    )


def _rates(study: Study) -> Iterator[Claim]:
    def at(rate: float, name: str, other: str) -> Pair:
        return _pair(study.rates[rate], name, other, AFTER_TRAINING)

    yield Claim(
        "sinr_fading_rate",
        "Conventional RLS and CG cannot cope with rates above 0.005",
        [
            _gain(f"{name} over MMSE at 0.01", at(0.01, f"conventional {name}", MMSE), need.FAILING)
            for name in ("RLS", "CG")
        ],
    )
    yield Claim(
        "sinr_fading_rate",
        "Bidirectional CG outperforms differential CG as the rate rises",
        [_gain(f"at {rate}", at(rate, _CG, _CG2), need.HIGHER) for rate in (0.001, 0.005, 0.01, 0.02, 0.05)],
    )
    yield Claim(
        "sinr_fading_rate",
        "It begins to decline above rate 0.01",
        [
            _gain(f"{rate} over 0.01", (at(rate, _CG, MMSE)[0], at(0.01, _CG, MMSE)[0]), need.LOWER)
            for rate in (0.02, 0.05)
        ],
    )
    slow, fast = at(0.01, _MIXING, _CG), at(0.05, _MIXING, _CG)
    yield Claim(
        "sinr_fading_rate",
        "Mixing improves on equal weights, especially at higher rates",
        [
            _gain("at 0.01", slow, need.HIGHER),
            _gain("at 0.05", fast, need.HIGHER),
            _gain("gain at 0.05 less gain at 0.01", fast, need.HIGHER, less=slow),
        ],
    )
    yield Claim(
        "sinr_fading_rate",
        "Equal weights are adequate at rate 0.01",
        [_gain("mixing", slow, need.NO_REAL_GAIN)],
    )


def _weightings(study: Study) -> Iterator[Claim]:
    for name, statement, needs in (
        ("bidirectional CG, switching", "Switching brings little at rate 0.02", need.NO_REAL_GAIN),
        (_MIXING, "Mixing does better than equal weights at rate 0.02", need.HIGHER),
    ):
        yield Claim(
            "sinr_weighting",
            statement,
            [
                _gain(when, _pair(study.weightings, name, _CG, span), needs)
                for when, span in (("converging", CONVERGING), ("steady", STEADY))
            ],
        )


def _loads(study: Study) -> Iterator[Claim]:
    lead = {users: _pair(traces, _CG, _CG2, STEADY) for users, traces in study.loads.items()}
    yield Claim(
        "ber_users",
        "Bidirectional CG has a significantly lower BER than differential CG at low loads",
        [_ratio(f"{users} users", lead[users], need.SIGNIFICANTLY_SMALLER) for users in (2, 4)],
    )
    yield Claim(
        "ber_users",
        "That lead diminishes as users are added",
        [_ratio("the ratio at 16 users over that at 2", lead[16], need.LARGER, less=lead[2])],
    )


def _relays(study: Study) -> Iterator[Claim]:
    statements = (
        ("relay_sinr", "With relays, bidirectional CG leads while it converges, and then the gap closes"),
        ("relay_sinr", "With relays mixing helps, but less than without"),
        ("relay_ber", "With relays, bidirectional CG has a lower BER than differential CG"),
        ("relay_ber", "Relays widen the gap to the MMSE filter's BER"),
    )
    checks = [[]] * len(statements) if study.relay is None else list(_relay_checks(study))
    return (Claim(*statement, found) for statement, found in zip(statements, checks, strict=True))


def _relay_checks(study: Study) -> Iterator[list[Check]]:
    sinr, ber = study.relay_sinr, study.relay_ber
    early, late = (_pair(sinr, _CG, _CG2, span) for span in (CONVERGING, STEADY))
    yield [
        _gain("converging", early, need.HIGHER),
        _gain("steady less converging", late, need.LOWER, less=early),
    ]
    whole = (CONVERGING[0], STEADY[1])
    relayed, direct = (_pair(traces, _MIXING, _CG, whole) for traces in (sinr, study.training_sinr))
    yield [
        _gain("from symbol 20", relayed, need.HIGHER),
        _gain("less the gain without relays", relayed, need.LOWER, less=direct),
    ]
    yield [
        _ratio(when, _pair(ber, _CG, _CG2, span), need.SMALLER)
        for when, span in (("converging", CONVERGING), ("steady", STEADY))
    ]
    relayed, direct = (_pair(traces, _CG, MMSE, STEADY) for traces in (ber, study.training_ber))
    yield [_ratio("the steady ratio with relays over that without", relayed, need.LARGER, less=direct)]


def _asserted(study: Study) -> Iterator[Claim]:
    best = []
    for name in _CG, _NLMS:
        for when, span in ("converging", CONVERGING), ("steady", STEADY):
            levels = {instants: traces[name].over(*span) for instants, traces in study.instants.items()}
            gains = [
                _gain(
                    f"{name.split()[1]}, {when}, best is D = {d}", (levels[d], levels[3]), need.NO_REAL_GAIN
                )
                for d in levels
                if d > 3
            ]
            best.append(max(gains, key=lambda gain: gain.estimate.value))
    yield Claim("instants", "More than three instants bring no significant gain", best)
    counts = study.operations[study.row]
    ratios = {"NLMS": counts[_NLMS] / counts[_NLMS2], "CG": counts[_CG] / counts[_CG2]}
    yield Claim(
        "operations",
        "The increase in complexity over differential receivers is minimal",
        [
            Check(f"multiplications of {name}", Estimate(x, x, x), need.MINIMALLY_LARGER)
            for name, x in ratios.items()
        ],
    )


def _pair(traces: Traces, name: str, other: str, span: tuple[int, int]) -> Pair:
    return traces[name].over(*span), traces[other].over(*span)


def _gain(measure: str, pair: Pair, needs: Needs, less: Pair | None = None) -> Check:
    """The first of `pair` over the second in dB, `less` the same for another pair."""
    over, under = ([pair[0]], [pair[1]]) if less is None else ([pair[0], less[1]], [pair[1], less[0]])
    return Check(measure, decibels(over, under), needs, "dB")


def _ratio(measure: str, pair: Pair, needs: Needs, less: Pair | None = None) -> Check:
    return Check(measure, _gain(measure, pair, needs, less).estimate.linear(), needs)
