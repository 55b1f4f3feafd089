"""Steps that end on surfaces. Switches and sections differ only in their guards, and in what they do there.

A step that passes a surface is refused, and tried again with the length at which a cubic through the guard's values
and rates has its zero. Two or three tries end a hair past the surface. A step that may have grazed one is cut where the
guard turns, and one over which a guard isn't like a cubic is shortened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...arrays import Flag, Scalar, State
from ..member import Member
from ..orbit import Orbit
from ..stepper import Walk, Wrapper, either
from .error_control import SAFETY
from .guards import Crossing, Guards, Look, look

#: A hair is a usual step times this power of the precision. The error that it leaves goes as its square or less.
_HAIR = 0.4
#: After so many tries for one surface the hair grows, since round-off may keep the tries from coming nearer.
_PATIENCE = 5
#: A step that spans a whole wave of a guard may look straight, and one of a third doesn't. So the first step is this
#: short, and the longest that the guards allow changes within these bounds.
_FIRST_REACH, _CHANGE = 2.0**-10, (0.25, 2)


class _Search(NamedTuple):
    """The length that the next try aims at, or inf; the tries so far for that surface; and the guards' longest step."""

    aim: Scalar
    misses: Scalar
    reach: Scalar


class Landing(Wrapper):
    """Makes the inner steps end on surfaces. A subclass gives the `guards`, and says what happens as they `meet`."""

    @property
    def search(self) -> str:
        """The name of its search in `pace.notes`."""
        return f"search of {type(self).__name__} {len(self.layers())}"

    def guards(self, member: Member, walk: Walk, new: State) -> Guards:
        """The guards for a step from the walk to `new`."""
        raise NotImplementedError

    def meet(self, member: Member, walk: Walk, crossing: Crossing, seen: Look) -> Walk:
        """What becomes of a walk that is just past a surface. See `Crossing.through`."""
        raise NotImplementedError

    def held(self, member: Member, walk: Walk) -> Member:
        """The member with the equations that hold until the next surface."""
        return member

    def review(self, member: Member, walk: Walk, new: State, seen: Look) -> Look:
        """What counts of the look at a step from the walk to `new`. A surface that has been `left` is landed on."""
        return seen

    def try_step(self, member: Member, walk: Walk, longest: Scalar) -> Walk:
        search = walk.pace.notes[self.search]
        longest = jnp.minimum(longest, jnp.minimum(search.aim, search.reach))
        after = self.inner.try_step(self.held(member, walk), walk, longest)

        guards = self.guards(member, walk, after.x)
        seen = lax.stop_gradient(look(guards, walk.clock, after.size, *lax.stop_gradient((walk.x, after.x))))
        seen = self.review(member, walk, lax.stop_gradient(after.x), seen)

        def closely() -> Walk:
            refused, search, span = lax.stop_gradient(self._judge(member, walk, after, seen))

            def meet() -> Walk:
                return self.meet(member, after, Crossing(guards, seen, after.x, walk.clock + after.size, span), seen)

            met = lax.cond(after.stood & ~refused & seen.left.any(), meet, lambda: after)
            return either(refused, after.undone(walk), met).noting(self.search, search)

        unhindered = (search.aim == jnp.inf) & (search.misses == 0) & (search.reach >= self.usual(walk))
        straight = seen.bend <= jnp.minimum(SAFETY * after.size / self.usual(after), 1) ** 4  # over the next step too
        in_the_clear = unhindered & (straight & ~seen.left & ~seen.grazed).all()
        return lax.cond(in_the_clear, lambda: after, closely)

    def _judge(self, member: Member, walk: Walk, after: Walk, seen: Look) -> tuple[Flag, _Search, Scalar]:
        """Whether to refuse a step that the inner stepper let stand; the search from here on; and a usual step."""
        aim, misses, reach = walk.pace.notes[self.search]
        size, share_of_step = after.size, jnp.finfo(walk.x.dtype).eps ** _HAIR
        usual = jnp.minimum(self.usual(walk), reach)
        round_off = 8 * jnp.finfo(size.dtype).eps * (jnp.abs(member.setup.t0 / member.setup.dt) + walk.clock)
        hair = jnp.maximum(share_of_step * usual, round_off) * 4 ** jnp.maximum(misses - _PATIENCE, 0)

        # No step is short enough for a guard that jumps, so that one is let through sooner.
        short_enough = 1e3 * jnp.where(seen.jumped, jnp.maximum(hair, share_of_step * self.usual(walk)), hair)
        bend = jnp.where(after.stood & (size > short_enough), seen.bend, 0).max()
        bent = bend > 1
        # A guard's distance from a cubic goes as the fourth power of the step.
        suits = size * jnp.clip(SAFETY / jnp.sqrt(jnp.sqrt(bend)), *_CHANGE)
        reach = jnp.where(suits < size * _CHANGE[1], suits, jnp.maximum(reach, suits))

        passed = seen.left.any()
        landed = (jnp.where(seen.left, seen.since, 0).max() * size <= hair) | (size <= hair)
        share = jnp.where(seen.left, seen.margin.zero(), jnp.where(seen.grazed, seen.turn, 1)).min()
        missed = after.stood & ~bent & jnp.where(passed, ~landed, share < 1)
        # The first guess errs on the far side, since the second, which is much better, then needs no step between.
        share += jnp.where(passed & (aim == jnp.inf), 2e-3 * share * (1 - share), 0)
        share = jnp.where(passed & (share * size + hair / 2 >= size), 0.5, share)

        refused = bent | missed
        settled = after.stood & ~refused & (passed | (aim == jnp.inf))
        aim = jnp.where(missed, share * size + hair / 2, jnp.inf)
        return refused, _Search(aim, jnp.where(settled, 0, misses + missed), reach), jnp.maximum(usual, 1e3 * hair)

    def notes(self, like: jax.ShapeDtypeStruct) -> dict[str, PyTree]:
        return super().notes(like) | {self.search: _Search(np.inf, 0.0, _FIRST_REACH)}

    def begin(self, member: Member, orbit: Orbit, walk: Walk) -> Walk:
        walk = super().begin(member, orbit, walk)
        return walk.noting(self.search, lax.stop_gradient(walk.pace.notes[self.search]))
