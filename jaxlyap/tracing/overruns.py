"""Find whether a result rests on an element read from outside its array, at an index that is computed.

A read whose value is then discarded, as in `where(i < len(data), data[i], 0)`, doesn't count.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .interpret import bind, interpret, is_constant
from .primitives import ELEMENTWISE, moved_operands, scan_parts


class _Value(NamedTuple):
    """An array, or None if it is unknown; and for each element, the length of an axis overrun for it, or else 0."""

    known: Any
    overran: Any = None


def overrun(f: Callable[..., Any], known: Any, unknown: Any) -> Any:
    """The length of an axis that `f(known, unknown)` overruns, or 0. None if no index follows from `known` alone.

    Of `unknown`, only the shapes and types are used.
    """
    closed = jax.make_jaxpr(f)(known, unknown)
    given = [*map(_Value, jax.tree.leaves(known)), *[_Value(None)] * len(jax.tree.leaves(unknown))]
    return _worst(_walk(closed, given))


def _walk(closed: Any, given: Sequence[_Value]) -> list[_Value]:
    plain = [value.known if is_constant(value.known) and value.overran is None else value for value in given]
    return list(map(_as_value, interpret(closed, plain, _rule)))


def _as_value(value: Any) -> _Value:
    return value if isinstance(value, _Value) else _Value(value)


def _worst(values: Sequence[_Value]) -> Any:
    lengths = [jnp.max(value.overran, initial=0) for value in values if value.overran is not None]
    return functools.reduce(jnp.maximum, lengths) if lengths else None


def _rule(eqn: Any, operands: list[Any]) -> list[_Value]:
    values, name = list(map(_as_value, operands)), eqn.primitive.name
    arrays = [value.known for value in values]
    pure = not eqn.effects and "callback" not in name
    results = bind(eqn, arrays) if pure and all(a is not None for a in arrays) else [None] * len(eqn.outvars)
    marks = _marks(eqn, values)
    if (own := _own(eqn, values)) is not None:
        marks = [own if mark is None else jnp.maximum(mark, own) for mark in marks]
    shaped = [m if m is None else jnp.broadcast_to(m, v.aval.shape) for m, v in zip(marks, eqn.outvars, strict=True)]
    return list(map(_Value, results, shaped))


def _own(eqn: Any, values: list[_Value]) -> Any:
    """What an equation overruns itself."""
    name, params, indices = eqn.primitive.name, eqn.params, [value.known for value in values[1:]]
    if name == "scan":
        return _in_scan(eqn, values)
    if name == "cond":
        lengths = [_worst(_walk(branch, values[1:])) for branch in params["branches"]]
        if all(length is None for length in lengths):
            return None
        each = jnp.stack([_zero(()) if length is None else length for length in lengths])
        return each.max() if values[0].known is None else each[values[0].known]
    if name not in ("dynamic_slice", "gather") or any(i is None for i in indices) or all(map(is_constant, indices)):
        return None
    shape = eqn.invars[0].aval.shape
    if name == "dynamic_slice":
        axes = zip(indices, params["slice_sizes"], shape, strict=True)
        return functools.reduce(jnp.maximum, (jnp.where((i < 0) | (i > n - size), n, _zero(())) for i, size, n in axes))
    if params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return None  # the user chose what happens outside
    length = max(shape[axis] for axis in params["dimension_numbers"].start_index_map)
    strict = eqn.replace(params=params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": length})
    return bind(strict, [_zero(shape), *indices])[0]


def _in_scan(eqn: Any, values: list[_Value]) -> Any:
    """What any turn of a scan overruns. Of its carry, only what follows from known values alone is kept."""
    body, i, j = scan_parts(eqn)
    carried = j - i
    fixed, carry, rows = (
        values[:i],
        *([v.known for v in part] for part in (values[i:j], values[j:])),
    )

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results = _walk(body, [*fixed, *map(_Value, (*carry, *row))])
        return [None if c is None else r.known for c, r in zip(carry, results, strict=False)], _worst(results)

    row = [r if r is None else jax.ShapeDtypeStruct(r.shape[1:], r.dtype) for r in rows]
    for _ in range(carried + 1):
        after, found = jax.eval_shape(lambda *given: turn(*given), carry, row)
        if all((c is None) == (a is None) for c, a in zip(carry, after, strict=True)):
            break
        carry = [None if a is None else c for c, a in zip(carry, after, strict=True)]
    options = {name: eqn.params[name] for name in ("length", "reverse")}
    return None if found is None else lax.scan(turn, carry, rows, **options)[1].max(initial=0)


def _marks(eqn: Any, values: list[_Value]) -> list[Any]:
    """What an equation's results inherit from its operands."""
    name, places = eqn.primitive.name, moved_operands(eqn)
    if all(value.overran is None for value in values):
        return [None] * len(eqn.outvars)
    marks = [_zero(a.aval.shape) if v.overran is None else v.overran for v, a in zip(values, eqn.invars, strict=True)]
    if name == "cond":
        return [_worst(values[:1])] * len(eqn.outvars)  # `_own` follows the others through the branch that is taken
    if name == "select_n" and values[0].known is not None:
        return [jnp.maximum(marks[0], lax.select_n(values[0].known, *marks[1:]))]
    if name == "mul":
        pairs = zip(marks, values[::-1], marks[::-1], strict=True)
        marks = [m if by.known is None else jnp.where((by.known == 0) & (its == 0), 0, m) for m, by, its in pairs]
    if name in ELEMENTWISE:
        return [functools.reduce(jnp.maximum, marks)]
    if len(places) == len(values):
        return bind(eqn, marks)
    return [_worst(values)] * len(eqn.outvars)


def _zero(shape: Sequence[int]) -> Any:
    return jnp.zeros(shape, "int32")
