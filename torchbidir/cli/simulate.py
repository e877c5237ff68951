"""`torchbidir simulate`: a Monte Carlo sweep from flags or a YAML file."""

import argparse
import os
import re
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from torchbidir.cli.options import RECEIVER_HELP, Parser, assignments, pick_device
from torchbidir.io.settings import check_keys, naming, parse_value, read_settings, whole

_RUN = {
    "symbols": "symbols in a packet (default: 600)",
    "pilots": "symbols at its start that the receivers are told (default: 150)",
    "start": "the first symbol that counts (default: the first after the pilots)",
    "signature": "true or false: whether the receivers are told the code (default: true)",
    "precision": "stop a point when every 95%% interval is within this share of its BER (default: 0.1)",
    "max_packets": "or at this many packets (default: 10000)",
    "batch": "packets drawn at a time (default: 128)",
    "seed": "(default: 0)",
}
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"


def main(argv: list[str]) -> int:
    """Run the sweep and print its table."""
    options = _parser().parse(argv)
    config = _read_config(options.config) if options.config else {}
    run = {name: config[name] for name in _RUN if name in config}
    run |= {name: parse_value(text) for name in _RUN if (text := getattr(options, name)) is not None}
    sweep = config.get("sweep", {}) | assignments("--sweep", options.sweep)
    link = config.get("link", {}) | {
        k: parse_value(v) for k, v in assignments("--link", options.link).items()
    }

    from torchbidir.io.descriptions import build_link
    from torchbidir.simulation import simulate

    results = simulate(
        build_link(link),
        _receivers(options, config),
        {name: _values(name, values) for name, values in sweep.items()},
        **{name: whole(value) for name, value in run.items()},
        device=pick_device(options.device),
        out=options.out,
        resume=options.resume,
        overwrite=options.overwrite,
        progress=not options.quiet,
        distributed=True,
    )
    if os.environ.get("RANK", "0") == "0":
        print(f"{results}\n\nWrote results.csv and ber.png to {options.out}")
    return 0


def _parser() -> Parser:
    parser = Parser(
        "simulate",
        "Count each receiver's bit errors on the same packets, at every point of a sweep.",
        epilog="example: torchbidir simulate --sweep snr_db=5:5:25 --link users=4 --receiver cg mmse",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("--config", type=Path, metavar="FILE", help="YAML or JSON; flags override it")
    parser.add_argument(
        "--sweep",
        metavar="SETTING=VALUES",
        help="a setting of the link or the receivers, with a list 2,4,8 or a range FIRST:STEP:LAST",
        **several,
    )
    parser.add_argument(
        "--link", metavar="SETTING=VALUE", help="such as users=4, paths=3 or kind=relay", **several
    )
    parser.add_argument(
        "--receiver", metavar="[LABEL=]NAME", help=f"{RECEIVER_HELP} (default: nlms cg mmse)", **several
    )
    for name, summary in _RUN.items():
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="VALUE", help=summary)
    parser.add_out("DIR", "the folder for results.csv, ber.png and counts.json", default="runs/simulate")
    parser.add_argument("--resume", action="store_true", help="go on from the counts in --out")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def _read_config(path: Path) -> dict[str, Any]:
    config = {key: value for key, value in read_settings(path).items() if value is not None}
    check_keys(path, config, ["link", "receivers", "sweep", *_RUN])
    for section in "link", "sweep":
        if not isinstance(config.get(section, {}), Mapping):
            raise ValueError(f"{path}: {section} must be 'setting: value' pairs")
    return config


def _receivers(options: argparse.Namespace, config: dict[str, Any]) -> dict[str, Any]:
    from torchbidir.io.receiver_names import named_receiver

    if options.receiver or "receivers" not in config:
        names = _labelled(options.receiver or ["nlms", "cg", "mmse"])
        return {label: named_receiver(name) for label, name in names.items()}
    with naming(options.config):
        names = config["receivers"]
        if not isinstance(names, Mapping) or "kind" in names:
            names = _labelled(names if isinstance(names, list) else [names])
        return {label: named_receiver(name, options.config.parent) for label, name in names.items()}


def _labelled(names: list[Any]) -> dict[str, Any]:
    """Label each name with what stands before its "=", or else with itself."""
    labelled = {}
    for name in names:
        label = str(name.get("kind") if isinstance(name, Mapping) else name)
        if isinstance(name, str) and not os.path.exists(name):
            match = re.fullmatch(r"((?:[^=(]|\([^()]*\))+?)=(.+)", name)
            label, name = match.groups() if match else (name, name)
        if label in labelled:
            raise ValueError(f"two receivers are labelled {label!r}; tell them apart with LABEL=NAME")
        labelled[label] = name
    return labelled


def _values(name: str, values: Any) -> list[Any]:
    """Read a list, text such as "2,4,8", or a range that includes its end, as in MATLAB."""
    from torchbidir.io.descriptions import build
    from torchbidir.simulation import MAX_POINTS

    if not isinstance(values, str):
        values = values if isinstance(values, list) else [values]
    elif match := re.fullmatch(f"{_NUMBER}(?::{_NUMBER})?:{_NUMBER}", values):
        first, step, last = (Decimal(part or 1) for part in match.groups())
        if not step or not 0 <= (last - first) / step < MAX_POINTS:
            raise ValueError(f"{name}={values} must be FIRST:STEP:LAST with 1 to {MAX_POINTS:,} values")
        values = [float(first + n * step) for n in range(int((last - first) / step) + 1)]
    else:
        inside = values[1:-1] if re.fullmatch(r"\[[^\[\]]*\]", values) else values
        # A comma inside brackets belongs to its value.
        values = [parse_value(text) for text in re.split(r",(?![^()\[\]]*[)\]])", inside)]
    return [build(whole(value), place=name) for value in values]
