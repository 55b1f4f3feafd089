"""Evaluate a jaxpr in NumPy, one equation after another. It shares nothing with the compiler, and compiles nothing."""

import functools
import operator

import numpy as np
from jax.extend.core import Literal
from jax.lax import GatherScatterMode


def evaluate(closed, arguments):
    """The results of one member, and the largest real number on the way to them."""
    largest = [0.0]

    def call(closed, given):
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, given, strict=True))
        values.update(zip(jaxpr.constvars, map(np.asarray, getattr(closed, "consts", ())), strict=True))

        def read(atom):
            return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, [read(atom) for atom in eqn.invars]
            if name in _NESTING:
                results = _NESTING[name](call, eqn, operands)
            else:
                results = (
                    _ELEMENTWISE[name](*operands) if name in _ELEMENTWISE else _OTHERS[name](*operands, **eqn.params)
                )
                results = results if eqn.primitive.multiple_results else [results]
            for var, result in zip(eqn.outvars, results, strict=True):
                values[var] = result = np.asarray(result).astype(var.aval.dtype, copy=False)
                assert result.shape == var.aval.shape, name
                if name in ("add", "add_any", "mul", "dot_general") and result.dtype.kind == "f":
                    largest[0] = max(largest[0], np.abs(result).max(initial=0))
        return [read(atom) for atom in jaxpr.outvars]

    with np.errstate(all="ignore"):
        return call(closed, [np.asarray(x) for x in arguments]), largest[0]


def _while(call, eqn, operands):
    i = eqn.params["cond_nconsts"]
    j = i + eqn.params["body_nconsts"]
    carry = operands[j:]
    while call(eqn.params["cond_jaxpr"], operands[:i] + carry)[0]:
        carry = call(eqn.params["body_jaxpr"], operands[i:j] + carry)
    return carry


def _scan(call, eqn, operands):
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    whole = sum(x.shape == aval.shape for x, aval in zip(operands, body.in_avals, strict=True))
    stacks = [var.aval for var, aval in zip(eqn.outvars, body.out_avals, strict=True) if var.aval.shape != aval.shape]
    stacks, carried = [np.zeros(aval.shape, aval.dtype) for aval in stacks], len(eqn.outvars) - len(stacks)
    fixed, carry = operands[: whole - carried], operands[whole - carried : whole]
    for row in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        results = call(body, fixed + carry + [table[row] for table in operands[whole:]])
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[row] = result
    return carry + stacks


def _cond(call, eqn, operands):
    branches = eqn.params["branches"]
    return call(branches[np.clip(operands[0], 0, len(branches) - 1)], operands[1:])


def _window(shape, starts, sizes):
    corner = [min(max(int(start), 0), n - size) for start, n, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(corner, sizes, strict=True))


def _update_slice(x, update, *starts):
    x = x.copy()
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _places(operand, indices, shape, numbers):
    """The clamped place of each element of a gather's result or a scatter's updates, and whether it was inside."""
    window_axes, dropped, indexed, batching, _ = numbers
    assert not batching
    grid = np.indices(shape)
    starts = indices[tuple(grid[axis] for axis in range(len(shape)) if axis not in window_axes)]
    spanned = dict(zip((axis for axis in range(operand.ndim) if axis not in dropped), window_axes, strict=True))
    places, inside = [], np.ones(shape, bool)
    for axis, n in enumerate(operand.shape):
        start = starts[..., indexed.index(axis)] if axis in indexed else np.zeros(shape, int)
        clamped = np.clip(start, 0, n - (shape[spanned[axis]] if axis in spanned else 1))
        inside &= clamped == start
        places.append(np.broadcast_to(clamped + (grid[spanned[axis]] if axis in spanned else 0), shape))
    return places, inside


def _gather(x, indices, *, dimension_numbers, slice_sizes, mode, fill_value, **_):
    shape = list(indices.shape[:-1])
    sizes = [size for axis, size in enumerate(slice_sizes) if axis not in dimension_numbers.collapsed_slice_dims]
    for axis, size in zip(dimension_numbers.offset_dims, sizes, strict=True):
        shape.insert(axis, size)
    places, inside = _places(x, indices, shape, dimension_numbers)
    return np.where(inside, x[*places], fill_value) if mode == GatherScatterMode.FILL_OR_DROP else x[*places]


def _scatter(combine, x, indices, updates, *, dimension_numbers, mode, **_):
    places, inside = _places(x, indices, updates.shape, dimension_numbers)
    inside, x = inside | (mode == GatherScatterMode.CLIP), x.copy()
    combine(x, tuple(place[inside] for place in places), updates[inside])
    return x


def _pad(x, fill, *, padding_config):
    spread = [n + between * max(n - 1, 0) for n, (_, _, between) in zip(x.shape, padding_config, strict=True)]
    wide = np.full(spread, fill)
    wide[tuple(slice(None, None, between + 1) for _, _, between in padding_config)] = x
    wide = np.pad(wide, [(max(low, 0), max(high, 0)) for low, high, _ in padding_config], constant_values=fill)
    cuts = zip(wide.shape, padding_config, strict=True)
    return wide[tuple(slice(max(-low, 0), n - max(-high, 0)) for n, (low, high, _) in cuts)]


def _broadcast(x, *, shape, broadcast_dimensions, **_):
    return np.broadcast_to(np.expand_dims(x, [a for a in range(len(shape)) if a not in broadcast_dimensions]), shape)


def _dot(a, b, *, dimension_numbers, **_):
    summed, batch = dimension_numbers
    assert not batch[0]
    return np.tensordot(a, b, summed)


def _running(ufunc, x, *, axis, reverse):
    return np.flip(ufunc.accumulate(np.flip(x, axis), axis), axis) if reverse else ufunc.accumulate(x, axis)


_NESTING = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "jit": lambda call, eqn, operands: call(eqn.params["jaxpr"], operands),
    "closed_call": lambda call, eqn, operands: call(eqn.params["call_jaxpr"], operands),
}
_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("add", "abs", "floor", "sign")},
    **{name: getattr(operator, name) for name in ("sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")},
    "add_any": np.add,
    "and": np.bitwise_and,
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_OTHERS = {
    "argmax": lambda x, axes, **_: x.argmax(axes[0]),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "cumsum": functools.partial(_running, np.add),
    "dot_general": _dot,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x.shape, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "empty2": lambda **_: 0,
    "gather": _gather,
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "pad": _pad,
    "reduce_max": lambda x, axes, **_: x.max(axes),
    "reduce_or": lambda x, axes, **_: x.any(axes),
    "reduce_sum": lambda x, axes, **_: x.sum(axes),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "scatter": functools.partial(_scatter, np.ndarray.__setitem__),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
