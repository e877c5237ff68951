"""Resolve each documented install for the platforms that users have. Run it with `make resolve`.

It reads the packages' metadata and installs nothing, so it shows that compatible wheels exist, and not that
they run. An install on one machine cannot show this: a CPU build of PyTorch, for one, requires no Triton.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PYTHONS = ("3.11", "3.12", "3.13")
PLATFORMS = {
    "Linux x86-64": "x86_64-manylinux_2_28",
    "Linux ARM": "aarch64-manylinux_2_28",
    "macOS 14 ARM": "aarch64-apple-darwin",
    "Windows x86-64": "x86_64-pc-windows-msvc",
}
# Colab has 2.11.
TORCHES = ("2.8", "2.9", "2.10", "2.11", "2.12", "2.13")
SOURCE_ONLY = "padasip"


class Install(NamedTuple):
    command: str
    platform: str
    python: str
    extras: tuple[str, ...] = ()
    constraints: str = ""


def installs() -> Iterator[Install]:
    pins = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    for platform, python in product(PLATFORMS, PYTHONS):
        yield Install("pip install .", platform, python)
        if not platform.startswith("Windows"):
            yield Install("make tune", platform, python, (), pins)
            yield Install("make test", platform, python, ("test", "gpu", "sionna"), pins)
    for torch in TORCHES:
        yield Install(
            f"pip install .[gpu] beside {torch}", "Linux x86-64", "3.12", ("gpu",), f"torch=={torch}.*"
        )


def resolve(install: Install) -> subprocess.CompletedProcess[str]:
    options = {
        "--python-platform": PLATFORMS[install.platform],
        "--python-version": install.python,
        "--constraints": "-",
        "--only-binary": ":all:",
        "--no-binary": SOURCE_ONLY,
    }
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--no-annotate", "--no-header"]
    command += [f"{name}={value}" for name, value in options.items()]
    command += [f"--extra={extra}" for extra in install.extras]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    return subprocess.run(
        command, input=install.constraints, cwd=ROOT, env=environment, capture_output=True, text=True
    )


def main() -> int:
    passed = failed = 0
    for install in installs():
        done = resolve(install)
        chosen = [line for line in done.stdout.split() if line.startswith(("torch==", "triton==", "numba=="))]
        outcome = f"FAILED\n{done.stderr}" if done.returncode else " ".join(chosen)
        print(f"{install.platform:15} {install.python}  {install.command:31} {outcome}", flush=True)
        passed, failed = passed + (done.returncode == 0), failed + (done.returncode != 0)
    print(f"{passed} resolved, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
