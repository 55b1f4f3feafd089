"""A jaxpr as one straight list of operations, each computed once, and which of their results are worth storing."""

import collections
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from ..primitives import CALLS, ELEMENTWISE, moved_operands

#: A result with several uses is stored if computing it again would take this many operations.
_DEAR = 5
#: The most operations in a short block.
LONG = 120
#: XLA stores these by itself.
_STORED = {"div", "sqrt", "rsqrt", "exp", "log", "sin", "cos", "pow", "tanh"}


class Node(NamedTuple):
    """An equation, with its operands and results as numbers."""

    eqn: Any
    operands: tuple[int, ...]
    results: range


class Block:
    """A closed jaxpr with its calls inlined, and its repeated and unused equations dropped. Loops stay single nodes.

    Values are numbered, the arguments first.
    """

    def __init__(self, closed: Any) -> None:
        self.constants: dict[int, Any] = {}
        self._nodes: list[Node] = []
        self._seen: dict[Hashable, range] = {}
        self._count = len(closed.in_avals)
        self.results = self._inline(closed, range(self._count))
        needed, kept = set(self.results), []
        for node in reversed(self._nodes):
            if node.eqn.effects or needed.intersection(node.results):
                kept.append(node)
                needed.update(node.operands)
        self.nodes = kept[::-1]

    def _fresh(self, count: int) -> range:
        self._count += count
        return range(self._count - count, self._count)

    def _constant(self, value: Any, aval: Any) -> int:
        known = isinstance(value, np.ndarray | np.generic | int | float) and isinstance(aval.dtype, np.dtype)
        value = np.asarray(value, aval.dtype).view(np.ndarray) if known else value
        key = (value.dtype, value.tobytes()) if known and not value.ndim else id(value)
        if key not in self._seen:
            self._seen[key] = self._fresh(1)
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        numbers |= {var: self._constant(value, var.aval) for var, value in zip(jaxpr.constvars, consts, strict=True)}

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else numbers[atom]

        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, tuple(map(read, eqn.invars))
            if name in CALLS:
                numbers.update(zip(eqn.outvars, self._inline(eqn.params[CALLS[name]], operands), strict=True))
                continue
            key: Hashable = self._count, "unique"
            if name in ELEMENTWISE or name in ("slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate"):
                key = name, tuple(sorted(operands)) if name in ("add", "mul") else operands, repr(eqn.params)
            if name == "stop_gradient":
                self._seen[key] = range(operands[0], operands[0] + 1)
            if key not in self._seen or not eqn.outvars:
                self._seen[key] = self._fresh(len(eqn.outvars))
                self._nodes.append(Node(eqn, operands, self._seen[key]))
            numbers.update(zip(eqn.outvars, self._seen[key], strict=True))
        return list(map(read, jaxpr.outvars))

    def is_long_in_scalars(self) -> bool:
        """Whether it has so much arithmetic on scalars that LLVM can't undo what XLA's copying does to it."""
        sums = (node for node in self.nodes if node.eqn.primitive.name in ELEMENTWISE)
        return sum(not node.eqn.outvars[0].aval.ndim for node in sums) > LONG

    def worth_storing(self) -> set[int]:
        """XLA gives each stored result a loop of its own, and copies into that all the cheap arithmetic behind it."""
        uses = collections.Counter(self.results)
        for eqn, operands, _ in self.nodes:
            size = max((var.aval.size for var in eqn.outvars), default=0)
            spreads = eqn.primitive.name == "broadcast_in_dim" or eqn.primitive.name in ELEMENTWISE
            sizes = {number: atom.aval.size for number, atom in zip(operands, eqn.invars, strict=True)}
            uses.update({number: 2 if spreads and own < size else 1 for number, own in sizes.items()})
        behind: dict[int, frozenset[int]] = {}
        stored = set()
        for eqn, operands, results in self.nodes:
            name = eqn.primitive.name
            summed = name.startswith("reduce_")
            if name in _STORED or not (name in ELEMENTWISE or summed or moved_operands(eqn)):
                continue
            work = frozenset(results if name in ELEMENTWISE else ()).union(*(behind.get(n, ()) for n in operands))
            for number, var in zip(results, eqn.outvars, strict=True):
                if uses[number] > 1 and (summed or len(work) >= _DEAR) and getattr(var.aval.dtype, "kind", "") == "f":
                    stored.add(number)
                else:
                    behind[number] = work
        return stored
