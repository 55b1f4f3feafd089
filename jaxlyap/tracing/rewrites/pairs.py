"""Write a program's complex operations on pairs of real arrays.

The native back end has no complex numbers. And JAX differentiates |z|² by way of |z|, which gives it no curvature
at 0. An operation with no rule here, such as an FFT or a loop, gets complex arrays and runs as written.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ...arrays import AnyArray
from ..interpret import Value, Walker, equations
from ..primitives import AnyJaxpr, Atom, Equation, bind, fixed_exponent, kind, moved_operands
from . import complex_numbers as arithmetic
from .complex_numbers import Pair


@dataclasses.dataclass(eq=False)
class _Complex:
    """A complex array as it was given, whole or in parts. The other form is made when it is asked for."""

    given: Pair | AnyArray

    @functools.cached_property
    def pair(self) -> Pair:
        value = self.given
        return value if isinstance(value, Pair) else Pair(value.real, value.imag)

    @functools.cached_property
    def whole(self) -> AnyArray:
        return lax.complex(*self.given.filled()) if isinstance(self.given, Pair) else self.given


@dataclasses.dataclass(eq=False)
class _Modulus:
    """|z|, times or over some real numbers, whose root is taken only if something other than an even power needs it."""

    of: _Complex
    scalings: tuple[Callable[[AnyArray], AnyArray], ...] = ()

    def scaled(self, value: AnyArray) -> AnyArray:
        return functools.reduce(lambda value, scaling: scaling(value), self.scalings, value)

    def times(self, other: "_Modulus") -> AnyArray:
        """The product with another multiple of the same |z|."""
        return functools.reduce(jnp.add, (self.scaled(x) * other.scaled(x) for x in self.of.pair if x is not None))

    @functools.cached_property
    def whole(self) -> AnyArray:
        return self.scaled(arithmetic.modulus(*self.of.pair.filled()))


def in_real_pairs(closed: AnyJaxpr) -> AnyJaxpr:
    """A closed jaxpr with the same values, in which as little as possible is complex."""
    if not any(_is_complex(atom) for eqn in equations(closed.jaxpr) for atom in (*eqn.invars, *eqn.outvars)):
        return closed

    def rewritten(*arguments: AnyArray) -> list[AnyArray]:
        given = [_Complex(x) if jnp.iscomplexobj(x) else x for x in arguments]
        return list(map(_whole, _Pairs().run(closed, given)))

    return jax.make_jaxpr(rewritten)(*closed.in_avals)


class _Pairs(Walker):
    """A value is a real array, a `_Complex` or a `_Modulus`."""

    simplifies, entered = False, ("jit",)

    def constant(self, value: AnyArray, atom: Atom) -> Value:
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

    def rule(self, eqn: Equation, operands: list[Value]) -> list[Value]:
        if results := _of_modulus(eqn, operands) or _of_complex(eqn, operands):
            return results
        results = bind(eqn, list(map(_whole, operands)))
        return [_Complex(z) if _is_complex(var) else z for z, var in zip(results, eqn.outvars, strict=True)]


def _is_complex(atom: Atom) -> bool:
    return kind(atom) == "c"


def _whole(value: Value) -> AnyArray:
    return value.whole if isinstance(value, _Complex | _Modulus) else value


def _of_complex(eqn: Equation, operands: list[Value]) -> list[Value] | None:
    """The results of an equation on complex numbers, or None if it is left as written."""
    name = eqn.primitive.name
    if not any(map(_is_complex, (*eqn.invars, *eqn.outvars))):
        return None
    if name == "abs":
        return [_Modulus(operands[0])]
    if places := _linear_operands(eqn):
        return _by_parts(eqn, operands, places)
    if name not in _RULES:
        return None
    result = _RULES[name](eqn, *(v.pair if isinstance(v, _Complex) else _whole(v) for v in operands))
    if result is None:
        return None
    return [_Complex(result) if isinstance(result, Pair) else result]


def _of_modulus(eqn: Equation, operands: list[Value]) -> list[Value] | None:
    """The results of an equation that moves, scales or squares some |z|, or None if it needs the root."""
    if not any(isinstance(value, _Modulus) for value in operands):
        return None
    name, places = eqn.primitive.name, _linear_operands(eqn) if moved_operands(eqn) else ()
    if places and all(isinstance(operands[i], _Modulus) and not operands[i].scalings for i in places):
        inner = [value.of if i in places else value for i, value in enumerate(operands)]
        return list(map(_Modulus, _by_parts(eqn, inner, places)))
    size, *others = operands[::-1] if name == "mul" and isinstance(operands[-1], _Modulus) else operands
    factors = eqn.invars[:1] if name == "pow" else eqn.invars
    if not isinstance(size, _Modulus) or len({atom.aval.dtype for atom in (*factors, *eqn.outvars)}) > 1:
        return None
    if name == "convert_element_type":
        return [size]
    if name in ("mul", "div") and not isinstance(others[0], _Modulus):
        return [_Modulus(size.of, (*size.scalings, lambda value: bind(eqn, [value, others[0]])[0]))]
    if name == "mul" and others[0].of is size.of:
        return [size.times(others[0])]
    exponent = fixed_exponent(eqn)
    if exponent is None or exponent % 2:
        return None
    return [lax.integer_pow(size.times(size), int(exponent) // 2)]


def _linear_operands(eqn: Equation) -> Sequence[int]:
    """The operands of an equation that treats real and imaginary parts alike, and keeps them apart."""
    name = eqn.primitive.name
    if name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return (0,) if eqn.params["fill_value"] is None or np.isnan(eqn.params["fill_value"]) else ()
    if name in ("reduce_sum", "cumsum", "stop_gradient"):
        return (0,)
    return {"select_n": range(1, len(eqn.invars)), "scatter-add": (0, 2)}.get(name) or moved_operands(eqn)


def _by_parts(eqn: Equation, operands: list[Value], places: Sequence[int]) -> list[_Complex]:
    def part(which: int) -> list[AnyArray | None]:
        if all(operands[i].pair[which] is None for i in places):
            return [None] * len(eqn.outvars)
        given = [v.pair.filled()[which] if i in places else _whole(v) for i, v in enumerate(operands)]
        if eqn.primitive.name == "scatter-add":  # its parameters hold a program that adds complex numbers
            options = {key: eqn.params[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
            return [lax.scatter_add(given[0], given[1], given[2], eqn.params["dimension_numbers"], **options)]
        filled = eqn.params.get("fill_value") is not None
        return bind(eqn.replace(params={**eqn.params, "fill_value": np.nan}) if filled else eqn, given)

    return [_Complex(Pair(*parts)) for parts in zip(part(0), part(1), strict=True)]


def _real_type(eqn: Equation) -> np.dtype:
    return np.finfo(eqn.outvars[0].aval.dtype).dtype


def _converted(eqn: Equation, value: Pair | AnyArray) -> Pair:
    parts = value if isinstance(value, Pair) else (value, None)
    return Pair(*(None if part is None else lax.convert_element_type(part, _real_type(eqn)) for part in parts))


def _product(eqn: Equation, a: Pair | AnyArray, b: Pair | AnyArray) -> Pair | None:
    if not _is_complex(eqn.outvars[0]):
        return None
    real = eqn.replace(params={**eqn.params, "preferred_element_type": _real_type(eqn)})
    return arithmetic.multiply(_converted(eqn, a), _converted(eqn, b), lambda x, y: bind(real, [x, y])[0])


_RULES: dict[str, Callable[..., Pair | AnyArray | None]] = {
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
