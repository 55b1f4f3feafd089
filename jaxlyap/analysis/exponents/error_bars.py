"""Error bars by batch means: the scatter of the rates over consecutive stretches of a run."""

from typing import Any, NamedTuple

import numpy as np

from ...engine import Run

BATCHES = 20


class Batches(NamedTuple):
    """Finished batches: their number, their steps, their growth, and the weighted squares of their rates' scatter."""

    count: Any
    steps: Any
    growth: Any
    squares: Any

    def joined(self, steps: Any, growth: Any, xp: Any) -> "Batches":
        """With one more batch, which ends at these totals, by West's (1979) update."""
        before, added = (n.astype(growth.dtype)[..., None] for n in (self.steps, steps - self.steps))
        apart = (growth - self.growth) * before - self.growth * added
        squares = self.squares + apart**2 / xp.maximum(before * added * (before + added), 1)
        return Batches(self.count + (steps > self.steps).astype(self.count.dtype), steps, growth, squares)

    def stderr(self, run: Run) -> Any:
        """The standard error of the mean rate; NaN from a single batch."""
        xp = run.xp
        freedom, steps = (n[:, None].astype(self.squares.dtype) for n in (self.count - 1, self.steps))
        variance = self.squares / xp.maximum(freedom * steps, 1)
        error = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0) / abs(run.dt)
        return xp.where(freedom > 0, error, np.nan)


def batch_stderr(run: Run, growth: Any, stops: np.ndarray) -> Any:
    """The same from the growth `(size, m, k)` recorded at steps that start at 0."""
    ends = np.unique(np.linspace(0, len(stops) - 1, BATCHES + 1).round().astype(int))
    lengths, total = np.diff(stops[ends]).astype(growth.dtype)[:, None], float(stops[-1])
    growth = growth[:, ends] - growth[:, :1]
    apart = run.xp.diff(growth, axis=1) - growth[:, -1:] * lengths[None] / total
    squares = (apart**2 / lengths[None]).sum(1)
    return Batches(run.each(len(lengths)), run.each(stops[-1]), growth[:, -1], squares).stderr(run)
