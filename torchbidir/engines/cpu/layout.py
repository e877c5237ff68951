"""Where everything lies in a thread's workspace, and the schedules that read and write it.

    fixed     constants and their gradients, what is computed from them alone, and the state's gradient
    chunk     the inputs and outputs of the symbols between two checkpoints, and their gradients
    tape      a record for each of those symbols: the state, and the costly values that the adjoint needs

The forward pass has one record, which it overwrites. A part of the state that only delays an input is read
from that input's earlier rows, and one that never changes from the first record. Neither is ever copied.

One stream's loops run along a port, so a complex port is kept as two planes: its real parts, then the others.
"""

from torchbidir.engines.cpu.schedule import Place, Schedule, Write
from torchbidir.engines.lowering.dataflow import Dataflow, Store
from torchbidir.engines.lowering.graph import REDUCTIONS, Node, reachable
from torchbidir.engines.lowering.indices import Strided, contiguous
from torchbidir.engines.program import Key, Program

_COSTLY = {*REDUCTIONS, "triangle_times", "div", "sqrt", "exp", "log", "sin", "cos", "erf"}
_WORTH_A_STORE = 6
_STATE_BASES = {
    "state": "old",
    "new state": "new",
    "new state gradient": "later",
    "state gradient": "earlier",
}


class Layout:
    """Sizes and offsets count lane vectors.

    Attributes:
        offsets: Of each port and gradient: in a record, in the state's gradient, or else in the workspace.
        rows: The size of one symbol, for those that have a row for each.
        planes: The size of one plane, for those that are kept as two.
        schedules: By function. "restore" and "retain" move the delayed rows at a chunk's two ends.
    """

    def __init__(self, program: Program, flow: Dataflow, lanes: int) -> None:
        self.offsets: dict[Key, int] = {}
        self.planes: dict[Key, int] = {}
        self.rows: dict[Key, int] = {}
        self.state = self.size = 0
        for port in program.with_role("state"):
            self.offsets |= {(kind, port.name): self.state for kind in _STATE_BASES}
            self.state += port.size
        self.record = self.state
        self.state_gradient = self._reserve(self.state * program.differentiable)

        for port in program.ports:
            if lanes == 1 and port.complex and port.size > 2:
                kinds = _STATE_BASES if port.role == "state" else (port.role, f"{port.role} gradient")
                self.planes |= {(kind, port.name): port.size // 2 for kind in kinds}

        everything = reachable([store.node for store in flow.forward + flow.backward])
        loads = {x.detail: x for x in everything if x.op == "load"}
        stores = {
            (("state", store.key[1]), store.index): store
            for store in flow.forward
            if store.key[0] == "new state"
        }
        delays = _delays(stores)
        self._reserve_ports(program, max([delay for _, delay in delays.values()], default=0))

        known = {node: self._place(*detail) for detail, node in loads.items()}
        unchanged = {variable for variable, store in stores.items() if store.node is loads.get(variable)}
        first = {
            variable: self._place(*variable)._replace(base="first") for variable in (*unchanged, *delays)
        }
        delayed = {
            variable: self._place(source.detail[0], source.detail[1], -delay)
            for variable, (source, delay) in delays.items()
        }
        known |= {
            loads[variable]: place for variable, place in (first | delayed).items() if variable in loads
        }
        moved = {stores[variable] for variable in first}
        forward = [store for store in flow.forward if store not in moved]

        invariant = {
            node for (key, index), node in loads.items() if key[0] == "constant" or (key, index) in unchanged
        }
        hoisted = _hoisted(everything, invariant, [store.node for store in forward + flow.backward])
        fixed = {x: Place("work", contiguous(x.shape, self._reserve(x.size))) for x in hoisted}
        self.schedules = {
            "prepare": Schedule([Write(place, x) for x, place in fixed.items()], known),
            "restore": _copies([(delayed[variable], first[variable]) for variable in delays]),
            "retain": _copies([(first[variable], delayed[variable]) for variable in delays]),
            "step": Schedule(self._writes(forward), known | fixed),
        }
        if program.differentiable:
            self._add_adjoint(forward, flow.backward, known | fixed)
        self.scratch = self._reserve(max(schedule.scratch for schedule in self.schedules.values()))
        self.tape = self.size

    def _reserve(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _reserve_ports(self, program: Program, reach: int) -> None:
        for port in program.with_role("constant", "input", "output"):
            for kind in [port.role, f"{port.role} gradient"][: 1 + port.differentiable]:
                if port.role == "constant":
                    self.offsets[kind, port.name] = self._reserve(port.size)
                else:
                    earlier = reach * port.size * (kind == "input")
                    self.offsets[kind, port.name] = (
                        self._reserve(earlier + program.interval * port.size) + earlier
                    )
                    self.rows[kind, port.name] = port.size

    def _place(self, key: Key, index: Strided, row: int = 0) -> Place:
        """A per-symbol base is named by the size of its rows: "row 32" moves on by 32 at each symbol."""
        base = f"row {self.rows[key]}" if key in self.rows else _STATE_BASES.get(key[0], "work")
        offset, strides = index.offset, index.strides
        if key in self.planes:
            offset, strides = offset // 2 + offset % 2 * self.planes[key], tuple(n // 2 for n in strides)
        offset += self.offsets[key] + row * self.rows.get(key, 0)
        return Place(base, Strided(index.shape, offset, strides))

    def _writes(self, stores: list[Store]) -> list[Write]:
        return [
            Write(self._place(key, index), node, key[0] == "constant gradient") for key, index, node in stores
        ]

    def _add_adjoint(self, forward: list[Store], backward: list[Store], known: dict[Node, Place]) -> None:
        step = self.schedules["step"]
        kept = {
            node: self._place(key, index)
            for key, index, node in forward
            if key[0] == "new state" and node.operands and node.shape == index.shape and node not in known
        }
        worthy = _worth_keeping(step, set(kept))
        needed = reachable(
            [store.node for store in backward], lambda x: x in known or x in kept or x in worthy
        )
        extra = []
        for node in needed:
            if node in worthy and node not in kept:
                kept[node] = Place("new", contiguous(node.shape, self.record))
                extra.append(Write(kept[node], node))
                self.record += node.size
        self.schedules["step"] = Schedule(self._writes(forward) + extra, known)
        self.schedules["adjoint"] = Schedule(self._writes(backward), known | kept)


def _delays(stores: dict[tuple[Key, Strided], Store]) -> dict[tuple[Key, Strided], tuple[Node, int]]:
    """The state variables that hold an input's earlier value: that input's load, and the delay."""
    followers = {store.node.detail: variable for variable, store in stores.items() if _copies_a_load(store)}
    delays = {}
    for source, variable in followers.items():
        if source[0][0] == "input":
            load, delay = stores[variable].node, 1
            while variable is not None:
                delays[variable] = load, delay
                variable, delay = followers.get(variable), delay + 1  # type: ignore[assignment]
    return delays


def _copies_a_load(store: Store) -> bool:
    return store.node.op == "load" and store.node.shape == store.index.shape


def _copies(pairs: list[tuple[Place, Place]]) -> Schedule:
    sources = {Node("load", (), None, source.index.shape, -1): source for _, source in pairs}
    return Schedule([Write(place, node) for (place, _), node in zip(pairs, sources, strict=True)], sources)


def _hoisted(nodes: list[Node], invariant: set[Node], roots: list[Node]) -> list[Node]:
    """What the steps need that is the same at every symbol. `invariant` starts as the loads that are."""
    for x in nodes:
        if x.op == "constant" or (x.operands and invariant.issuperset(x.operands)):
            invariant.add(x)
    frontier = reachable(roots, lambda x: x in invariant and x.op not in ("neg", "take"))
    return [x for x in frontier if x in invariant and x.op not in ("neg", "take", "constant", "load")]


def _worth_keeping(step: Schedule, kept: set[Node]) -> set[Node]:
    """The nodes that the adjoint should load, since they are stored anyway or slow to recompute."""
    worthy: set[Node] = set()
    cost: dict[Node, int] = {}
    for x in step.nodes:
        cost[x] = 1 + sum(cost.get(operand, 0) for operand, _ in step.needs[x])
        if x in kept or x.op in _COSTLY or cost[x] > _WORTH_A_STORE or (x in step.places and x.op != "join"):
            worthy.add(x)
            cost[x] = 0
    return worthy
