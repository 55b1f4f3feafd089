"""Write a program's complex operations on pairs of real arrays.

XLA can't put complex numbers in one kernel or in the SIMD lanes, and JAX differentiates |z|² by way of |z|, which gives
it no curvature at 0. An operation with no rule here, such as an FFT or a loop, gets complex arrays and runs as written.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ..fallback import attempt
from ..interpret import bind, equations
from ..primitives import moved_operands
from . import complex_numbers as arithmetic
from .complex_numbers import Pair


@dataclasses.dataclass(eq=False)
class _Complex:
    """A complex array as it was given, whole or in parts. The other form is made when it is asked for."""

    given: Any

    @functools.cached_property
    def pair(self) -> Pair:
        value = self.given
        return value if isinstance(value, Pair) else Pair(value.real, value.imag)

    @functools.cached_property
    def whole(self) -> Any:
        return lax.complex(*self.given.filled()) if isinstance(self.given, Pair) else self.given


@dataclasses.dataclass(eq=False)
class _Modulus:
    """|z|, times or over some real numbers, whose root is taken only if something other than an even power needs it."""

    of: _Complex
    scalings: tuple[Callable[[Any], Any], ...] = ()

    def scaled(self, value: Any) -> Any:
        return functools.reduce(lambda value, scaling: scaling(value), self.scalings, value)

    def times(self, other: "_Modulus") -> Any:
        """The product with another multiple of the same |z|."""
        return functools.reduce(jnp.add, (self.scaled(x) * other.scaled(x) for x in self.of.pair if x is not None))

    @functools.cached_property
    def whole(self) -> Any:
        return self.scaled(arithmetic.modulus(*self.of.pair.filled()))


def in_real_pairs(closed: Any) -> Any:
    """A closed jaxpr with the same values, in which as little as possible is complex."""
    if not any(_is_complex(atom) for eqn in equations(closed.jaxpr) for atom in (*eqn.invars, *eqn.outvars)):
        return closed

    def rewritten(*arguments: Any) -> list[Any]:
        return list(map(_whole, _run(closed, list(map(_entered, arguments, closed.jaxpr.invars)))))

    return attempt("real pairs", lambda: jax.make_jaxpr(rewritten)(*closed.in_avals), lambda: closed)


def _is_complex(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "") == "c"


def _entered(value: Any, atom: Any) -> Any:
    """A constant is taken apart now, so that the program holds real numbers."""
    if not _is_complex(atom):
        return value
    if isinstance(value, jax.core.Tracer):
        return _Complex(value)
    value = np.asarray(value, atom.aval.dtype).view(np.ndarray)
    real, imag = np.array(value.real), np.array(value.imag)
    if isinstance(atom, Literal) and not value.ndim and not (real and imag):
        return _Complex(Pair(None, imag) if imag else Pair(real, None))
    return _Complex(Pair(real, imag))


def _whole(value: Any) -> Any:
    return value.whole if isinstance(value, _Complex | _Modulus) else value


def _run(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, map(_entered, closed.consts, jaxpr.constvars), strict=True))

    def read(atom: Any) -> Any:
        return _entered(atom.val, atom) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        results = _run(eqn.params["jaxpr"], operands) if eqn.primitive.name == "jit" else _rewritten(eqn, operands)
        if results is None:
            results = list(map(_entered_whole, bind(eqn, list(map(_whole, operands))), eqn.outvars))
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _entered_whole(value: Any, atom: Any) -> Any:
    return _Complex(value) if _is_complex(atom) else value


def _rewritten(eqn: Any, operands: list[Any]) -> list[Any] | None:
    """An equation's results, or None if it is left as written."""
    name = eqn.primitive.name
    if any(isinstance(value, _Modulus) for value in operands) and (results := _of_modulus(eqn, operands)):
        return results
    if not any(map(_is_complex, (*eqn.invars, *eqn.outvars))):
        return None
    if name == "abs":
        return [_Modulus(operands[0])]
    if places := _linear_operands(eqn):
        return _by_parts(eqn, operands, places)
    if name not in _RULES:
        return None
    result = _RULES[name](eqn, *(v.pair if isinstance(v, _Complex) else _whole(v) for v in operands))
    return None if result is None else [_Complex(result) if isinstance(result, Pair) else result]


def _of_modulus(eqn: Any, operands: list[Any]) -> list[Any] | None:
    name, places = eqn.primitive.name, _linear_operands(eqn) if moved_operands(eqn) else ()
    if places and all(isinstance(operands[i], _Modulus) and not operands[i].scalings for i in places):
        inner = [value.of if i in places else value for i, value in enumerate(operands)]
        return list(map(_Modulus, _by_parts(eqn, inner, places)))
    if any(atom.aval.dtype != eqn.outvars[0].aval.dtype for atom in eqn.invars[: 1 if name == "pow" else None]):
        return None
    size, *others = operands[::-1] if name == "mul" and isinstance(operands[-1], _Modulus) else operands
    if not isinstance(size, _Modulus):
        return None
    if name == "convert_element_type":
        return [size]
    if name == "mul" and isinstance(other := others[0], _Modulus) and other.of is size.of:
        return [size.times(other)]
    if name in ("mul", "div") and not isinstance(others[0], _Modulus):
        return [_Modulus(size.of, (*size.scalings, lambda value: bind(eqn, [value, others[0]])[0]))]
    exponent = eqn.params["y"] if name == "integer_pow" else 2 if name == "square" else 1
    if name == "pow" and isinstance(eqn.invars[1], Literal) and not np.ndim(eqn.invars[1].val):
        exponent = float(eqn.invars[1].val)
    return None if exponent % 2 else [lax.integer_pow(size.times(size), int(exponent) // 2)]


def _linear_operands(eqn: Any) -> Sequence[int]:
    """The operands of an equation that treats real and imaginary parts alike, and keeps them apart."""
    name = eqn.primitive.name
    if name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return (0,) if eqn.params["fill_value"] is None or np.isnan(eqn.params["fill_value"]) else ()
    if name in ("reduce_sum", "cumsum", "stop_gradient"):
        return (0,)
    return {"select_n": range(1, len(eqn.invars)), "scatter-add": (0, 2)}.get(name) or moved_operands(eqn)


def _by_parts(eqn: Any, operands: list[Any], places: Sequence[int]) -> list[_Complex]:
    def part(which: int) -> list[Any]:
        if all(operands[i].pair[which] is None for i in places):
            return [None] * len(eqn.outvars)
        given = [v.pair.filled()[which] if i in places else _whole(v) for i, v in enumerate(operands)]
        if eqn.primitive.name == "scatter-add":  # its parameters hold a program that adds complex numbers
            options = {key: eqn.params[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
            return [lax.scatter_add(given[0], given[1], given[2], eqn.params["dimension_numbers"], **options)]
        filled = eqn.params.get("fill_value") is not None
        return bind(eqn.replace(params={**eqn.params, "fill_value": np.nan}) if filled else eqn, given)

    return [_Complex(Pair(*parts)) for parts in zip(part(0), part(1), strict=True)]


def _real_type(eqn: Any) -> np.dtype:
    return np.finfo(eqn.outvars[0].aval.dtype).dtype


def _converted(eqn: Any, value: Any) -> Pair:
    parts = value if isinstance(value, Pair) else (value, None)
    return Pair(*(None if part is None else lax.convert_element_type(part, _real_type(eqn)) for part in parts))


def _product(eqn: Any, a: Any, b: Any) -> Pair | None:
    if not _is_complex(eqn.outvars[0]):
        return None
    real = eqn.replace(params={**eqn.params, "preferred_element_type": _real_type(eqn)})
    return arithmetic.multiply(_converted(eqn, a), _converted(eqn, b), lambda x, y: bind(real, [x, y])[0])


_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: arithmetic.add(a, b),
    "add_any": lambda _, a, b: arithmetic.add(a, b),
    "complex": lambda _, x, y: Pair(*jnp.broadcast_arrays(x, y)),
    "conj": lambda eqn, z: arithmetic.conjugate(z) if isinstance(z, Pair) else _converted(eqn, z),
    "convert_element_type": lambda eqn, z: _converted(eqn, z) if _is_complex(eqn.outvars[0]) else None,
    "div": lambda _, a, b: arithmetic.divide(a, b),
    "dot_general": _product,
    "exp": lambda _, z: arithmetic.exponential(z),
    "imag": lambda _, z: z.filled()[1],
    "integer_pow": lambda eqn, z: arithmetic.power(z, eqn.params["y"]),
    "mul": lambda _, a, b: arithmetic.multiply(a, b),
    "neg": lambda _, z: arithmetic.negative(z),
    "real": lambda _, z: z.filled()[0],
    "square": lambda _, z: arithmetic.power(z, 2),
    "sub": lambda _, a, b: arithmetic.add(a, arithmetic.negative(b)),
}
