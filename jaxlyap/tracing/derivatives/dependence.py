"""Which elements of a function's result can depend on which elements of its argument.

The answer is read from the program, never from sample values, so it holds everywhere: a coupling that is switched off
at the start, or whose parameter is zero today, still counts. An operation that isn't understood is taken to couple
everything that enters it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from ..fallback import attempt
from ..interpret import interpret, is_constant
from ..primitives import ELEMENTWISE, contraction, move, moved_operands, reduced, scatter_targets


class _Sources(NamedTuple):
    """For each element of an array, in flat order, the labels that reach it."""

    matrix: sparse.csr_array


class _TooDenseError(Exception):
    pass


def dependence(f: Callable[[Any], Any], x: Any, labels: np.ndarray, *, most: int = 64) -> sparse.csr_array | None:
    """A boolean matrix whose entry (i, j) is False only if `f(x)[i]` depends on no element of `x` labelled j.

    `x` is a vector or its description. None is returned if an element depends on more than `most` labels, or
    if the program can't be read.
    """
    closed = jax.make_jaxpr(f)(x)
    return attempt("a pattern of dependence", lambda: _pattern(closed, labels, most), lambda: None)


def _pattern(closed: Any, labels: np.ndarray, most: int) -> sparse.csr_array | None:
    count = int(labels.max()) + 1

    def sources(value: Any, size: int) -> sparse.csr_array:
        return value.matrix if isinstance(value, _Sources) else sparse.csr_array((size, count), dtype=bool)

    def rule(eqn: Any, operands: list[Any]) -> list[_Sources]:
        matrices = [sources(value, atom.aval.size) for value, atom in zip(operands, eqn.invars, strict=True)]
        if not any(matrix.nnz for matrix in matrices) or _is_zeroth_power(eqn, operands):
            return [_Sources(sources(None, var.aval.size)) for var in eqn.outvars]
        results = _propagate(eqn, operands, sparse.vstack(matrices, format="csr"), most)
        return [_Sources(matrix) for matrix in results]

    try:
        (out,) = interpret(closed, [_Sources(_links(np.arange(labels.size), labels, (labels.size, count)))], rule)
    except _TooDenseError:
        return None
    return sources(out, closed.out_avals[0].size)


def _is_zeroth_power(eqn: Any, operands: list[Any]) -> bool:
    if eqn.primitive.name == "pow":
        return is_constant(operands[1]) and not operands[1].any()
    return eqn.primitive.name == "integer_pow" and eqn.params["y"] == 0


def _links(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(rows.size, bool), (rows.ravel(), columns.ravel())), shape=shape)


def _propagate(eqn: Any, operands: list[Any], joined: sparse.csr_array, most: int) -> Sequence[sparse.csr_array]:
    """The sources of an equation's results. `joined` has a row for every element of every operand."""
    name, avals = eqn.primitive.name, [atom.aval for atom in eqn.invars]
    starts = np.cumsum([0, *(aval.size for aval in avals)])
    rows = [start + np.arange(aval.size).reshape(aval.shape) for start, aval in zip(starts, avals, strict=False)]

    def merge(groups: np.ndarray) -> sparse.csr_array:
        """Result i has the sources of all the rows `groups[i]`."""
        merged = _links(np.indices(groups.shape)[0], groups, (len(groups), joined.shape[0])) @ joined
        if np.diff(merged.indptr).max(initial=0) > most:
            raise _TooDenseError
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
