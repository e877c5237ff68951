"""`torchbidir check`: what is installed, and whether each engine computes what the reference does."""

import platform
import time
from importlib import metadata
from statistics import median
from typing import TYPE_CHECKING, Any

import torchbidir as tb
from torchbidir.cli.options import Parser, pick_device

if TYPE_CHECKING:
    import torch

DESCRIPTION = """List versions, devices and engines. Compare each engine's outputs, state and gradients with
the reference engine's on the CPU in double precision, and time it. The exit status is 1 if any differs."""

RULES = ("nlms", "cg", "rls")
PACKAGES = ("torch", "numpy", "numba", "triton", "lightning")
COMPARED_SYMBOLS = 70
ROW = "{:<16}{:<11}{:>9}{:>11}{:>10}{:>12}  {}"


def main(argv: list[str]) -> int:
    parser = Parser("check", DESCRIPTION)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES, help="(default: all)")
    parser.add_argument("--chips", type=int, default=16, help="M (default: 16)")
    parser.add_argument("--packets", type=int, default=256, help="in a timed call (default: 256)")
    parser.add_argument("--symbols", type=int, default=200, help="in a timed packet (default: 200)")
    parser.add_argument("--double", action="store_true", help="complex128 rather than complex64")
    options = parser.parse(argv)

    import torch

    from torchbidir import checks
    from torchbidir.receivers.sequence import ENGINES

    device, dtype = pick_device(options.device), torch.complex128 if options.double else torch.complex64
    link = tb.Uplink(chips=checks.integer("--chips", options.chips, 1, 1024))
    sizes = checks.integer("--packets", options.packets, 1), checks.integer("--symbols", options.symbols, 2)
    packets = link.sample(*sizes, seed=0, device=device, dtype=dtype)
    print(*_installation(), sep="\n")
    print(f"\nOn {device} in {dtype}, with {link.chips} chips. A first run compiles each kernel.")
    print(f"Differences are relative. Speeds are in M symbols/s, for {sizes[0]} packets of {sizes[1]}.\n")
    print(ROW.format("receiver", "engine", "outputs", "gradients", "forward", "+ backward", "result"))

    passed = [
        _check(label, receiver.replace(engine=engine).to(device), packets)
        for label, receiver in _receivers(options.rules).items()
        for engine in ENGINES[1:]
    ]
    print("\nEvery engine that runs here agrees." if all(passed) else f"\n{passed.count(False)} FAILED.")
    return 0 if all(passed) else 1


def _installation() -> list[str]:
    import torch

    found = {package: next(iter(metadata.distributions(name=package)), None) for package in PACKAGES}
    versions = [f"{package} {one.version if one else 'not installed'}" for package, one in found.items()]
    vectors = torch.backends.cpu.get_cpu_capability()
    lines = [
        f"torchbidir {tb.__version__}, Python {platform.python_version()}, {', '.join(versions)}",
        f"cpu: {platform.machine()}, {vectors}, threads: {torch.get_num_threads()}",
    ]
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        lines.append(
            f"cuda:{index}: {gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        )
    return lines if torch.cuda.device_count() else [*lines, "cuda: none"]


def _receivers(rules: list[str]) -> dict[str, Any]:
    """Between them they take both weightings, the symmetric update and the predictive detector."""
    receivers = {
        "NLMS, mixing": tb.BidirectionalNLMS(weighting=tb.Mixing()),
        "CG, switching": tb.BidirectionalCG(
            regularization=30,
            weighting=tb.Switching(),
            symmetric=True,
            detector=tb.Predictive(2, [1.2, -0.3]),
        ),
        "RLS": tb.BidirectionalRLS(regularization=30),
    }
    return {label: one for rule, (label, one) in zip(RULES, receivers.items(), strict=True) if rule in rules}


def _check(label: str, receiver: Any, packets: Any) -> bool:
    """Print the row of one receiver on one engine, and return whether all is well."""
    from torchbidir.engines.agreement import compare, root_cause

    def report(result: str, *figures: str) -> None:
        print(ROW.format(label, receiver.engine, *figures, *["-"] * (4 - len(figures)), result), flush=True)

    received = packets.received
    try:
        receiver.engine_for(received)
    except ValueError as refusal:
        report("not used: " + str(refusal).partition(": ")[2].rpartition(". Use")[0])
        return True
    interpreted = receiver.engine == "triton" and received.is_cpu
    try:
        differences = compare(receiver, received.shape[2], COMPARED_SYMBOLS, received.device, received.dtype)
        faults = " and ".join(difference.fault for difference in differences if difference.fault)
        speeds = [] if faults or interpreted else [_speed(receiver, packets, grad) for grad in (False, True)]
    except Exception as error:
        report(f"FAILED: {root_cause(error)}")
        return False
    verdict = f"MISMATCH: {faults}" if faults else "ok, in the interpreter" if interpreted else "ok"
    report(verdict, *[f"{one.size:.0e}" for one in differences], *[f"{speed / 1e6:.3g}" for speed in speeds])
    return not faults


def _speed(receiver: Any, packets: Any, differentiate: bool) -> float:
    """Symbols a second through the public call: the median of three, after one that warms up."""
    import torch

    durations = []
    for _ in range(4):
        start = _now(packets.received.device)
        with torch.set_grad_enabled(differentiate):
            out = receiver(packets.received, packets.symbols[:, :50], signature=packets.signature)
            if differentiate:
                tb.soft_ber(out.soft, packets.data).backward()
        durations.append(_now(packets.received.device) - start)
    return packets.data.numel() / median(durations[1:])


def _now(device: "torch.device") -> float:
    import torch

    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
