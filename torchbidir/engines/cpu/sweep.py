"""The kernel's entries, `forward` and `backward`: each thread takes groups of packets through time.

An entry is given one array of integers: the fields of `HEADER`, then three for each of its tensors, in the
order of `targets.Target` and without the checkpoints.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from torchbidir.engines.cpu import step, transposes
from torchbidir.engines.cpu.ir import Function, Integer, Module
from torchbidir.engines.cpu.layout import Layout
from torchbidir.engines.program import Key, Port, Program

HEADER = (
    "cancelled",
    "threads",
    "groups",
    "workspace",
    "workspace_size",
    "checkpoints",
    "batch",
    "length",
    "interval",
)
"""The first is set to stop early. In the next two, threads count themselves and the groups taken."""


def define(m: Module, program: Program, layout: Layout, architecture: str) -> None:
    transposes.define(m)
    for name, schedule in layout.schedules.items():
        step.define(m, name, schedule, layout)
    for name in ("forward", "backward")[: 1 + program.differentiable]:
        with m.function(f"{name}.groups", "ptr %call") as f:
            getattr(_Sweep(f, program, layout), name)()
        with m.function(name, "ptr %call", public=True) as f, _denormals_flushed(f, architecture):
            f.do(f"call void @{name}.groups(ptr %call) noinline")


@contextmanager
def _denormals_flushed(f: Function, architecture: str) -> Iterator[None]:
    """Gradients that die away become denormal, which some processors take a hundred times as long over."""
    if architecture == "x86_64":
        saved, flushing = f.let("alloca i32"), f.let("alloca i32")
        f.intrinsic("x86.sse.stmxcsr", "void", f"ptr {saved}")
        mode = f.let(f"load i32, ptr {saved}")
        f.do(f"store i32 {f.let(f'or i32 {mode}, {0x8040}')}, ptr {flushing}")
        f.intrinsic("x86.sse.ldmxcsr", "void", f"ptr {flushing}")
        yield
        f.intrinsic("x86.sse.ldmxcsr", "void", f"ptr {saved}")
    elif architecture in ("aarch64", "arm64"):
        mode = f.intrinsic("aarch64.get.fpcr", "i64")
        f.intrinsic("aarch64.set.fpcr", "void", f"i64 {f.integer('or', mode, 1 << 24)}")
        yield
        f.intrinsic("aarch64.set.fpcr", "void", f"i64 {mode}")
    else:
        yield


def _keys(ports: list[Port], suffix: str = "", new: bool = False) -> list[tuple[Key, Port]]:
    kinds = {"state": "new state"} if new else {}
    return [((kinds.get(port.role, port.role) + suffix, port.name), port) for port in ports]


class _Sweep:
    def __init__(self, f: Function, program: Program, layout: Layout) -> None:
        self.f, self.program, self.layout = f, program, layout
        self.fields = {name: f.at("%call", k, "i64") for k, name in enumerate(HEADER)}
        self.batch, self.length, self.interval = (
            self._field(name) for name in ("batch", "length", "interval")
        )
        self.chunks = f.integer(
            "sdiv", f.integer("add", self.length, f.integer("add", self.interval, -1)), self.interval
        )
        thread = self._take("threads")
        workspace = f.let(f"load ptr, ptr {self.fields['workspace']}")
        self.work = f.at(workspace, f.integer("mul", thread, self._field("workspace_size")))
        self.tape = f.at(self.work, layout.tape)
        self.tensors: list[tuple[Key, Port]] = []

    def forward(self) -> None:
        f, program = self.f, self.program
        self.tensors = _keys(program.arguments) + _keys(program.returns, new=True)
        with self._each_group():
            self._move("gather", "constant", "state")
            self._call("prepare")
            with f.loop(self.chunks) as chunk:
                start, count = self._span(chunk.index)
                if program.differentiable:
                    f.copy(self._checkpoint(chunk.index), self.tape, self.layout.state)
                self._steps(start, count, taping=False)
                self._call("retain", symbol=count)
                self._move("scatter", "output", start=start, count=count)
            self._move("scatter", "new state")

    def backward(self) -> None:
        f, program = self.f, self.program
        returns, arguments = (
            [port for port in ports if port.differentiable] for ports in (program.returns, program.arguments)
        )
        self.tensors = _keys(program.with_role("input", "constant"))
        self.tensors += _keys(returns, " gradient", new=True) + _keys(arguments, " gradient")
        with self._each_group():
            self._move("gather", "constant", "new state gradient")
            for key, port in self.tensors:
                if key[0] == "constant gradient":
                    with f.loop(port.size) as loop:
                        f.store(f.module.number(0), f.at(self._lanes(key), loop.index))
            with f.loop(self.chunks) as done:
                chunk = self._from_end(done.index, self.chunks)
                start, count = self._span(chunk)
                f.copy(self.tape, self._checkpoint(chunk), self.layout.state)
                with f.when("eq", done.index, 0):
                    self._call("prepare")
                self._steps(start, count, taping=True)
                self._move("gather", "output gradient", start=start, count=count)
                with f.loop(count) as loop:
                    self._call_on_tape("adjoint", self._from_end(loop.index, count))
                self._move("scatter", "input gradient", start=start, count=count)
            self._move("scatter", "state gradient", "constant gradient")

    def _steps(self, start: Integer, count: Integer, taping: bool) -> None:
        f = self.f
        self._call("restore")
        self._move("gather", "input", start=start, count=count)
        ahead = f.integer("smax", f.integer("sub" if taping else "add", start, self.interval), 0)
        with f.loop(count) as loop:
            if f.module.lanes > 1:  # the processor follows one stream better by itself
                self._move("prefetch", "input", start=f.integer("add", ahead, loop.index), smallest=8)
            if taping:
                self._call_on_tape("step", loop.index)
            else:
                self._call("step", symbol=loop.index)

    @contextmanager
    def _each_group(self) -> Iterator[None]:
        f = self.f
        f.do("br label %take")
        f.label("take")
        self.group = self._take("groups")
        self.first = f.integer("mul", self.group, f.module.lanes)
        with f.when("slt", self.first, self.batch):
            yield
            f.do("br label %take")
            f.label("never")

    def _call(self, name: str, old: str = "", new: str = "", symbol: Integer = 0) -> None:
        f = self.f
        with f.when("ne", f.let(f"load atomic i64, ptr {self.fields['cancelled']} monotonic, align 8"), 0):
            f.do("ret void")
            f.label(f"never{len(f.lines)}")
        # One compiled step serves both passes, so that they round alike.
        records = f"ptr {old or self.tape}, ptr {new or self.tape}"
        f.do(f"call void @{name}(ptr {self.work}, {records}, i64 {symbol}) noinline")

    def _call_on_tape(self, name: str, symbol: Integer) -> None:
        old = self.f.at(self.tape, self.f.integer("mul", symbol, self.layout.record))
        self._call(name, old, self.f.at(old, self.layout.record), symbol)

    def _move(
        self, routine: str, *kinds: str, start: Integer = 0, count: Integer = 1, smallest: int = 1
    ) -> None:
        """Call `routine` for `count` symbols from `start` on, of each tensor of those `kinds`."""
        f = self.f
        for number, (key, port) in enumerate(self.tensors):
            if key[0] in kinds and port.size >= smallest:
                tensor = f.at("%call", len(HEADER) + 3 * number, "i64")
                span = [f.integer("mul", n, port.size) for n in (start, count)]
                numbers = (self.first, self.batch, *span, self.layout.planes.get(key, 0))
                arguments = ", ".join(
                    [f"ptr {self._lanes(key)}", f"ptr {tensor}", *[f"i64 {n}" for n in numbers]]
                )
                f.do(f"call void @{routine}({arguments}) noinline")

    def _lanes(self, key: Key) -> str:
        origin = 0
        if "state" in key[0]:
            origin = self.layout.state_gradient if "gradient" in key[0] else self.layout.tape
        return self.f.at(self.work, origin + self.layout.offsets[key])

    def _checkpoint(self, chunk: Integer) -> str:
        f = self.f
        number = f.integer("add", f.integer("mul", self.group, self.chunks), chunk)
        return f.at(
            f.let(f"load ptr, ptr {self.fields['checkpoints']}"), f.integer("mul", number, self.layout.state)
        )

    def _span(self, chunk: Integer) -> tuple[Integer, Integer]:
        start = self.f.integer("mul", chunk, self.interval)
        return start, self.f.integer("smin", self.interval, self.f.integer("sub", self.length, start))

    def _from_end(self, index: Integer, count: Integer) -> Integer:
        return self.f.integer("sub", self.f.integer("add", count, -1), index)

    def _field(self, name: str) -> str:
        return self.f.let(f"load i64, ptr {self.fields[name]}")

    def _take(self, name: str) -> str:
        return self.f.let(f"atomicrmw add ptr {self.fields[name]}, i64 1 monotonic")
