"""From a step to a trusted kernel: trace it, compile it, and hold it to the reference loop once."""

import logging
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch

from torchbidir.engines import agreement, cache, hermitian, reference, targets
from torchbidir.engines.hermitian import Step
from torchbidir.engines.kernel import Kernel
from torchbidir.engines.program import Key, Program, Unsupported, parse
from torchbidir.engines.reference import Named
from torchbidir.engines.tracing.packets import refuse_mixing
from torchbidir.engines.tracing.trace import Example, Traced, record, trace

# The check passes two checkpoints, and is short enough that rounding stays small in a rule that magnifies it.
_PACKETS, _SYMBOLS, _INTERVAL, _TRIALS = 5, 7, 3, 3
_SMALLEST_TRIANGLE = 6
_MANY_OPERATIONS = 10_000

_trusted: set[str] = set()


class Request(NamedTuple):
    """What a kernel is wanted for.

    Attributes:
        example: Makes arguments on the CPU for so many packets and symbols, from a seed.
        wanted: The arguments that need a gradient.
        matrices: The parts of the state that are Hermitian, unless the step shows otherwise.
        row: The length of the axis that most of the work runs along.
    """

    step: Step
    example: Callable[[int, int, int], Example]
    wanted: Collection[Key]
    matrices: tuple[str, ...]
    precision: torch.dtype
    row: int
    target: str
    device: torch.device


def build(request: Request) -> tuple[Kernel, list[torch.Tensor]]:
    """The kernel, and the tensors from outside its arguments that it has copied. Or raise `Unsupported`."""
    target = targets.target(request.target)
    triangles = request.matrices if target.triangles and request.row >= _SMALLEST_TRIANGLE else ()
    try:
        try:
            traced = _trace(request, triangles)
        except hermitian.NotHermitian:
            traced, triangles = _trace(request, ()), ()
    except Exception:
        _refuse_mixing(request)  # the better reason, if that is why one packet alone failed
        raise
    program = parse(traced.program.text)
    kernel = Kernel.of(program, request.target, triangles)

    verdict = cache.name("agrees", program.digest, request.target, target.identity(request.device))
    if verdict not in _trusted and cache.read(verdict) is None:
        _refuse_mixing(request)
        if len(program.operations) > _MANY_OPERATIONS:
            logging.getLogger("torchbidir").warning(
                "A step of %d operations may take minutes to compile, once. Its loops are unrolled, so use "
                'fewer iterations, or engine="reference" for a short call',
                len(program.operations),
            )
        try:
            target.prepare(program, request.device)
        except Unsupported as refusal:
            line = "" if refusal.operation is None else traced.lines[refusal.operation]
            raise Unsupported(f"{refusal}{line}") from None
        _check(request, kernel, program)
        cache.write(verdict, b"")
    _trusted.add(verdict)
    return kernel, traced.outside


def _trace(request: Request, triangles: tuple[str, ...]) -> Traced:
    example = request.example(1, 1, 0)
    example = example._replace(state=hermitian.split(example.state, triangles))
    wanted = {key for key in request.wanted if key[1] not in triangles}
    for name in [name for name in triangles if ("state", name) in request.wanted]:
        wanted |= {("state", f"{name} diagonal"), ("state", f"{name} lower")}
    step = hermitian.on_triangles(request.step, triangles)
    return trace(step, example, wanted, request.precision, request.row)


def _refuse_mixing(request: Request) -> None:
    refuse_mixing(*[record(request.step, request.example(batch, 1, 0)) for batch in (2, 3)])


def _check(request: Request, kernel: Kernel, program: Program) -> None:
    """A fault shows in every trial. A decision that rounding turns, or an ill-conditioned case, does not."""
    single = any(
        view.dtype in ("float32", "complex64") for step in program.operations for view in step.views()
    )
    precision = torch.float32 if single else request.precision
    faults = []
    for seed in range(_TRIALS):
        example = request.example(_PACKETS, _SYMBOLS, seed)
        found, expected = (
            _evaluate(request, example, one) for one in (kernel._replace(interval=_INTERVAL), None)
        )
        faults.append([one.fault for one in agreement.differences(found, expected, precision) if one.fault])
        if not faults[-1]:
            return
    raise Unsupported(f"its kernel failed the first-use check against the reference loop: {faults[0][0]}")


def _evaluate(request: Request, example: Example, kernel: Kernel | None) -> tuple[Named, Named]:
    device = "cpu" if kernel is None else request.device
    state, inputs, constants = (
        {
            name: x.to(device, copy=True).requires_grad_((role, name) in request.wanted)
            for name, x in group.items()
        }
        for role, group in zip(("state", "input", "constant"), example, strict=True)
    )

    def run() -> Named:
        # Only the Hermitian part of such a matrix is defined, and so only that of its gradient.
        first = {name: (x + x.mH) / 2 if name in request.matrices else x.clone() for name, x in state.items()}
        if kernel is None:
            last, outputs = reference.run(request.step, first, inputs, constants, _SYMBOLS)
        else:
            last, outputs = kernel.run(first, inputs | constants, _PACKETS, _SYMBOLS)
        return {f"the state's {name}": x for name, x in last.items()} | outputs

    leaves = {name: x for name, x in (state | inputs | constants).items() if x.requires_grad}
    return agreement.evaluate(run, leaves)
