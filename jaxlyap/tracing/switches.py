"""Find the switches in a function, and hold them still.

A comparison, `sign`, `abs`, `max`, `floor` and their like each depend on a whole number, the *mode*, which changes
where a smooth quantity, the *guard*, passes a boundary. With its modes held, the function is smooth, and goes on
smoothly past every boundary. A mode is floor(guard) for a staircase; otherwise it is 0 where guard ≥ 0, and -1 below.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from ..arrays import AnyArray
from .interpret import bind, equations

#: Loops up to this long are unrolled, and a largest element is sought among this many, to see the switches in them.
_LONGEST = 64


class Followed(NamedTuple):
    """Which operations are held, by their order among the function's switches; None for all.

    With `mirrored`, powers and roots take their argument's size, so that a branch exists past its boundary too.
    """

    groups: frozenset[int] | None = None
    mirrored: bool = False


class Switches(NamedTuple):
    """For each switch that is held: its guard and its mode; whether it is a staircase, and its operation's number."""

    guards: AnyArray
    modes: AnyArray
    stairs: np.ndarray
    groups: np.ndarray


def mode_of(guards: AnyArray, stairs: Any) -> AnyArray:
    """The modes that belong to these guards."""
    return jnp.where(stairs, jnp.floor(guards), -(guards < 0).astype(guards.dtype))


def switched(
    f: Callable[..., Any], arguments: Sequence[Any], followed: Followed, modes: AnyArray = None, *, fill: bool = False
) -> tuple[Any, Switches]:
    """`f(*arguments)` with its switches in these `modes`, or else in their own. With `fill`, NaN means its own."""
    closed = jax.make_jaxpr(f)(*arguments)
    walk = _Walk(followed, modes, fill)
    (value,), _ = walk.run(closed, arguments, [True] * len(arguments))
    wide = jax.dtypes.canonicalize_dtype(np.float64)
    guards, found = (jnp.concatenate([jnp.zeros(0, wide), *parts]) for parts in (walk.guards, walk.found))
    return value, Switches(guards, found, np.array(walk.stairs, bool), np.array(walk.groups, int))


def has_switches(jaxpr: Any) -> bool:
    """Whether a program compares or rounds any real number."""
    return any(map(_is_switch, equations(jaxpr)))


def _is_switch(eqn: Any) -> bool:
    name, kinds = eqn.primitive.name, [getattr(atom.aval.dtype, "kind", "") for atom in (*eqn.invars, *eqn.outvars)]
    if name not in _RULES or kinds[0] != "f":
        return False
    if name in ("reduce_max", "reduce_min", "argmax", "argmin"):
        return 0 < eqn.invars[0].aval.size <= _LONGEST * eqn.outvars[0].aval.size
    return name != "convert_element_type" or kinds[-1] in "iu"


class _Walk:
    """Evaluates a jaxpr. A value *varies* if it depends on the arguments other than through a mode."""

    def __init__(self, followed: Followed, modes: AnyArray, fill: bool) -> None:
        self.followed, self.modes, self.fill, self.group = followed, modes, fill, -1
        self.guards: list[AnyArray] = []
        self.found: list[AnyArray] = []
        self.stairs: list[bool] = []
        self.groups: list[int] = []

    def mode(self, guard: AnyArray, *, stairs: bool) -> AnyArray:
        flat = jnp.ravel(guard).astype(jax.dtypes.canonicalize_dtype(np.float64))
        mode = mode_of(jax.lax.stop_gradient(flat), stairs)
        if self.modes is not None:
            given = self.modes[len(self.stairs) : len(self.stairs) + flat.size]
            mode = jnp.where(jnp.isnan(given), mode, given) if self.fill else given
        self.guards.append(flat)
        self.found.append(mode)
        self.stairs += [stairs] * flat.size
        self.groups += [self.group] * flat.size
        return mode.reshape(guard.shape).astype(guard.dtype)

    def floor(self, x: AnyArray) -> AnyArray:
        return self.mode(x, stairs=True)

    def truncate(self, x: AnyArray) -> AnyArray:
        sign = jnp.where(self.at_least(x, 0), 1, -1)
        return sign * self.floor(sign * x)

    def size(self, x: AnyArray) -> AnyArray:
        return jnp.where(self.at_least(x, 0), x, -x)

    def at_least(self, a: AnyArray, b: AnyArray, *, if_nan: Any = None) -> AnyArray:
        guard = jnp.asarray(a - b)
        above = self.mode(guard, stairs=False) == 0
        return above if if_nan is None else jnp.where(jnp.isnan(guard), if_nan, above)

    def larger(self, a: AnyArray, b: AnyArray) -> AnyArray:
        return jnp.where(self.at_least(a, b, if_nan=jnp.isnan(a)), a, b)

    def largest(self, x: AnyArray, axes: Sequence[int], **_: Any) -> tuple[AnyArray, AnyArray]:
        """The largest element along these axes, and its place."""
        x = jnp.moveaxis(x, axes, range(len(axes)))
        best, *rest = jnp.unstack(x.reshape(-1, *x.shape[len(axes) :]))
        place = jnp.zeros(best.shape, int)
        for i, other in enumerate(rest, 1):
            stays = self.at_least(best, other, if_nan=jnp.isnan(best))
            best, place = jnp.where(stays, best, other), jnp.where(stays, place, i)
        return best, place

    def run(self, closed: Any, arguments: Sequence[Any], varies: Sequence[bool]) -> tuple[list[Any], list[bool]]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, zip(arguments, varies, strict=True), strict=True))
        known |= {var: (value, False) for var, value in zip(jaxpr.constvars, consts, strict=True)}

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
            pairs = [(atom.val, False) if isinstance(atom, Literal) else known[atom] for atom in atoms]
            return [value for value, _ in pairs], [flag for _, flag in pairs]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, zip(*self._equation(eqn, *read(eqn.invars)), strict=True), strict=True))
        return read(jaxpr.outvars)

    def _equation(self, eqn: Any, operands: list[Any], varies: list[bool]) -> tuple[list[Any], list[bool]]:
        name, outs = eqn.primitive.name, [var.aval for var in eqn.outvars]
        mirrors = self.followed.mirrored and name in _ONE_SIDED and varies[0]
        if any(varies) and self._is_worth_entering(eqn):
            if name == "cond":
                results = [self.run(branch, operands[1:], varies[1:]) for branch in eqn.params["branches"]]
                values, varied = (zip(*side, strict=True) for side in zip(*results, strict=True))
                return [jax.lax.select_n(operands[0], *cases) for cases in values], list(map(any, varied))
            if name == "scan":
                return self._unrolled(eqn, operands, varies)
            return self.run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, varies)
        flags = [any(varies) and name not in _STEPS and getattr(out.dtype, "kind", "") in ("f", "c") for out in outs]
        if any(varies) and _is_switch(eqn):
            self.group += 1
            if self.followed.groups is None or self.group in self.followed.groups:
                typed = [jnp.asarray(value, atom.aval.dtype) for value, atom in zip(operands, eqn.invars, strict=True)]
                return [_RULES[name](self, *typed, **eqn.params).astype(outs[0].dtype)], flags
        return bind(eqn, [abs(operands[0]), *operands[1:]] if mirrors else operands), flags

    def _is_worth_entering(self, eqn: Any) -> bool:
        name, inner = eqn.primitive.name, list(jaxprs_in_params(eqn.params))
        if name == "custom_jvp_call":  # its own rule stands, unless it is as simple as relu
            return all(e.primitive.name in ("jit", "max", "min") for jaxpr in inner for e in equations(jaxpr))
        if name == "jit" and self.followed.mirrored:
            return True
        short = name in ("jit", "remat2", "closed_call", "cond") or (
            name == "scan" and eqn.params["length"] <= _LONGEST
        )
        return short and eqn.params.get("length") != 0 and any(map(has_switches, inner))

    def _unrolled(self, eqn: Any, operands: list[Any], varies: list[bool]) -> tuple[list[Any], list[bool]]:
        body, order = eqn.params["jaxpr"], range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]
        j = sum(atom.aval.ndim == inner.ndim for atom, inner in zip(eqn.invars, body.in_avals, strict=True))
        carried = sum(var.aval.ndim == inner.ndim for var, inner in zip(eqn.outvars, body.out_avals, strict=True))
        i, rows = j - carried, {}
        carry, flags, ever = operands[i:j], varies[i:j], np.zeros(len(eqn.outvars) - carried, bool)
        for n in order:
            given = [*operands[:i], *carry, *(values[n] for values in operands[j:])]
            out, varied = self.run(body, given, [*varies[:i], *flags, *varies[j:]])
            carry, flags, rows[n], ever = (
                out[:carried],
                varied[:carried],
                out[carried:],
                ever | np.bool_(varied[carried:]),
            )
        stacked = [jnp.stack(column) for column in zip(*(rows[n] for n in sorted(rows)), strict=True)]
        return [*carry, *stacked], [*flags, *ever.tolist()]


def _compare(walk: _Walk, a: AnyArray, b: AnyArray, *, swap: bool, strict: bool) -> AnyArray:
    high, low = (b, a) if swap else (a, b)
    return ~walk.at_least(low, high, if_nan=~(high > low)) if strict else walk.at_least(high, low, if_nan=high >= low)


_RULES: dict[str, Callable[..., Any]] = {
    **{
        name: functools.partial(_compare, swap=name[0] == "l", strict=name[1] == "t")
        for name in ("gt", "ge", "lt", "le", "lt_to", "le_to")
    },
    # Two switches, since the sign of exactly 0 is 0.
    "sign": lambda walk, x: jnp.where(jnp.isnan(x), x, 1.0 * walk.at_least(x, 0) - walk.at_least(0, x)),
    "abs": _Walk.size,
    "max": _Walk.larger,
    "min": lambda walk, a, b: -walk.larger(-a, -b),
    "clamp": lambda walk, low, x, high: -walk.larger(-walk.larger(x, low), -high),
    "floor": _Walk.floor,
    "ceil": lambda walk, x: -walk.floor(-x),
    "round": lambda walk, x, **_: walk.floor(x + 0.5),
    "rem": lambda walk, a, b: a - b * walk.truncate(a / b),
    "convert_element_type": lambda walk, x, **_: walk.truncate(x),
    "reduce_max": lambda walk, x, **params: walk.largest(x, **params)[0],
    "reduce_min": lambda walk, x, **params: -walk.largest(-x, **params)[0],
    "argmax": lambda walk, x, **params: walk.largest(x, **params)[1],
    "argmin": lambda walk, x, **params: walk.largest(-x, **params)[1],
}
#: Operations whose result stands still between their switches, and those that end at 0.
_STEPS, _ONE_SIDED = ("sign", "floor", "ceil", "round"), ("pow", "sqrt")
