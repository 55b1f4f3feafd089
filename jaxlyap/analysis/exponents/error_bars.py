"""Error bars by batch means: the scatter of the rates over consecutive stretches of a run."""

from types import ModuleType
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...arrays import AnyArray, Integer, PerMember, Records
from ...engine import Interval, Member, Orbit, Probe, Run

BATCHES = 20


class Batches(NamedTuple):
    """Finished batches: their number, their steps, their growth, and the weighted squares of their rates' scatter."""

    count: Integer
    steps: Integer
    growth: Float[AnyArray, " k"]
    squares: Float[AnyArray, " k"]

    def joined(self, steps: Integer, growth: AnyArray, xp: ModuleType) -> "Batches":
        """With one more batch, which ends at these totals, by West's (1979) update."""
        before, added = (n.astype(growth.dtype)[..., None] for n in (self.steps, steps - self.steps))
        apart = (growth - self.growth) * before - self.growth * added
        squares = self.squares + apart**2 / xp.maximum(before * added * (before + added), 1)
        return Batches(self.count + (steps > self.steps).astype(self.count.dtype), steps, growth, squares)

    def stderr(self, run: Run) -> PerMember:
        """The standard error of the mean rate; NaN from a single batch."""
        xp = run.xp
        freedom, steps = (n[:, None].astype(self.squares.dtype) for n in (self.count - 1, self.steps))
        variance = self.squares / xp.maximum(freedom * steps, 1)
        error = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0) / abs(run.dt)
        return xp.where(freedom > 0, error, np.nan)


class Growth(Probe):
    """Records the growth of the vectors, and keeps its batches."""

    #: The step at which the transient ends; and batch n ends `offset + n * batch` steps after that.
    origin: Integer
    offset: Integer
    batch: Integer

    reads_r: ClassVar[bool] = False

    @classmethod
    def aimed(cls, origin: int, orbit: Orbit, done: int, total: int) -> tuple["Growth", Orbit]:
        """The probe, and the ensemble with its memo, for going on from `done` steps after `origin` to `total`."""
        batch, offset, memo = -(-total // BATCHES), 0, orbit.memo
        if 2 * done < total:  # much shorter batches would bias the error bars, so the earlier ones become one
            none, zeros = (np.broadcast_to(np.zeros((), a.dtype), a.shape) for a in (orbit.steps, orbit.growth))
            memo = Batches(none, none, zeros, zeros)
        if done >= batch:
            with np.errstate(all="ignore"):
                memo = memo.joined(orbit.steps - origin, orbit.growth, np)
            offset = done - int(memo.count.max()) * batch
        return cls(*(np.asarray(n, orbit.steps.dtype) for n in (origin, offset, batch))), orbit._replace(memo=memo)

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Batches:
        steps = orbit.steps - self.origin
        closes = steps >= self.offset + (orbit.memo.count + 1) * self.batch
        joined = orbit.memo.joined(steps, orbit.growth, jnp)
        return Batches(*(jnp.where(closes, new, old) for new, old in zip(joined, orbit.memo, strict=True)))

    def record(self, member: Member, orbit: Orbit) -> Records:
        return {"growth": orbit.growth}


def batch_stderr(run: Run, growth: PerMember, stops: np.ndarray) -> PerMember:
    """The same from the growth `(size, m, k)` recorded at steps that start at 0."""
    ends = np.unique(np.linspace(0, len(stops) - 1, BATCHES + 1).round().astype(int))
    lengths, total = np.diff(stops[ends]).astype(growth.dtype)[:, None], float(stops[-1])
    growth = growth[:, ends] - growth[:, :1]
    apart = run.xp.diff(growth, axis=1) - growth[:, -1:] * lengths[None] / total
    squares = (apart**2 / lengths[None]).sum(1)
    return Batches(run.each(len(lengths)), run.each(stops[-1]), growth[:, -1], squares).stderr(run)
