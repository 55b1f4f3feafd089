"""Running sums over consecutive stretches of a run, from which its error bars come."""

from types import ModuleType
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...arrays import AnyArray, Flag, Integer, PerMember, Records, Scalar
from ...engine import Interval, Member, Orbit, Probe, either

#: The long batches give the error bar. The short ones only show whether it still grows with a batch's length.
LONG, SHORT = 20, 100


class Neighbours(NamedTuple):
    """The last batch's steps and growth, and the weighted squares of the jumps in rate from a batch to the next."""

    steps: Float[AnyArray, " 1"]
    growth: Float[AnyArray, " k"]
    squares: Float[AnyArray, " k"]


class Batches(NamedTuple):
    """Finished batches: their number, their steps, their growth, and the weighted squares of their rates' scatter."""

    count: Scalar
    steps: Scalar
    growth: Float[AnyArray, " k"]
    squares: Float[AnyArray, " k"]
    neighbours: Neighbours | None

    def joined(self, steps: Scalar, growth: AnyArray, xp: ModuleType) -> "Batches":
        """With one more batch, which ends at these totals, by West's (1979) update."""
        before, added = self.steps[..., None], (steps - self.steps)[..., None]
        gain, last = growth - self.growth, self.neighbours

        def apart(length: AnyArray, other: AnyArray) -> AnyArray:
            return (gain * length - other * added) ** 2 * (1 / xp.maximum(length * added * (length + added), 1))

        if last is not None:
            last = Neighbours(added, gain, last.squares + apart(last.steps, last.growth))
        return Batches(self.count + 1, steps, growth, self.squares + apart(before, self.growth), last)

    def closed(self, steps: PerMember, growth: PerMember, xp: ModuleType) -> "Batches":
        """An ensemble's batches, with the unfinished one, if there is one, ended here."""
        steps = steps.astype(growth.dtype)

        def choose(new: PerMember, old: PerMember) -> PerMember:
            return xp.where((steps > self.steps).reshape(-1, *[1] * (new.ndim - 1)), new, old)

        with np.errstate(all="ignore"):
            return jax.tree.map(choose, self.joined(steps, growth, xp), self)


class Cuts(NamedTuple):
    """Batch n ends `offset + n * length` steps after the transient."""

    offset: Scalar
    length: Scalar

    def reached(self, steps: Scalar, batches: Batches) -> Flag:
        """Whether the batch after these is complete."""
        return steps >= self.offset + (batches.count + 1) * self.length


class Growth(Probe):
    """Records the growth of the vectors, and keeps its long and its short batches."""

    #: The step at which the transient ends.
    origin: Integer
    cuts: tuple[Cuts, ...]

    @classmethod
    def aimed(cls, origin: int, orbit: Orbit, done: int, total: int) -> tuple[Self, Orbit]:
        """The probe, and the ensemble with its memo, for going on from `done` steps after `origin` to `total`."""
        memo, cuts, wide = list(orbit.memo or ()), [], orbit.growth.dtype
        if 2 * done < total:  # much shorter batches would bias the error bars, so the earlier ones become one
            none, zeros = (np.broadcast_to(np.zeros((), wide), a.shape) for a in (orbit.steps, orbit.growth))
            memo = [Batches(none, none, zeros, zeros, last) for last in (Neighbours(zeros[:, :1], zeros, zeros), None)]
        for i, number in enumerate((LONG, SHORT)):
            offset, length = 0, -(-total // number)
            if done >= length:
                memo[i] = memo[i].closed(orbit.steps - origin, orbit.growth, np)
                offset = done - int(memo[i].count.max()) * length
            cuts.append(Cuts(*(np.asarray(n, wide) for n in (offset, length))))
        return cls(np.asarray(origin, orbit.steps.dtype), tuple(cuts)), orbit._replace(memo=tuple(memo))

    reads_r: ClassVar[bool] = False
    one_pass: ClassVar[bool] = True

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[Batches, ...]:
        steps = (orbit.steps - self.origin).astype(orbit.growth.dtype)
        long, short = (cuts.reached(steps, batches) for cuts, batches in zip(self.cuts, orbit.memo, strict=True))

        def after(batches: Batches, closes: Flag) -> Batches:
            return either(closes, batches.joined(steps, orbit.growth, jnp), batches)

        return member.plan.only_if(long | short, lambda memo: tuple(map(after, memo, (long, short))), orbit.memo)

    def record(self, member: Member, orbit: Orbit) -> Records:
        return {"growth": orbit.growth}


def recorded(growth: PerMember, stops: np.ndarray, number: int, xp: ModuleType) -> Batches:
    """At most `number` batches, from the growth `(size, m, k)` recorded at steps that start at 0."""
    ends = np.unique(np.linspace(0, len(stops) - 1, number + 1).round().astype(int))
    lengths, total = np.diff(stops[ends]).astype(growth.dtype)[:, None], growth[:, -1] - growth[:, 0]
    gains = xp.diff(growth[:, ends], axis=1)
    rates = gains / lengths
    squares = ((rates - total[:, None] / float(stops[-1])) ** 2 * lengths).sum(1)
    jumps = (xp.diff(rates, axis=1) ** 2 / (1 / lengths[1:] + 1 / lengths[:-1])).sum(1)
    count, steps = (np.full(len(growth), n) for n in (len(lengths), stops[-1]))
    return Batches(count, steps, total, squares, Neighbours(lengths[-1:], gains[:, -1], jumps))
