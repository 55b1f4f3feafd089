"""Decide which operations on arrays share a sweep over their elements, and which results are stored."""

import collections
import dataclasses
from collections.abc import Iterable

from ..ir.analysis import inputs
from ..ir.graph import Node, Region, walk

#: These make an array in some other way than element by element.
_WHOLE = {"pack", "put", "window", "paste", "product"}


@dataclasses.dataclass(eq=False)
class Sweep:
    """Arrays of one length that are computed together, a few elements at a time. Only some are `stored`."""

    nodes: list[Node]
    stored: list[Node]
    #: The views that it reads from their sources: its inlined arguments, and then those among its nodes.
    views: list[Node]

    def read_anywhere(self) -> set[Node]:
        """The arrays of which it reads other elements than the ones that it is computing."""
        return {source for node in (*self.nodes, *self.views) for source in _read_anywhere(node)}


Step = Node | Sweep


def _is_swept(node: Node) -> bool:
    return bool(node.length) and node.op not in _WHOLE


def _read_anywhere(node: Node) -> Iterable[Node]:
    """The inputs of which a node may read any element, so that they must be complete before it begins."""
    if not _is_swept(node) or node.op == "view":
        return inputs(node)
    return node.args[:1] if node.op == "take" else ()


class Schedule:
    """The steps of each region. A view that isn't stored is no step: each sweep that needs it reads its sources."""

    def __init__(self, root: Region, results: Iterable[Node]) -> None:
        self._users: dict[Node, list[Node]] = collections.defaultdict(list)
        #: The arrays that must be in memory, however the sweeps fall.
        self._kept = set(results)
        for node in walk(root):
            self._kept.update(_read_anywhere(node))
            for arg in (arg for arg in inputs(node) if arg.length):
                self._users[arg].append(node)
                if arg.region is not node.region:
                    self._kept.add(arg)
        self._reads: dict[Step, set[Node]] = {}
        self._steps: dict[Region, list[Step]] = {}

    def _is_inlined(self, node: Node) -> bool:
        return node.op == "view" and node not in self._kept

    def steps(self, region: Region) -> list[Step]:
        """Sweeps are put off until something needs one, so that as much as possible is known of what can share them."""
        if region not in self._steps:
            steps: list[Step] = []
            waiting: dict[Node, None] = {}
            for node in region.nodes:
                if _is_swept(node):
                    waiting[node] = None
                    continue
                if waiting and not self.reads(node).isdisjoint(waiting):
                    steps += self._sweeps(waiting)
                steps.append(node)
            self._steps[region] = steps + self._sweeps(waiting)
        return self._steps[region]

    def _sweeps(self, waiting: dict[Node, None]) -> list[Sweep]:
        """Take the kept arrays out of `waiting`, with all that goes into them."""
        stages: dict[Node, int] = {}
        for node in waiting:
            complete = set(_read_anywhere(node))
            stages[node] = max((stages[arg] + (arg in complete) for arg in node.args if arg in stages), default=0)
        for node in [node for node in waiting if self._is_inlined(node)]:
            del waiting[node]
        sweeps = []
        for stage, length in sorted({(stages[node], node.length) for node in waiting if node in self._kept}):
            ready = [node for node in waiting if node.length == length and stages[node] <= stage]
            nodes = self._together(ready)
            for node in nodes:
                del waiting[node]
            inside = set(nodes)
            stored = [node for node in nodes if node in self._kept or not inside.issuperset(self._users[node])]
            views = [arg for node in nodes for arg in node.args if self._is_inlined(arg)]
            views += [node for node in nodes if node.op == "view"]
            sweeps.append(Sweep(nodes, stored, list(dict.fromkeys(views))))
        return sweeps

    def _together(self, ready: list[Node]) -> list[Node]:
        """The kept arrays, and those that share work with them. The others lose nothing by a later sweep."""
        chosen: set[Node] = set()
        candidates = set(ready)

        def choose(node: Node) -> None:
            wanted = [node]
            while wanted:
                node = wanted.pop()
                if node in candidates and node not in chosen:
                    chosen.add(node)
                    wanted += node.args

        for node in ready:
            if node in self._kept:
                choose(node)
        for node in ready:
            if any(arg in chosen and arg not in self._kept for arg in node.args):
                choose(node)
        return [node for node in ready if node in chosen]

    def reads(self, step: Step) -> set[Node]:
        """The arrays in memory that a step reads."""
        if step not in self._reads:
            if isinstance(step, Sweep):
                args = {arg for node in step.nodes for arg in node.args if arg.length} - set(step.nodes)
                found = {source for arg in args for source in (arg.args if self._is_inlined(arg) else [arg])}
            else:
                found = {arg for arg in inputs(step) if arg.length and arg.region.depth <= step.region.depth}
                found |= self.reads_within(step) if step.op == "loop" else set()
            self._reads[step] = found
        return self._reads[step]

    def reads_within(self, node: Node) -> set[Node]:
        """The arrays from outside a loop that its turns read."""
        loop = node.detail
        found = {carry.following for carry in loop.carries if carry.following.length}
        for step in self.steps(loop.before) + self.steps(loop.body):
            found |= self.reads(step)
        return {array for array in found if array.region.depth <= node.region.depth}
