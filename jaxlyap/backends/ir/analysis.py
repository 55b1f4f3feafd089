"""Passes over a finished graph: drop what nothing reads, fuse products into sums, and find what differs by lane."""

import collections
from collections.abc import Iterable, Iterator

from .algebra import as_multiple
from .graph import Carry, Loop, Node, Region, walk


def inputs(node: Node) -> Iterator[Node]:
    """All that a node reads. A loop reads its tests and both ends of what it carries."""
    if node.op != "loop":
        yield from node.args
        return
    loop = node.detail
    yield from (loop.enters, loop.again)
    for carry in loop.carries:
        yield from (carry.start, carry.following)


def prune(root: Region, results: Iterable[Node]) -> set[Node]:
    """Keep only what the results need, in the loops' carries too. Returns that."""
    live: set[Node] = set()
    carried: set[Carry] = set()
    waiting = list(results)
    while waiting:
        node = waiting.pop()
        if node in live:
            continue
        live.add(node)
        waiting += node.args
        if node.op == "loop":
            waiting += (node.detail.enters, node.detail.again)
        elif node.op in ("carried", "result"):
            carry = node.args[0].detail.carries[node.detail]
            carry.is_read |= node.op == "result"
            carried.add(carry)
            waiting += (carry.start, carry.following)

    def keep(region: Region) -> None:
        region.nodes = [node for node in region.nodes if node in live]
        for loop in (node.detail for node in region.nodes if node.op == "loop"):
            loop.carries = [carry for carry in loop.carries if carry in carried]
            keep(loop.before)
            keep(loop.body)

    keep(root)
    return live


def contract(root: Region, results: Iterable[Node]) -> None:
    """Make a sum one `fma` with a product that nothing else reads. Its `detail` says whether that is subtracted.

    This is decided here and not by LLVM, so that a lane's rounding depends on the program alone.
    """
    nodes = list(walk(root))
    uses = collections.Counter(arg for node in nodes for arg in inputs(node))
    uses.update(results)
    absorbed = set()

    def is_own_product(term: Node, node: Node) -> bool:
        return term.op == "mul" and uses[term] == 1 and term.region is node.region and term.length == node.length

    for node in (node for node in nodes if node.op == "add" and node.dtype.kind == "f"):
        # The later term is likely to be ready last, so it goes through one operation and not two.
        for term, other in (node.args[::-1], node.args):
            if not is_own_product(term, node):
                continue
            factor, inner = as_multiple(term)
            if factor == -1 and not is_own_product(inner, node):
                continue
            product = inner if factor == -1 else term
            node.op, node.args, node.detail = "fma", (*product.args, other), factor == -1
            absorbed |= {term, product}
            break
    for region in {node.region for node in absorbed}:
        region.nodes = [node for node in region.nodes if node not in absorbed]


def wide_nodes(root: Region, arguments: Iterable[Node]) -> set[Node]:
    """The nodes whose lanes may differ, if these arguments' do. Among them are the loops that lanes leave apart."""
    wide, nodes, count = set(arguments), list(walk(root)), -1
    while count < len(wide):
        count = len(wide)
        for node in nodes:
            if node.op == "loop":
                wide.update(_wide_in_loop(node, node.detail, wide))
            elif node.op == "lanes" or (node.op != "lane" and not wide.isdisjoint(node.args)):
                wide.add(node)
    return wide


def _wide_in_loop(node: Node, loop: Loop, wide: set[Node]) -> list[Node]:
    apart = loop.enters in wide or loop.again in wide
    found = [node] if apart else []
    for carry in loop.carries:
        # A counter that nothing reads afterwards is the same in all the lanes that are still running.
        if carry.start in wide or carry.following in wide or (apart and carry.is_read):
            found += [carry.current, carry.result]
    return found
