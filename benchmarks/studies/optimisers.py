"""Gradient tuning beside Optuna, for the same packets spent: python -m benchmarks.studies.optimisers"""

import statistics
from collections.abc import Callable, Sequence

import optuna
import torch
from scipy.special import stdtrit

import torchbidir as tb
from benchmarks.studies.common import CPU, header, held_out, row, tune
from torchbidir.tuning.data import Simulated
from torchbidir.tuning.settings import STANDARD_RATES, Settings

BUDGETS = (1000, 4000, 16_000)
SEEDS = range(4)
KNOTS = list(range(0, 480, 15))
TRIAL_PACKETS = 200
STEP_PACKETS = 100

Build = Callable[[Sequence[float]], tb.Receiver]
Numbers = list[tuple[float, float, float]]


def four(values: Sequence[float]) -> tb.Receiver:
    """μ, 1 − λ_M, ν and 1 − λ_P of NLMS with switching."""
    step_size, power_leak, threshold, leak = values
    return tb.BidirectionalNLMS(
        step_size, "anchor", 1 - power_leak, weighting=tb.Switching(threshold, 1 - leak)
    )


def schedule(values: Sequence[float]) -> tb.Receiver:
    """32 knots of μ, for NLMS with mixing."""
    receiver = tb.BidirectionalNLMS(tb.Schedule(values, KNOTS), weighting=tb.Mixing())
    return receiver.freeze(*receiver.hyperparameters().keys() - {"step_size"})


# Each number's start, and the range that Optuna searches on a logarithmic scale.
PROBLEMS = {
    "4 parameters": (four, [(0.03, 0.01, 1), (0.01, 1e-3, 0.9), (2, 0.2, 20), (0.1, 1e-3, 0.9)]),
    "32 knots": (schedule, [(0.1, 0.03, 1.5)] * len(KNOTS)),
}


def by_gradient(build: Build, numbers: Numbers, seed: int) -> list[tb.Receiver]:
    """A tenth of each budget goes on the two validations, at the start and at the end."""
    found = []
    for budget in BUDGETS:
        steps = int(0.9 * budget) // STEP_PACKETS
        sizes = {"batch_size": STEP_PACKETS, "validation_packets": budget // (20 * len(STANDARD_RATES))}
        receiver = build([start for start, _, _ in numbers])
        found.append(
            tune(receiver, max_steps=steps, val_check_interval=steps, anneal_steps=0, seed=seed, **sizes)
        )
    return found


@torch.no_grad()
def by_optuna(build: Build, numbers: Numbers, seed: int) -> list[tb.Receiver]:
    """Every trial runs the same packets, so that luck in the fading does not rank the trials."""
    settings = Settings(rates=STANDARD_RATES, batch_size=TRIAL_PACKETS, seed=seed)
    batch = Simulated(tb.Uplink(), settings).training(0, 0, CPU)[0].packets

    def objective(trial: optuna.Trial) -> float:
        values = [
            trial.suggest_float(str(n), low, high, log=True) for n, (_, low, high) in enumerate(numbers)
        ]
        out = build(values)(batch.received, batch.symbols[:, :150], signature=batch.signature)
        return tb.soft_ber(out.soft, batch.data, start=150).item()

    study, found = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)), []
    study.enqueue_trial({str(n): start for n, (start, _, _) in enumerate(numbers)})
    for budget in BUDGETS:
        study.optimize(objective, n_trials=budget // TRIAL_PACKETS - len(study.trials))
        found.append(build([study.best_params[str(n)] for n in range(len(numbers))]))
    return found


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    header("problem", "method", "BER at the start", *(f"{budget:,} packets" for budget in BUDGETS))
    for label, (build, numbers) in PROBLEMS.items():
        for method, search in ("gradient", by_gradient), ("Optuna", by_optuna):
            receivers = [receiver for seed in SEEDS for receiver in search(build, numbers, seed)]
            start = build([value for value, _, _ in numbers])
            first, *rest = (s.tally().ber for s in held_out([start, *receivers], 400, rates=STANDARD_RATES))
            row(
                [
                    label,
                    method,
                    f"{first:.4f}",
                    *(_spread(rest[n :: len(BUDGETS)]) for n in range(len(BUDGETS))),
                ]
            )


def _spread(values: list[float]) -> str:
    margin = stdtrit(len(values) - 1, 0.975) * statistics.stdev(values) / len(values) ** 0.5
    return f"{statistics.mean(values):.4f} ± {max(margin, 1e-4):.4f}"


if __name__ == "__main__":
    main()
