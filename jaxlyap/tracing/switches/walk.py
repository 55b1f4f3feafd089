"""Evaluate a function with some of its switches held, and list their guards."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from ...arrays import AnyArray
from ..interpret import bind, equations
from ..primitives import scan_parts
from .forms import Forms
from .rules import LONGEST, RULES, Holder, depth, has_rule, has_tail, is_beyond_rules

#: Operations whose result stands still between their switches, and those that end at 0.
_STEPS, _ONE_SIDED = ("sign", "floor", "ceil", "round"), ("pow", "sqrt")
#: Operations whose switch is a branch cut, which most uses of them pass smoothly.
_CUTS = ("atan", "atan2")


class Followed(NamedTuple):
    """Which operations are held, by their order among the function's switches; None for all.

    With `mirrored`, powers and roots take their argument's size, so that a branch exists past its boundary too.
    `tails` chooses in the same way among the operations that have tails. Those of `groups` that are `loose` list
    their guards, but keep their own values.
    """

    groups: frozenset[int] | None = None
    mirrored: bool = False
    tails: frozenset[int] | None = frozenset()
    loose: frozenset[int] = frozenset()


class Switches(NamedTuple):
    """For each switch that is held: its guard and its mode; whether it is a staircase, and its operation's number."""

    guards: AnyArray
    modes: AnyArray
    stairs: np.ndarray
    groups: np.ndarray
    #: Whether it is a branch cut.
    cuts: np.ndarray


def switched(
    f: Callable[..., Any], arguments: Sequence[Any], followed: Followed, modes: AnyArray = None, *, fill: bool = False
) -> tuple[Any, Switches]:
    """`f(*arguments)` with its switches in these `modes`, or else in their own. With `fill`, NaN means its own."""
    closed = jax.make_jaxpr(f)(*arguments)
    held = Holder(modes, fill)
    walk = _Walk(followed, held)
    (value,), _ = walk.run(closed, arguments, [True] * len(arguments))
    wide = jax.dtypes.canonicalize_dtype(np.float64)
    guards, found = (jnp.concatenate([jnp.zeros(0, wide), *parts]) for parts in (held.guards, held.found))
    labels = np.array(held.stairs, bool), np.array(walk.groups, int), np.array(walk.cuts, bool)
    return value, Switches(guards, found, *labels)


def has_switches(jaxpr: Any) -> bool:
    """Whether a program compares or rounds any real number, or has a branch cut."""
    forms = Forms(jaxpr)
    return any(has_rule(e) or forms.of(e) or any(map(has_switches, jaxprs_in_params(e.params))) for e in jaxpr.eqns)


def has_tails(jaxpr: Any) -> bool:
    """Whether a program may have a function with tails."""
    return any(map(has_tail, equations(jaxpr)))


def hides_switches(jaxpr: Any) -> bool:
    """Whether a program has switches that can't be held: in a while loop's body, a long scan or a long sort."""

    def hides(eqn: Any) -> bool:
        long = eqn.primitive.name == "scan" and eqn.params["length"] > LONGEST
        body = eqn.params["jaxpr"] if long else eqn.params.get("body_jaxpr")
        return is_beyond_rules(eqn) if body is None else has_switches(getattr(body, "jaxpr", body))

    return any(map(hides, equations(jaxpr)))


class _Walk:
    """Evaluates a jaxpr. A value *varies* if it depends on the arguments other than through a mode."""

    def __init__(self, followed: Followed, held: Holder) -> None:
        self.followed, self.held, self.group, self.tail = followed, held, -1, -1
        self.groups: list[int] = []
        self.cuts: list[bool] = []

    def run(self, closed: Any, arguments: Sequence[Any], varies: Sequence[bool]) -> tuple[list[Any], list[bool]]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, zip(arguments, varies, strict=True), strict=True))
        known |= {var: (value, False) for var, value in zip(jaxpr.constvars, consts, strict=True)}

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
            pairs = [(atom.val, False) if isinstance(atom, Literal) else known[atom] for atom in atoms]
            return [value for value, _ in pairs], [flag for _, flag in pairs]

        def typed(atom: Any) -> AnyArray:
            return jnp.asarray(read([atom])[0][0], atom.aval.dtype)

        forms = Forms(jaxpr, lambda atom: read([atom])[1][0])
        for eqn in jaxpr.eqns:
            results = self._equation(eqn, *read(eqn.invars), forms, typed)
            known.update(zip(eqn.outvars, zip(*results, strict=True), strict=True))
        return read(jaxpr.outvars)

    def _equation(
        self, eqn: Any, operands: list[Any], varies: list[bool], forms: Forms, typed: Callable[[Any], AnyArray]
    ) -> tuple[list[Any], list[bool]]:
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
        if any(varies) and ((form := forms.of(eqn)) or has_rule(eqn)):
            self.group += 1
            if self.followed.groups is None or self.group in self.followed.groups:
                out = form(self.held, typed) if form else RULES[name](self.held, *map(typed, eqn.invars), **eqn.params)
                self._label(self.group, cut=name in _CUTS)
                if self.group not in self.followed.loose:
                    parts = out if eqn.primitive.multiple_results else [out]
                    return [part.astype(like.dtype) for part, like in zip(parts, outs, strict=True)], flags
        elif any(varies) and has_tail(eqn, varies):
            self.tail += 1
            if self.followed.tails is None or self.tail in self.followed.tails:
                argument = depth(eqn, list(map(typed, eqn.invars)))
                self.held.at_least(argument, -1)
                self.held.at_least(1, argument)
                self._label(self.tail, cut=False)
        return bind(eqn, [abs(operands[0]), *operands[1:]] if mirrors else operands), flags

    def _label(self, group: int, *, cut: bool) -> None:
        new = len(self.held.stairs) - len(self.groups)
        self.groups += [group] * new
        self.cuts += [cut] * new

    def _is_worth_entering(self, eqn: Any) -> bool:
        name, inner = eqn.primitive.name, list(jaxprs_in_params(eqn.params))
        if name == "custom_jvp_call":  # its own rule stands, unless it is as simple as relu
            return all(e.primitive.name in ("jit", "max", "min") for jaxpr in inner for e in equations(jaxpr))
        if name == "jit" and self.followed.mirrored:
            return True
        short = name in ("jit", "remat2", "closed_call", "cond") or (name == "scan" and eqn.params["length"] <= LONGEST)
        if not short or eqn.params.get("length") == 0:
            return False
        # Entering a cond runs every branch, and one that isn't taken may have no derivative.
        return any(map(has_switches, inner)) or (name != "cond" and any(map(has_tails, inner)))

    def _unrolled(self, eqn: Any, operands: list[Any], varies: list[bool]) -> tuple[list[Any], list[bool]]:
        body, i, j = scan_parts(eqn)
        order = range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]
        carried, rows = j - i, {}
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
