"""Error bars by batch means, widened where the run shows that its batches are correlated."""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from ...arrays import AnyArray, PerMember
from ...engine import Orbit, Run
from ...linalg import root
from .batches import LONG, SHORT, Batches, recorded

#: Two signs of correlation, each from where it starts to count to where it counts in full: that between neighbouring
#: long batches, and the variance by the long batches over that by the short. Chance seldom gets far into either.
#: All these numbers are empirical. experiments/calibration.py sets the bars that they give beside the real scatter.
_NEIGHBOURS, _RISE = (0.4, 0.8), (1.3, 1.7)
#: A run takes part of its wandering for its mean. So among 20 batches a power law's correlation is this many times what
#: it seems, and a large one can't be measured.
_UNSEEN, _MOST_CORRELATION = 1.4, 0.55


class Bars(NamedTuple):
    """Standard errors of the mean rates: NaN from a single batch, and otherwise 0 for a rate of -inf."""

    stderr: PerMember
    #: As if the batches were independent. It tells a rate from zero, which slow changes in its size don't put in doubt.
    plain: PerMember


def kept_bars(run: Run, orbit: Orbit, steps: PerMember) -> Bars:
    """From the batches that `Growth` kept over so many steps."""
    return run.at_once(_kept_bars)(orbit.memo, steps, orbit.growth, run.dt, run.xp)


def _kept_bars(memo: tuple[Batches, ...], steps: PerMember, growth: PerMember, dt: float, xp: ModuleType) -> Bars:
    long, short = (batches.closed(steps, growth, xp) for batches in memo)
    return _bars(long, short, dt, xp)


def recorded_bars(run: Run, growth: PerMember, stops: np.ndarray) -> Bars:
    """From the growth `(size, m, k)` recorded at steps that start at 0."""
    with np.errstate(all="ignore"):
        return _bars(recorded(growth, stops, LONG, run.xp), recorded(growth, stops, SHORT, run.xp), run.dt, run.xp)


def _bars(long: Batches, short: Batches, dt: float, xp: ModuleType) -> Bars:
    finite = long.growth != -np.inf
    assert long.neighbours is not None
    n, n_short, steps = (a[:, None].astype(long.squares.dtype) for a in (long.count, short.count, long.steps))
    squares, jumps, short_squares = (xp.where(finite, part.squares, 0) for part in (long, long.neighbours, short))
    variance, short_variance = squares / xp.maximum(n - 1, 1), short_squares / xp.maximum(n_short - 1, 1)
    with np.errstate(all="ignore"):
        # Von Neumann's ratio: among independent batches, the jumps and the scatter have the same mean square.
        correlation = 1 - jumps / xp.where(squares > 0, squares, 1)
        rise = variance / xp.where(short_variance > 0, short_variance, 1)
        belief = xp.maximum(_ramp(correlation, *_NEIGHBOURS, xp), _ramp(rise, *_RISE, xp))
        widening = _widening(xp.clip(_UNSEEN * belief * correlation, 0, _MOST_CORRELATION), xp.maximum(n, 2), xp)
        plain = root(variance / xp.maximum(steps, 1), xp) / abs(dt)
    return Bars(*(xp.where(n > 1, bar, np.nan) for bar in (plain * widening, plain)))


def _ramp(x: AnyArray, low: float, high: float, xp: ModuleType) -> AnyArray:
    return xp.clip((x - low) / (high - low), 0, 1)


def _widening(correlation: AnyArray, n: AnyArray, xp: ModuleType) -> AnyArray:
    """The true error of the mean of n batches over the plain one, if correlations fall as a power of time.

    They do where orbits stick. Each doubling of a batch then multiplies the variance of its sum by 2 (1 + correlation),
    and the batches' scatter about their own mean misses the share that they have in common.
    """
    excess = (1 + correlation) ** xp.log2(n)
    return xp.sqrt(excess * (n - 1) / (n - excess))


def mean_and_bar(values: AnyArray, own: AnyArray, ok: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
    """The mean along the first axis of the exponents that are `ok`, and its error; from one orbit, its `own` bar."""
    used = ok[..., None]
    n, crushed = used.sum(0).astype(values.dtype), (used & (values == -np.inf)).sum(0)
    finite = used & (values != -np.inf)
    wide = xp.where(finite, values, 0).astype(jax.dtypes.canonicalize_dtype(np.float64))
    mean = wide.sum(0) / xp.maximum(n, 1)
    scatter = root((xp.where(finite, wide - mean, 0) ** 2).sum(0) / xp.maximum(n * (n - 1), 1), xp)
    stderr = xp.where(n == 1, xp.where(used, own, 0).sum(0), scatter)
    stderr = xp.where((crushed > 0) & (crushed < n), np.inf, stderr)
    mean, stderr = (xp.where(n > 0, rate, np.nan) for rate in (xp.where(crushed > 0, -np.inf, mean), stderr))
    return mean.astype(values.dtype), stderr.astype(values.dtype)
