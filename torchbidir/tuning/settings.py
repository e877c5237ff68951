"""The options of a run. PyTorch loads only when they are checked, so that `tune --help` is quick."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

STANDARD_RATES = (0.001, 0.005, 0.01, 0.02, 0.05)
STANDARD_SYMBOLS = 500
MAX_PACKETS = 10_000_000
MAX_CONDITIONS = 1024
_PRECISIONS = {"32": 32, "32-true": 32, "64": 64, "64-true": 64}


def _option(default: Any, summary: str, group: str = "") -> Any:
    return field(default=default, metadata={"help": summary, "group": group})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a keyword of `tb.tune`, a flag of `torchbidir tune` and a key of its configurations."""

    rates: Sequence[float] | None = _option(None, "fading rates (default: 0.001 0.005 0.01 0.02 0.05)")
    snr_db: Sequence[float] | None = _option(None, "SNRs, each taken at every rate (default: the link's, 20)")
    symbols: int | None = _option(None, "symbols in a packet (default: 500, or all of a recorded one)")
    pilots: int = _option(150, "symbols that the receiver is told at the start of a packet")
    start: int | None = _option(None, "first symbol that counts (default: the first after the pilots)")
    signature: bool = _option(True, "tell the receiver the signature; with --data, also its variable or file")
    batch_size: int = _option(400, "packets a step in each process, rounded up to fill every condition alike")
    validation_packets: int = _option(600, "packets at each rate and SNR that choose the best step")
    test_packets: int = _option(2000, "packets at each rate and SNR for the report")
    held_out: float = _option(0.4, "share of recorded packets kept from training, half of it for the test")
    seed: int = _option(0, "seed of all packets")

    objective: str = _option("mean", "how the rates and SNRs combine: mean, worst or geometric")
    weights: Sequence[float] | None = _option(None, "a factor for each rate, SNR by SNR (default: equal)")
    loss: str = _option("soft_ber", "soft_ber or cross_entropy")
    temperature: float = _option(0.5, "width of the sigmoid in soft_ber")
    learning_rate: float = _option(0.15, "Adam's step on the raw values, at first")
    decay_steps: int = _option(20, "the learning rate is divided by 1 + step / this")
    anneal_steps: int = _option(15, "steps in which the true symbols fed back shrink from all to the pilots")
    truncate: int | None = _option(None, "symbols that a gradient flows back through (default: all)")

    max_steps: int = _option(60, "optimiser steps", "trainer")
    val_check_interval: int = _option(10, "steps between validations, each with a checkpoint", "trainer")
    gradient_clip_val: float = _option(1.0, "largest norm of the gradient of log loss; 0 for none", "trainer")
    precision: int | str = _option(32, "32 or 64", "trainer")
    devices: int = _option(1, "processes on each machine, one for each GPU", "trainer")
    num_nodes: int = _option(1, "machines", "trainer")
    enable_progress_bar: bool = _option(True, "show progress on standard error", "trainer")

    def __post_init__(self) -> None:
        from torchbidir import checks

        def whole(low: int, high: int = 2**31 - 1) -> Any:
            return partial(checks.integer, low=low, high=high)

        def real(low: float, high: float) -> Any:
            return partial(checks.number, low=low, high=high)

        rules = {
            "rates": partial(_several, check=real(0, 0.5)),
            "snr_db": partial(_several, check=real(-300, 300)),
            "weights": partial(_several, check=real(0, 1e30), distinct=False),
            "objective": partial(checks.choice, options=("mean", "worst", "geometric")),
            "loss": partial(checks.choice, options=("soft_ber", "cross_entropy")),
            "precision": _precision,
            "seed": partial(checks.integer, low=0),
            "symbols": whole(2),
            "batch_size": whole(1, MAX_PACKETS),
            "held_out": real(0.01, 0.99),
            "temperature": real(1e-6, 1e6),
            "learning_rate": real(0, 100),
            "gradient_clip_val": real(0, 1e30),
            **dict.fromkeys(["pilots", "start", "anneal_steps"], whole(0)),
            **dict.fromkeys(["validation_packets", "test_packets"], whole(2, MAX_PACKETS)),
            **dict.fromkeys(["signature", "enable_progress_bar"], checks.flag),
        }
        for name, option in self.__dataclass_fields__.items():
            if getattr(self, name) is not None or option.default is not None:
                object.__setattr__(self, name, rules.get(name, whole(1))(name, getattr(self, name)))

    @property
    def first_counted(self) -> int:
        """Symbol 0 never counts: on a differential link it carries no data."""
        return max(1, self.pilots if self.start is None else self.start)


def _several(name: str, values: Any, check: Any, distinct: bool = True) -> tuple[float, ...]:
    values = values.tolist() if hasattr(values, "tolist") else values
    several = isinstance(values, Iterable) and not isinstance(values, str)
    checked = tuple(check(name, value) for value in (values if several else [values]))
    if not 1 <= len(checked) <= MAX_CONDITIONS:
        raise ValueError(f"{name} must hold from 1 to {MAX_CONDITIONS} numbers, got {len(checked)}")
    if distinct and len(set(checked)) < len(checked):
        raise ValueError(f"{name} holds a value twice; to make one count more, use weights")
    return checked


def _precision(name: str, value: Any) -> int:
    if str(value) not in _PRECISIONS:
        raise ValueError(
            f"{name} must be 32 or 64, got {value!r}: a recursion does not run in half or mixed precision"
        )
    return _PRECISIONS[str(value)]
