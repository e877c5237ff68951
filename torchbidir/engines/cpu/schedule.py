"""Which nodes share a loop, in what order the loops run, and what must be stored between them.

Work is cut into stages, numbered back from the last. A stage computes its scalars and runs its loops, one
for each shape. Everything is as late as it can be, which keeps a value in registers until it is used.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torchbidir.engines.lowering.graph import REDUCTIONS, Node, reachable
from torchbidir.engines.lowering.indices import Index, Shape, Strided, composed, contiguous

# A step may be given one record for both, and then writes over what it reads.
OVERWRITES = {"new": "old", "earlier": "later"}


class Place(NamedTuple):
    """Lane vectors, counted from the pointer that `base` names."""

    base: str
    index: Index  # type: ignore[assignment]

    def part(self, index: Index) -> "Place":
        return Place(self.base, composed(self.index, index))


@dataclass(eq=False)
class Write:
    """Put `node` in `place`, or add it to what is there."""

    place: Place
    node: Node
    adds: bool = False


Task = Node | Write
Nest = tuple[Shape, int]
"""A loop's shape, and its innermost axis."""
SCALAR: Nest = ((), -1)


def nest(task: Task) -> Nest:
    if isinstance(task, Write):
        return task.place.index.shape, len(task.place.index.shape) - 1
    if task.op in REDUCTIONS:
        return max(operand.shape for operand in task.operands), task.detail
    return task.shape, -2 if task.op in ("join", "triangle_times") else len(task.shape) - 1


class Schedule:
    """The order in which to do `writes`. What is in `known` is loaded, and not computed.

    Attributes:
        stages: The tasks of each nest, for each stage in turn.
        places: Where each node lies that is in memory.
        homes: The write that a node does itself, as it is computed.
        scratch: How many lane vectors it needs at the base "scratch".
    """

    def __init__(self, writes: list[Write], known: dict[Node, Place]) -> None:
        self.known, self.places, self.scratch = known, dict(known), 0
        computed = reachable([write.node for write in writes], known.__contains__)
        self.nodes = [x for x in computed if x not in known and not self._is_free(x)]
        self.homes: dict[Node, Write] = {}
        own = set(self.nodes)
        for write in writes:
            if write.node in own and write.node not in self.homes and self._can_house(write):
                self.homes[write.node] = write
        self.tasks: list[Task] = [*self.nodes, *[w for w in writes if self.homes.get(w.node) is not w]]

        self.needs = {task: list(self._needs(task)) for task in self.tasks}
        self.users: dict[Node, list[tuple[Task, bool]]] = defaultdict(list)
        for task, needs in self.needs.items():
            for node, direct in needs:
                self.users[node].append((task, direct))
        self._loaded = {place: node for node, place in known.items() if node.op == "load"}
        self.stage: dict[Task, int] = {}
        self._place_late(self.tasks)
        self._move_ends_forward()
        self._place_late([task for task in self.tasks if nest(task) == SCALAR])
        self._allocate(writes)

        groups: dict[int, dict[Nest, list[Task]]] = defaultdict(lambda: defaultdict(list))
        for task in self.tasks:
            groups[self.stage[task]][nest(task)].append(task)
        self.stages = [dict(sorted(groups[stage].items())) for stage in sorted(groups, reverse=True)]

    def overwritten(self, place: Place) -> Node | None:
        """The load whose value a write to `place` may destroy."""
        return self._loaded.get(Place(OVERWRITES.get(place.base, ""), place.index))

    def _is_free(self, x: Node) -> bool:
        """Whether it is done wherever it is used."""
        return x.op in ("constant", "neg") or (x.op == "take" and bool(x.shape))

    def _can_house(self, write: Write) -> bool:
        node, place = write.node, write.place
        if write.adds or node.shape != place.index.shape:
            return False
        whole = isinstance(place.index, Strided) and place.index == contiguous(node.shape, place.index.offset)
        return nest(node)[1] != -2 or (whole and place.base not in OVERWRITES)

    def _needs(self, task: Task) -> Iterator[tuple[Node, bool]]:
        """The nodes that it reads, and whether it reads each in its own loop's order, as from a register."""
        operands = [task.node] if isinstance(task, Write) else task.operands
        through_memory = nest(task)[1] == -2 or (isinstance(task, Node) and task.op == "take")
        for x in operands:
            direct = not through_memory
            while x not in self.known and self._is_free(x) and x.operands:
                direct, x = direct and x.op == "neg", x.operands[0]
            if x.op != "constant":
                yield x, direct

    def _shares_loop(self, node: Node, user: Task, direct: bool) -> bool:
        return direct and node.op not in REDUCTIONS and nest(node) == nest(user)

    def _gap(self, node: Node, user: Task, direct: bool) -> int:
        return 0 if nest(node) == SCALAR or self._shares_loop(node, user, direct) else 1

    def _place_late(self, tasks: list[Task]) -> None:
        for task in reversed(tasks):
            uses = self.users[task] if isinstance(task, Node) else []
            gaps = [self.stage[user] + self._gap(task, user, direct) for user, direct in uses]  # type: ignore[arg-type]
            self.stage[task] = max(gaps, default=0)

    def _move_ends_forward(self) -> None:
        """A sum or a final value joins the loop that computes its operand, which then need not be stored."""
        earliest: dict[Task, float] = {}
        for task in self.tasks:
            needs = [(x, direct) for x, direct in self.needs[task] if x not in self.known]
            limit = min(
                [earliest[x] - self._gap(x, task, direct) for x, direct in needs], default=float("inf")
            )
            if nest(task) == SCALAR:
                earliest[task] = limit
                continue
            final = isinstance(task, Write) or task.op in REDUCTIONS or not self.users[task]
            if final and any(self.stage[x] == limit and self._shares_loop(x, task, d) for x, d in needs):
                write = task if isinstance(task, Write) else self.homes.get(task)
                if write is None or self._is_safe(write, task, int(limit)):
                    self.stage[task] = int(limit)
            earliest[task] = self.stage[task]

    def _is_safe(self, write: Write, task: Task, stage: int) -> bool:
        """Whether all that reads the old value is done by then. A loop loads before it stores."""
        old = self.overwritten(write.place)
        if old is None or not old.shape:
            return True
        return all(
            self.stage[user] > stage
            or (self.stage[user] == stage and nest(user) == SCALAR)
            or (self.stage[user] == stage and direct and nest(user) == nest(task))
            for user, direct in self.users[old]
        )

    def _allocate(self, writes: list[Write]) -> None:
        """Give scratch space to what outlives its loop, and reuse it."""
        late = []
        for write in writes:
            task = write.node if self.homes.get(write.node) is write else write
            if not self._is_safe(write, task, self.stage[task]):
                # It waits in scratch space, and is copied when all else is done.
                waiting = Node("load", (), None, write.place.index.shape, -1)
                late.append(Write(write.place, waiting))
                write.place = self.places[waiting] = self._new_place(waiting)
        self.places |= {node: write.place for node, write in self.homes.items() if node.shape}

        free: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for node in sorted(self.nodes, key=lambda x: -self.stage[x]):
            away = [user for user, direct in self.users[node] if not self._together(node, user, direct)]
            if node.shape and away and node not in self.places:
                spare = next((slot for slot in free[node.size] if slot[0] > self.stage[node]), None)
                if spare is None:
                    place = self._new_place(node)
                else:
                    free[node.size].remove(spare)
                    place = Place("scratch", contiguous(node.shape, spare[1]))
                self.places[node], self.homes[node] = place, Write(place, node)
                free[node.size].append((min(self.stage[user] for user in away), place.index.offset))  # type: ignore[union-attr]
        self.tasks += late
        self.stage |= dict.fromkeys(late, -1)

    def _together(self, node: Node, user: Task, direct: bool) -> bool:
        return self.stage[user] == self.stage[node] and self._shares_loop(node, user, direct)

    def _new_place(self, node: Node) -> Place:
        self.scratch += node.size
        return Place("scratch", contiguous(node.shape, self.scratch - node.size))
