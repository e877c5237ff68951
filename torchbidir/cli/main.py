"""The entry point: find the subcommand, load it only then, and turn its errors into one line."""

import os
import sys
from importlib import import_module

from torchbidir import __version__
from torchbidir.io.settings import suggest

COMMANDS = {
    "tune": "learn a receiver's hyperparameters across fading rates",
    "simulate": "sweep a setting and count each receiver's bit errors",
    "reproduce": "draw the paper's figures",
    "detect": "run a receiver on a recording",
    "check": "compare each engine on this machine with the reference",
}

USAGE = "\n".join(
    [
        "usage: torchbidir [--help] [--version] COMMAND [options]\n",
        "Differentiable adaptive receivers for fast-fading multiuser links.\n",
        "commands:",
        *(f"  {name:<11}{summary}" for name, summary in COMMANDS.items()),
        "\n`torchbidir COMMAND --help` lists a command's options. Set TORCHBIDIR_DEBUG=1 for tracebacks.",
    ]
)


def main(argv: list[str] | None = None) -> int:
    """Run a command line and return its exit status: 2 for bad input or a fault, 130 if interrupted."""
    command, *options = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"torchbidir {__version__}" if command == "--version" else USAGE)
        return 0
    if command not in COMMANDS:
        print(f"torchbidir: error: no command {command!r}; {suggest(command, COMMANDS)}", file=sys.stderr)
        return 2
    try:
        return import_module(f"torchbidir.cli.{command}").main(options)
    except KeyboardInterrupt:
        print(f"torchbidir {command}: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError) as error:
        if os.environ.get("TORCHBIDIR_DEBUG"):
            raise
        print(f"torchbidir {command}: error: {_one_line(error)}", file=sys.stderr)
        return 2


def _one_line(error: Exception) -> str:
    message = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename and message.startswith("[Errno"):
        message = f"{error.filename}: {error.strerror}"
    return " ".join(line.strip() for line in message.splitlines())
