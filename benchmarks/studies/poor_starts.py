"""One hyperparameter at a time, tuned from a poor value: python -m benchmarks.studies.poor_starts"""

import torchbidir as tb
from benchmarks.studies.common import ber, header, held_out, ratio, row, tune
from torchbidir.tuning.settings import STANDARD_RATES

NLMS, LOPSIDED = tb.BidirectionalNLMS, [0.01, 0.98, 0.01]
STARTS = [
    ("μ, too small", "step_size", NLMS(0.01, weighting=tb.Mixing())),
    ("μ, too large", "step_size", NLMS(1.5, weighting=tb.Mixing())),
    ("λ_e, with lopsided ρ", "weighting.forgetting", NLMS(0.35, weighting=tb.Mixing(0.999, LOPSIDED))),
    ("ν", "weighting.threshold", NLMS(0.12, weighting=tb.Switching(0.1))),
    ("initial ρ, λ_e = 0.95", "weighting.initial", NLMS(0.35, weighting=tb.Mixing(0.95, LOPSIDED))),
    ("initial ρ, λ_e = 0.999", "weighting.initial", NLMS(0.35, weighting=tb.Mixing(0.999, LOPSIDED))),
]


def words(value: float | list[float]) -> str:
    return ", ".join(f"{number:.2f}" for number in value) if isinstance(value, list) else f"{value:.3g}"


def main() -> None:
    header("tuned alone", "from", "to", "BER before", "after over before")
    for label, name, poor in STARTS:
        poor.freeze(*poor.hyperparameters().keys() - {name})
        tuned = tune(poor, max_steps=30, batch_size=160, validation_packets=100, learning_rate=0.4)
        before, after = held_out([poor, tuned], 500, rates=STANDARD_RATES)
        values = [words(receiver.hyperparameters()[name].as_setting()) for receiver in (poor, tuned)]
        row([label, *values, ber(before), ratio(after, before, digits=3)])

    values = (0.95, 0.05, 0.5, 0.999)
    scores = held_out([NLMS(0.35, weighting=tb.Mixing(value)) for value in values], 500, rates=STANDARD_RATES)
    header("λ_e, with even ρ", *map(str, values[1:]))
    row(["BER over that at 0.95", *(ratio(mine, scores[0], digits=3) for mine in scores[1:])])


if __name__ == "__main__":
    main()
