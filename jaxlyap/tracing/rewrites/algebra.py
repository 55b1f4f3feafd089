"""Arithmetic on single elements that folds what is known while tracing.

Derivatives are full of zeros, ones and terms such as x/2 + x/2, and XLA may not simplify them. Here an element is a
constant, a traced scalar, or a `Multiple` of one, whose product is put off in case it can be merged with another.

A 0 times NaN or infinity is NaN, in this form of a program as in any other. So the only product with 0 that is folded
is that with an absent tangent, whose factor reaches the Jacobian by another column anyway.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from ..interpret import bind, is_constant
from ..primitives import FOLDS, agrees


@dataclasses.dataclass(frozen=True, eq=False)
class Multiple:
    """A constant times a traced real scalar."""

    factor: Any
    of: Any


class _Absent32(np.float32):
    pass


class _Absent64(np.float64):
    pass


#: The tangent of what doesn't depend on the direction at all: a 0 like any other, but known by its identity.
_ABSENT = {zero.dtype: zero for zero in (_Absent32(0), _Absent64(0))}


def seed(element: Any) -> Any:
    """An element of an argument's tangent."""
    return _ABSENT.get(element.dtype, element) if _is(element, 0) else element


def _is_absent(element: Any) -> bool:
    return isinstance(element, _Absent32 | _Absent64)


def computed(element: Any) -> Any:
    """An element as a constant or a traced scalar."""
    if _is_absent(element):
        return element.dtype.type(0)
    if isinstance(element, Multiple):
        return lax.neg(element.of) if element.factor == -1 else lax.mul(element.factor, element.of)
    return element


def apply(eqn: Any, *operands: Any) -> Any:
    """An elementwise equation, on one element of each operand."""
    name, dtype = eqn.primitive.name.removesuffix("_any"), eqn.outvars[0].aval.dtype
    if name in ("add", "mul") and all(atom.aval.dtype == dtype for atom in eqn.invars):
        return combine(name, *operands)
    folds = FOLDS | {"div": np.divide} if dtype.kind == "f" else FOLDS
    if name == "select_n" and is_constant(operands[0]):
        return operands[1 + int(operands[0])]
    if name == "sub" and _is(operands[1], 0):
        return combine("add", *operands)
    if name in ("div", "neg") and _is_absent(operands[0]):
        return operands[0]
    if name in folds and all(map(is_constant, operands)) and agrees(name, operands, dtype):
        with np.errstate(all="ignore"):
            return dtype.type(folds[name](*operands))
    if dtype.kind == "f" and all(atom.aval.dtype == dtype for atom in eqn.invars):
        if name in ("neg", "sub"):
            opposite = combine("mul", dtype.type(-1), operands[-1])
            return combine("add", operands[0], opposite) if name == "sub" else opposite
        if name == "integer_pow" and eqn.params["y"] == 1:
            return operands[0]
        if name == "div" and is_constant(operands[1]) and _is_modest(operands[1]):
            return combine("mul", 1 / operands[1], operands[0])
        if name == "div" and isinstance(operands[0], Multiple) and _is_modest(operands[0].factor):
            return Multiple(operands[0].factor, lax.div(operands[0].of, computed(operands[1])))
    return bind(eqn, list(map(computed, operands)))[0]


def total(name: str, terms: Sequence[Any]) -> Any:
    """Combine terms pairwise, which keeps the chain of dependent operations short."""
    half = len(terms) // 2
    return combine(name, total(name, terms[:half]), total(name, terms[half:])) if half else terms[0]


def combine(name: str, a: Any, b: Any) -> Any:
    """Two elements of one type under a commutative operation."""
    for known, other in ((a, b), (b, a)):
        if _is_absent(known) and (name == "mul" or (name == "add" and _is(other, 0))):
            return known
    if is_constant(a) and is_constant(b):
        with np.errstate(all="ignore"):
            return FOLDS[name](a, b)
    for known, other in ((a, b), (b, a)):
        if (name, True) in (("add", _is(known, 0)), ("mul", _is(known, 1))):
            return other
    merged = _merged(name, *((b, a) if is_constant(b) else (a, b)))
    operation = getattr(lax, f"bitwise_{name}" if name in ("and", "or") else name)
    return operation(computed(a), computed(b)) if merged is None else merged


def _merged(name: str, a: Any, b: Any) -> Any:
    """A product or a sum as one multiple, where that saves an operation now or may later. Otherwise None."""
    (first, left), (second, right) = ((e.factor, e.of) if isinstance(e, Multiple) else (1, e) for e in (a, b))
    if right.dtype.kind != "f":
        return None
    with np.errstate(all="ignore"):
        if name == "mul" and is_constant(a):
            factor = a * second
        elif name == "add" and left is right:
            factor = first + second
        elif name == "mul" and _is_modest(first) and _is_modest(second):
            factor, right = first * second, lax.mul(left, right)
        elif name == "add" and abs(first) == abs(second) and _is_modest(first):
            factor, right = first, (lax.add if first == second else lax.sub)(left, right)
        else:
            return None
        factor = right.dtype.type(factor)
    if not np.finfo(right.dtype).tiny < abs(factor) < np.inf:
        return None
    return right if factor == 1 else Multiple(factor, right)


def _is_modest(factor: Any) -> bool:
    """Whether a factor can be put off without bringing anything much nearer to overflow."""
    return bool(2**-12 <= abs(factor) <= 2**12)


def _is(value: Any, number: int) -> bool:
    return is_constant(value) and bool(value == number)
