"""The last pass: products that are only added become fused multiply-adds.

It is never left to a compiler, so that the backward pass replays the forward one to the last bit.
"""

from collections import Counter

from torchbidir.engines.lowering import graph
from torchbidir.engines.lowering.graph import Node


def contract(roots: list[Node], rewritten: dict[Node, Node]) -> None:
    """Add to `rewritten` the fused form of all that `roots` need. What is already there stays as it is."""
    pending = [x for x in graph.reachable(roots, rewritten.__contains__) if x not in rewritten]
    uses = Counter(roots + [operand for x in pending for operand in x.operands])
    # The products that a node is the sum of, where nothing else needs them.
    products: dict[Node, list[tuple[Node, Node]]] = {}

    def terms(x: Node, shape: tuple[int, ...]) -> list[tuple[Node, Node]] | None:
        return products.get(x) if uses[x] == 1 and x.shape == shape else None

    for x in pending:
        operands = [rewritten[operand] for operand in x.operands]
        parts = [terms(operand, x.shape) for operand in x.operands]
        if x.op == "mul":
            products[x] = [(operands[0], operands[1])]
        elif x.op == "neg" and parts[0]:
            products[x] = [(graph.neg(a), b) for a, b in parts[0]]
        elif x.op == "add" and parts[0] and parts[1]:
            products[x] = parts[0] + parts[1]

        if x.op == "add" and (parts[0] or parts[1]):
            # The shorter sum is added on to the other, product by product.
            side = min((side for side in (1, 0) if parts[side]), key=lambda side: len(parts[side] or ()))
            total = operands[1 - side]
            for a, b in parts[side] or ():
                total = graph.node("fma", a, b, total)
            rewritten[x] = total
        else:
            rewritten[x] = graph.node(x.op, *operands, detail=x.detail, shape=x.shape) if operands else x
