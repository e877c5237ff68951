"""The flags and configuration files of `torchbidir tune`, as one mapping of dotted keys."""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchbidir.cli.options import RECEIVER_HELP, Parser, assignments
from torchbidir.io.settings import check_keys, check_version, naming, parse_value, read_settings, whole
from torchbidir.tuning.configuration import FORMAT, KEYS, VERSION, flatten

READING = {
    "variable": "the array of samples, if it is not called received",
    "chips": "chips in a symbol (default: the signature's length)",
    "offset": "chips of a stream before its first symbol",
    "axes": "such as BMT: B packets, T symbols, M chips, C a stream, 2 re and im",
    "pilot_zero": "for symbols stored as bits, what 0 stands for: +1 or -1",
}
_PLAIN = ("receiver", "freeze", "data", *READING, *KEYS)
_DOTTED_KEYS = {option.name: key for key, option in KEYS.items()}
_LISTS = ("vary", "rates", "snr_db", "weights", "freeze")
_TEXTS = ("receiver", "data", "variable", "axes")
_DOTTED = re.compile(r"--(link|receiver)\.[\w.-]+")


def parse(argv: list[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Return the flags that say where and how to run, and the run's options, with flags over files."""
    parser = _parser()
    argv = [_with_underscores(word) for word in argv]
    dotted = list(
        dict.fromkeys(match[0] for word in argv if (match := _DOTTED.fullmatch(word.partition("=")[0])))
    )
    for flag in dotted:
        parser.add_argument(flag)
    flags = parser.parse(argv)
    typed = {key: getattr(flags, key) for key in (*_PLAIN, *(flag[2:] for flag in dotted))}
    typed |= {f"link.{key}": text for key, text in assignments("--link", flags.link).items()}
    given: dict[str, Any] = {}
    for path in flags.config:
        given = merge(given, read(path))
    return flags, merge(given, {key: _value(key, text) for key, text in typed.items() if text is not None})


def read(path: Path) -> dict[str, Any]:
    """Return a configuration's options. Paths in it start from its own folder."""
    content = read_settings(path.expanduser())
    with naming(path):
        check_version({"format": FORMAT, "version": VERSION} | content, FORMAT, VERSION)
        heading = {key: content.pop(key, None) for key in ("receiver", "format", "version")}
        groups = {key: value for key, value in content.items() if key in ("link", "trainer")}
        if not all(isinstance(group, Mapping | None) for group in groups.values()):
            raise ValueError("link and trainer must be 'key: value' pairs, such as link: {kind: relay}")
        given = {_DOTTED_KEYS.get(key, key): value for key, value in content.items() if key not in groups}
        given |= flatten({key: group or {} for key, group in groups.items()})
        check_keys(
            "the file",
            {key: 0 for key in given if not _DOTTED.match(f"--{key}")},
            [*_PLAIN, "link", "trainer"],
        )
        if not isinstance(given.get("data"), str | None):
            raise ValueError("data must be the path of a recording")
    if heading["receiver"] is not None:
        given["receiver"] = heading["receiver"]
    for key in "receiver", "data", "signature":
        if isinstance(given.get(key), str) and _is_beside(path, key, given[key]):
            given[key] = str(path.expanduser().parent / Path(given[key]).expanduser())
    return {key: whole(value) if key in KEYS else value for key, value in given.items()}


def merge(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Let `later` override. A receiver, a recording or a rate replaces what only made sense before it."""
    replaced = {
        "receiver": ("receiver.", "freeze"),
        "data": ("link.", "vary", "rates", "snr_db", "weights"),
        "link.fading_rate": ("rates",),
        "link.snr_db": ("snr_db",),
    }
    stale = tuple(prefix for key in replaced if later.get(key) is not None for prefix in replaced[key])
    return {key: value for key, value in earlier.items() if not key.startswith(stale)} | dict(later)


def _parser() -> Parser:
    parser = Parser(
        "tune",
        "Learn a receiver's hyperparameters across fading rates, and test them on held-out packets.",
        usage="%(prog)s [--config FILE] [--out DIR] [options]",
        epilog="example: torchbidir tune --receiver cg --link.users 4 --trainer.max_steps 30",
    )
    add = parser.add_argument
    add(
        "--config",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="YAML; later ones and flags override",
    )
    add("--print_config", action="store_true", help="print every option as YAML, and exit")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the run's folder (default: runs/tune-1, or the next free number)",
    )
    add("--overwrite", action="store_true", help="replace the run in --out")
    add(
        "--resume",
        action="store_true",
        help="go on from the checkpoint in --out, with the options kept there",
    )
    add(
        "--receiver",
        metavar="NAME",
        help=f"{RECEIVER_HELP}; --receiver.SETTING VALUE changes one (default: NLMS with mixing)",
    )
    add("--freeze", nargs="*", metavar="NAME", help="hyperparameters or layers to leave as they are")
    add(
        "--link",
        nargs="+",
        action="extend",
        default=[],
        metavar="SETTING=VALUE",
        help="such as users=4, paths=3 or kind=relay; or --link.SETTING VALUE",
    )
    groups = {"": parser, "trainer": parser.add_argument_group("Lightning's trainer")}
    for key, option in KEYS.items():
        summary = option.metadata["help"] + (
            "" if option.default is None else f" (default: {option.default})"
        )
        groups[option.metadata["group"]].add_argument(
            *dict.fromkeys([f"--{key}", f"--{option.name}"]),
            nargs="+" if key in _LISTS else None,
            metavar="X",
            help=summary,
        )
    recorded = parser.add_argument_group("recorded packets")
    recorded.add_argument(
        "--data", metavar="FILE", help="learn from a file that holds `received` and `symbols`"
    )
    for name, summary in READING.items():
        recorded.add_argument(f"--{name}", metavar="X", help=summary)
    return parser


def _with_underscores(word: str) -> str:
    """Lightning spells flags with underscores and the other commands with hyphens, so take both."""
    return re.sub(r"(?<=^--)[^=]+", lambda name: name[0].replace("-", "_"), word)


def _value(key: str, text: str | list[str]) -> Any:
    if key in _TEXTS:
        return text
    if key == "vary":
        return {name: _value(name, [values]) for name, values in assignments("--vary", list(text)).items()}
    with naming(f"--{key}"):
        if isinstance(text, list):
            return [parse_value(item) for item in re.findall(r"[^\s,\[\]]+", " ".join(text))]
        return whole(parse_value(text))


def _is_beside(configuration: Path, key: str, name: str) -> bool:
    """Whether `name` is a path, and not a kind, a preset or a variable."""
    looks_like_one = re.search(r"\.[A-Za-z][\w-]*$|^[^(]*[/\\]", name) is not None
    return key == "data" or looks_like_one or (configuration.parent / name[:200] / "receiver.json").exists()
