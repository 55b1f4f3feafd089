"""What JAX's primitives do to the elements of their operands, said in NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import Literal

from ..arrays import AnyArray
from ..contexts import eagerly

# JAX's own classes for these change between its versions, and hide an array's shape from a type checker.
#: A jaxpr, closed over its constants or not; and one of its equations.
AnyJaxpr: TypeAlias = Any
Equation: TypeAlias = Any
#: A variable or a literal in an equation; and its shape and type.
Atom: TypeAlias = Any
Aval: TypeAlias = Any

#: Primitives that only call a jaxpr, and the parameter that holds it.
CALLS = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}
#: The calls that have derivative rules of their own, which are lost if they are inlined.
WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

#: Elementwise primitives on which NumPy and XLA agree to the bit.
FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "convert_element_type": np.asarray,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}

ELEMENTWISE = FOLDS.keys() | {
    *("abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "clamp", "cos", "cosh"),
    *("div", "erf", "erfc", "exp", "exp2", "expm1", "floor", "integer_pow", "is_finite", "log", "log1p", "logistic"),
    *("one_minus_square", "pow", "round", "rsqrt", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "tan"),
    *("log2", "tanh", "xor"),
}

#: Reductions, and the operation that each repeats.
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}


def bind(eqn: Equation, operands: Sequence[AnyArray]) -> list[AnyArray]:
    """Apply an equation's primitive to other operands."""
    out = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


def kind(atom: Atom) -> str:
    """NumPy's letter for the type of an atom's numbers; empty if it has none, as a random key or a token hasn't."""
    dtype = getattr(atom.aval, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else ""


def agrees(name: str, operands: Sequence[np.ndarray], dtype: np.dtype) -> bool:
    """False for the few constants on which NumPy's result isn't XLA's: integers that have no right value."""
    if dtype.kind not in "iu":
        return True
    if name == "convert_element_type" and operands[0].dtype.kind == "f":
        return bool(((operands[0] >= np.iinfo(dtype).min) & (operands[0] < np.iinfo(dtype).max)).all())
    return name != "rem" or bool(np.all(operands[1]))


def _broadcast(x: np.ndarray, *_: Any, shape: Sequence[int], broadcast_dimensions: Sequence[int], **__: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> Any:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + (between + 1) * np.arange(x.shape[axis])
        size = low + high + x.shape[axis] + between * max(x.shape[axis] - 1, 0)
        inside = (places >= 0) & (places < size)
        rows = np.moveaxis(x, axis, 0)
        padded = np.broadcast_to(fill, (size, *rows.shape[1:])).copy()
        padded[places[inside]] = rows[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


#: Primitives that only rearrange elements, in a way that is fixed.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "seed": lambda x: x,
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [x.take([i], axis).squeeze(axis) for i in range(x.shape[axis])],
}

#: Primitives that move elements as their index operands say, and the places of their other operands.
_INDEXED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}


def moved_operands(eqn: Equation) -> Sequence[int]:
    """The places of the operands whose elements an equation only rearranges; empty if it computes."""
    if eqn.params.get("update_jaxpr") is not None:
        return ()
    return range(len(eqn.invars)) if eqn.primitive.name in MOVES else _INDEXED.get(eqn.primitive.name, ())


def move(eqn: Equation, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Rearrange NumPy arrays of any type as `eqn` would. None if it isn't a known rearrangement."""
    name = eqn.primitive.name
    if name in MOVES:
        out = MOVES[name](*map(np.asarray, operands), **eqn.params)
        return list(out) if eqn.primitive.multiple_results else [out]
    places = moved_operands(eqn)
    if not places or any(np.asarray(x).dtype == object for i, x in enumerate(operands) if i not in places):
        return None
    # JAX itself is asked where each element goes, by moving the elements' numbers.
    numbered, start = list(operands), 0
    for i in places:
        numbered[i] = start + np.arange(operands[i].size, dtype=np.int32).reshape(operands[i].shape)
        start += operands[i].size
    params = {**eqn.params, "fill_value": -1} if name == "gather" else eqn.params
    with eagerly(tracers=False):
        sources = np.asarray(eqn.primitive.bind(*numbered, **params))
    if (sources < 0).any():
        return None
    return [np.concatenate([np.ravel(operands[i]) for i in places])[sources.ravel()].reshape(sources.shape)]


def scatter_targets(eqn: Equation, indices: np.ndarray) -> np.ndarray:
    """For a scatter-add, the flat place in the operand that each update is added to, or -1 if it is dropped."""
    operand, _, updates = (atom.aval for atom in eqn.invars)
    options = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    with eagerly(tracers=False):
        zeros = jax.numpy.zeros(operand.shape)
        _, pull = jax.vjp(lambda u: jax.lax.scatter_add(zeros, indices, u, **options), jax.numpy.zeros(updates.shape))
        (places,) = pull(np.arange(1, operand.size + 1, dtype=zeros.dtype).reshape(operand.shape))
    return np.asarray(places, int).ravel() - 1


def contraction(eqn: Equation, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `dot_general`'s operands, each arranged as (batch, free, summed)."""

    def arrange(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return x.transpose(*batch, *free, *summed).reshape(sizes) if x.ndim else x.reshape(sizes)

    summed, batch = eqn.params["dimension_numbers"]
    return arrange(left, summed[0], batch[0]), arrange(right, summed[1], batch[1])


def multiplications(eqn: Equation) -> int:
    """How many a `dot_general` takes."""
    (summed, _), _ = eqn.params["dimension_numbers"]
    return eqn.outvars[0].aval.size * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)


def as_sums(eqn: Equation, left: AnyArray, right: AnyArray) -> AnyArray:
    """A `dot_general`, as multiplications and sums."""
    left, right = contraction(eqn, left, right)
    out = eqn.outvars[0].aval
    return (left[:, :, None] * right[:, None]).sum(-1, out.dtype).reshape(out.shape)


def fixed_exponent(eqn: Equation) -> float | None:
    """The power to which an equation raises its first operand, if it does and that is written as a number."""
    name = eqn.primitive.name
    if name == "pow" and isinstance(eqn.invars[1], Literal) and np.isrealobj(eqn.invars[1].val):
        return None if np.ndim(eqn.invars[1].val) else float(eqn.invars[1].val)
    return eqn.params["y"] if name == "integer_pow" else {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(name)


def reduced(eqn: Equation, x: np.ndarray) -> np.ndarray:
    """A reduction's operand, with one row for each element of its result."""
    axes = eqn.params["axes"]
    terms = math.prod(x.shape[axis] for axis in axes)
    return np.moveaxis(x, axes, range(-len(axes), 0)).reshape(eqn.outvars[0].aval.size, terms)


def while_parts(eqn: Equation) -> tuple[AnyJaxpr, AnyJaxpr, int, int]:
    """A `while`'s test and body, and where the body's constants and the carry begin among the operands."""
    params = eqn.params
    i = params["cond_nconsts"]
    return params["cond_jaxpr"], params["body_jaxpr"], i, i + params["body_nconsts"]


def scan_parts(eqn: Equation) -> tuple[AnyJaxpr, int, int]:
    """A `scan`'s body, and where the carry and the rows begin among the operands."""
    body = eqn.params["jaxpr"]
    j = sum(atom.aval.ndim == inner.ndim for atom, inner in zip(eqn.invars, body.in_avals, strict=True))
    carried = sum(var.aval.ndim == inner.ndim for var, inner in zip(eqn.outvars, body.out_avals, strict=True))
    return body, j - carried, j
