"""Switches that no one operation shows: the root of a square, and the arctangent of a quotient at its pole."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from ...arrays import AnyArray
from ..interpret import bind
from .rules import Holder

#: Gives an operation's value with its modes held, from a function that reads any earlier variable.
Form = Callable[[Holder, Callable[[Any], AnyArray]], AnyArray]

#: A form is sought this many operations back.
_DEPTH = 8
#: Operations that leave every element as it is and in its order, if they leave as many.
_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim", "reduce_sum", "convert_element_type", "copy")


class Forms:
    """Finds them among one jaxpr's own equations. `varies` tells whether a variable depends on the arguments."""

    def __init__(self, jaxpr: Any, varies: Callable[[Any], bool] = lambda atom: not isinstance(atom, Literal)) -> None:
        self.makers, self.varies = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}, varies

    def of(self, eqn: Any) -> Form | None:
        """The switch that this equation completes, if there is one."""
        name = eqn.primitive.name
        if name not in ("atan", "sqrt", "rsqrt", "pow") or eqn.outvars[0].aval.dtype.kind != "f":
            return None
        last = eqn.invars[-1]
        if name == "atan":
            return functools.partial(self._arctangent, last) if self._has_pole(last, _DEPTH) else None
        power = {"sqrt": 0.5, "rsqrt": -0.5}.get(name) or (float(last.val) if isinstance(last, Literal) else 0)
        if abs(power) != 0.5 or eqn.invars[0].aval.shape != eqn.outvars[0].aval.shape:
            return None
        paired: list[Any] = []
        single: list[Any] = []
        for factor in self._factors(eqn.invars[0], _DEPTH):
            twins = [i for i, other in enumerate(single) if self.varies(factor) and self._same(factor, other, _DEPTH)]
            if twins:
                paired.append(single.pop(twins[0]))
            else:
                single.append(factor)
        return functools.partial(_root, eqn.outvars[0].aval.shape, paired, single, power) if paired else None

    def _maker(self, atom: Any, depth: int) -> tuple[str, Any]:
        """The equation that made a real variable, and its name; "reshape" for any that only does that."""
        eqn = None if isinstance(atom, Literal) or not depth else self.makers.get(atom)
        if eqn is None or not eqn.invars or getattr(eqn.invars[0].aval.dtype, "kind", "") != "f":
            return "", None
        name, before = eqn.primitive.name, eqn.invars[0].aval
        if name in _RESHAPES:
            transposes = name == "reshape" and eqn.params["dimensions"] is not None
            return "reshape" if before.size == atom.aval.size and not transposes else "", eqn
        return "mul" if name == "dot_general" and before.size == eqn.invars[1].aval.size == 1 else name, eqn

    def _factors(self, atom: Any, depth: int) -> list[Any]:
        """Variables whose product this is, each with as many elements or with one."""
        name, eqn = self._maker(atom, depth)
        if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
            return [eqn.invars[0]] * 2
        if name in ("mul", "reshape") and all(part.aval.size in (1, atom.aval.size) for part in eqn.invars):
            return [factor for part in eqn.invars for factor in self._factors(part, depth - 1)]
        return [atom]

    def _same(self, a: Any, b: Any, depth: int) -> bool:
        """Whether two variables are computed alike, as are the two in `x[1] * x[1]`."""
        if isinstance(a, Literal) or isinstance(b, Literal):
            return isinstance(a, Literal) and isinstance(b, Literal) and bool(a.val == b.val)
        if a is b:
            return True
        one, other = self.makers.get(a), self.makers.get(b)
        if not depth or one is None or other is None or one.primitive is not other.primitive or len(one.outvars) > 1:
            return False
        alike = len(one.invars) == len(other.invars) and one.params == other.params
        return alike and all(self._same(*pair, depth - 1) for pair in zip(one.invars, other.invars, strict=True))

    def _has_pole(self, atom: Any, depth: int) -> bool:
        name, eqn = self._maker(atom, depth)
        divides = name in ("div", "tan") or (name == "integer_pow" and eqn.params["y"] == -1)
        if divides and self.varies(eqn.invars[-1]):
            return True
        passes = name in ("div", "mul", "add", "sub", "neg", "reshape", "slice")
        return passes and any(self._has_pole(part, depth - 1) for part in eqn.invars)

    def _quotient(self, atom: Any, read: Callable[[Any], AnyArray], depth: int) -> tuple[AnyArray, AnyArray]:
        """A variable as a numerator and a denominator, both finite at its pole."""
        if not self._has_pole(atom, depth):
            return read(atom), jnp.ones_like(read(atom))
        name, eqn = self._maker(atom, depth)
        if name == "tan":
            return jnp.sin(read(eqn.invars[0])), jnp.cos(read(eqn.invars[0]))
        (a, b), *rest = (self._quotient(part, read, depth - 1) for part in eqn.invars)
        if name in ("reshape", "slice"):
            return bind(eqn, [a])[0], bind(eqn, [b])[0]
        if not rest:
            return (-a, b) if name == "neg" else (b, a)
        c, d = rest[0]
        above = a * c if name == "mul" else a * d if name == "div" else a * d + (c if name == "add" else -c) * b
        return above.reshape(atom.aval.shape), (b * (c if name == "div" else d)).reshape(atom.aval.shape)

    def _arctangent(self, atom: Any, held: Holder, read: Callable[[Any], AnyArray]) -> AnyArray:
        above, below = self._quotient(atom, read, _DEPTH)
        side = jnp.where(held.at_least(below, 0), 1, -1)
        return jnp.arctan2(side * above, side * below)


def _root(
    shape: tuple[int, ...],
    paired: list[Any],
    single: list[Any],
    power: float,
    held: Holder,
    read: Callable[[Any], AnyArray],
) -> AnyArray:
    def shaped(atom: Any) -> AnyArray:
        return read(atom).reshape(shape if atom.aval.size > 1 else ())

    root = math.prod(held.size(shaped(atom)) for atom in paired)
    root = root * jnp.sqrt(math.prod(map(shaped, single))) if single else root
    return jnp.broadcast_to(root if power > 0 else 1 / root, shape)
