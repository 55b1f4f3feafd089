"""Which elements of a function's result can depend on which elements of its argument.

The answer is read from the program, never from sample values, so it holds everywhere: a coupling that is switched off
at the start, or whose parameter is zero today, still counts. An operation that isn't understood is taken to couple
everything that enters it.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from scipy import sparse

from ...arrays import AnyArray
from ..fallback import Declined, optional
from ..interpret import Value, interpret, is_constant
from ..primitives import (
    ELEMENTWISE,
    AnyJaxpr,
    Atom,
    Equation,
    contraction,
    move,
    moved_operands,
    reduced,
    scatter_targets,
)

#: Booleans, with a row for each element of an array in flat order, and a column for each label that may reach it.
Pattern: TypeAlias = sparse.csr_array


def dependence(f: Callable[[AnyArray], AnyArray], x: AnyArray, labels: np.ndarray, *, most: int = 64) -> Pattern | None:
    """A boolean matrix whose entry (i, j) is False only if `f(x)[i]` depends on no element of `x` labelled j.

    `x` is a vector or its description. None is returned if an element depends on more than `most` labels.
    """
    closed = jax.make_jaxpr(f)(x)
    return optional("a pattern of dependence", lambda: _pattern(closed, labels, most))


def _pattern(closed: AnyJaxpr, labels: np.ndarray, most: int) -> Pattern:
    count = int(labels.max()) + 1

    def pattern(value: Value, atom: Atom) -> Pattern:
        return value if sparse.issparse(value) else Pattern((atom.aval.size, count), dtype=bool)

    def rule(eqn: Equation, operands: list[Value]) -> Sequence[Pattern | None]:
        if not any(sparse.issparse(value) and value.nnz for value in operands) or _is_zeroth_power(eqn, operands):
            return [None] * len(eqn.outvars)
        return _propagate(eqn, operands, sparse.vstack(list(map(pattern, operands, eqn.invars)), format="csr"), most)

    (out,) = interpret(closed, [_links(np.arange(labels.size), labels, (labels.size, count))], rule)
    return pattern(out, closed.jaxpr.outvars[0])


def _is_zeroth_power(eqn: Equation, operands: list[Value]) -> bool:
    if eqn.primitive.name == "pow":
        return is_constant(operands[1]) and not operands[1].any()
    return eqn.primitive.name == "integer_pow" and eqn.params["y"] == 0


def _links(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    return Pattern((np.ones(rows.size, bool), (rows.ravel(), columns.ravel())), shape=shape)


def _propagate(eqn: Equation, operands: list[Value], joined: Pattern, most: int) -> list[Pattern]:
    """The patterns of an equation's results. `joined` has a row for every element of every operand."""
    name, avals = eqn.primitive.name, [atom.aval for atom in eqn.invars]
    starts = np.cumsum([0, *(aval.size for aval in avals)])
    rows = [start + np.arange(aval.size).reshape(aval.shape) for start, aval in zip(starts, avals, strict=False)]

    def merge(groups: np.ndarray) -> Pattern:
        """Result i has the labels of all the rows `groups[i]`."""
        merged = _links(np.indices(groups.shape)[0], groups, (len(groups), joined.shape[0])) @ joined
        if np.diff(merged.indptr).max(initial=0) > most:
            raise Declined(f"an element depends on more than {most} others")
        return merged

    places = moved_operands(eqn)
    if places and all(is_constant(value) for i, value in enumerate(operands) if i not in places):
        moved = move(eqn, [rows[i] if i in places else value for i, value in enumerate(operands)])
        if moved is not None:
            return [merge(np.reshape(result, (-1, 1))) for result in moved]
    if name in ELEMENTWISE:
        return [merge(np.stack(np.broadcast_arrays(*rows), -1).reshape(-1, len(rows)))]
    if name == "reduce_sum":
        return [merge(reduced(eqn, rows[0]))]
    if name == "dot_general":
        left, right = contraction(eqn, *rows)
        batch, i, j = np.indices((*left.shape[:2], right.shape[1])).reshape(3, -1)
        left_rows, right_rows = (merge(side.reshape(-1, side.shape[-1])) for side in (left, right))
        return [left_rows[batch * left.shape[1] + i] + right_rows[batch * right.shape[1] + j]]
    if name == "scatter-add" and is_constant(operands[1]):
        targets = scatter_targets(eqn, operands[1])
        added = _links(targets[targets >= 0], rows[2].ravel()[targets >= 0], (avals[0].size, joined.shape[0]))
        return [joined[: avals[0].size] + added @ joined]
    everything = merge(np.arange(joined.shape[0])[None])
    return [everything[np.zeros(var.aval.size, int)] for var in eqn.outvars]
