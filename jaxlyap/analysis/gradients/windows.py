"""Derivatives by reverse mode over short windows of long orbits, after Lea, Allen and Haine (2000).

Each window starts where the last one ended, with no derivative carried over, so whatever responds to the parameters
more slowly than that is missed. A longer window would miss less, but its noise grows exponentially.

The orbits are run first, to find where the windows start. Each window is then run again under `jax.grad`. Steps that
follow the error are dear to differentiate, so even steps take their place for as long as they give the same growth.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...arrays import Scalar, State, Vectors
from ...engine import HORIZON, Probe, Progress, Run
from ...errors import LyapunovWarning
from ...systems import System
from .estimator import Estimator, Objective, Slopes
from .family import MakeMember, energy, energy_slope, momenta
from .sample import Sample, as_starts, follow
from .sampler import Sampler

#: The default window, in Lyapunov times.
_WINDOW = 1.0
#: One run of the engine gives at most this many windows, and this many numbers for their starts.
_CHUNK, _MOST_NUMBERS = 64, 2**23
#: The most even steps in a window, and by how much they may miss its growth on average: in earnest, and if `rough`.
_MOST_STEPS, _MISS, _ROUGH_MISS = 2**12, 1e-3, 3e-2


class _Start(NamedTuple):
    """An orbit at the start of a window: its key, the gradient of the energy that `make` gives it, and where it is."""

    key: Array
    energy_gradient: Array
    x: State
    basis: Vectors


class _Sums(NamedTuple):
    """The windows done so far, where they have left the orbits, and the sum of each orbit's gradients in them."""

    done: int
    #: The number of the first of the `_steppings` that hasn't missed the growth of any.
    stepping: int
    t: float
    x: np.ndarray
    basis: np.ndarray
    ok: np.ndarray
    gradients: np.ndarray


class Windows(Estimator):
    """`window` is their length, by default a Lyapunov time. If `rough`, a few percent of error don't matter."""

    def __init__(self, member: MakeMember, window: float | None = None, *, rough: bool = False) -> None:
        self._member, self._window, self._rough = member, window, rough
        self._energies = jax.jit(jax.vmap(self._energy, (None, 0, 0, 0)))
        #: The compiled gradients of a window, by the settings that they were compiled for.
        self._compiled: dict[str, Callable[..., tuple[Array, Array]]] = {}

    def settings(self, sampler: Sampler) -> dict[str, float]:
        return {"window": self._length(sampler)}

    def _length(self, sampler: Sampler) -> float:
        """The length of a window, which is a whole number of steps."""
        wanted, dt = self._window or min(_WINDOW / sampler.rate, sampler.t), abs(sampler.pilot["dt"])
        return max(1, round(wanted / dt)) * dt

    def __call__(self, sampler: Sampler, flat: np.ndarray, objective: Objective, progress: Progress) -> Slopes:
        centre = sampler.run(flat, range(1), visits=1)
        unknown = Slopes(centre, sampler.family.batch, *np.full((2, len(flat)), np.nan))
        if not centre.usable:
            return unknown
        system, _ = sampler.family.ensemble(flat, range(1))
        gradients = self.of_each_orbit(sampler, flat, system, centre, objective.weights(centre.mean()), progress)
        if len(gradients) < 2:
            return unknown._replace(complaints=("The orbits failed in the windows.",))
        found = unknown._replace(gradient=gradients.mean(0), stderr=gradients.std(0, ddof=1) / len(gradients) ** 0.5)
        span = self._length(sampler) * centre.mean()[0]
        too_long = f"A window spans {span:.0f} Lyapunov times, so rare orbits rule the gradient. Take a shorter window."
        return found._replace(complaints=(too_long,)) if span > HORIZON else found

    def of_each_orbit(
        self,
        sampler: Sampler,
        flat: np.ndarray,
        system: System,
        centre: Sample,
        weights: np.ndarray,
        progress: Progress,
        most: float = math.inf,
    ) -> np.ndarray:
        """The gradient from each orbit that lasts, in at most so many windows of the time that `centre` ran."""
        length = self._length(sampler)
        count = max(1, int(min(sampler.t / length + 1e-9, most)))
        chunk = int(np.clip(_MOST_NUMBERS // centre.bases[:, 0].size, 1, _CHUNK))
        keys, starts = sampler.family.origins()
        energy_gradients, slopes = self._energies(flat, keys, starts, centre.states[:, 0])
        slope = np.asarray(slopes)[centre.ok].mean()
        steppings = self._steppings(sampler, centre)
        progress.expect(count)

        def add_window(sums: _Sums, run: Sample, i: int) -> _Sums:
            start = _Start(keys, energy_gradients, run.states[:, i], run.bases[:, i])
            for stepping in range(sums.stepping, len(steppings)):
                in_window = self._gradients(steppings[stepping], length)
                gradients, growth = map(np.asarray, in_window(flat, weights, slope, run.times[0, i], start))
                if stepping == len(steppings) - 1 or self._agrees(growth[sums.ok], run.gains[sums.ok, i]):
                    break
            progress.add(1)
            ok = sums.ok & ~np.isnan(growth).any(1)
            return sums._replace(done=sums.done + 1, stepping=stepping, ok=ok, gradients=sums.gradients + gradients)

        def add_chunk(sums: _Sums) -> _Sums:
            windows = min(chunk, count - sums.done) if sums.done else 1
            basis = np.where(sums.ok[:, None, None], sums.basis, sums.basis[sums.ok.argmax()])
            options = {**sampler.options, "t0": sums.t, "basis": basis, "checkpoint": sampler.series.checkpoint}
            run, _ = follow(system, sums.x, windows * length, options, parts=windows, visits=windows + 1)
            sums = sums._replace(ok=sums.ok & run.ok)
            for i in range(windows):
                sums = add_window(sums, run, i)
            return sums._replace(t=float(run.times[0, -1]), x=run.states[:, -1], basis=run.bases[:, -1])

        def finished(sums: _Sums) -> bool:
            return sums.done == count or not sums.ok.any()

        t0, zeros = float(centre.times[0, 0]), np.zeros(energy_gradients.shape)
        sums = _Sums(0, 0, t0, centre.states[:, 0], centre.bases[:, 0], centre.ok, zeros)
        with warnings.catch_warnings():  # a long window is reported once, for the whole estimate
            warnings.filterwarnings("ignore", "A run was differentiated over", LyapunovWarning)
            # Only a gradient shows how make depends on theta, so in a checkpoint the first window identifies the rest.
            sums = sampler.series.loop(add_chunk, add_chunk(sums), finished)
            jax.effects_barrier()
        return sums.gradients[sums.ok] / (count * length)

    def _steppings(self, sampler: Sampler, centre: Sample) -> list[Mapping[str, Any]]:
        """The keywords with which a window may be run again, the cheapest first. The last are the orbits' own."""
        adaptive = np.isfinite(centre.next_step).any()
        # Even steps pass over a kink, and so lose the derivative of the time at which the orbit meets it.
        if not adaptive or (centre.switches and not self._rough):
            return [sampler.options]
        steps = [sampler.pilot["dt"], sampler.pilot["dt"] / 4]
        steps = [dt for dt in steps if self._length(sampler) <= _MOST_STEPS * abs(dt)]
        return [*({**sampler.options, "integrator": "rk4", "dt": dt, "tau": abs(dt)} for dt in steps), sampler.options]

    def _agrees(self, growth: np.ndarray, expected: np.ndarray) -> bool:
        most = _ROUGH_MISS if self._rough else _MISS
        return bool((np.abs(growth - expected).sum(0) <= most * len(growth)).all())

    def _energy(self, flat: Array, key: Array, start: Array, x: State) -> tuple[Array, Scalar]:
        """The gradient of the energy that `make` gives a member, and p · ∂H/∂p at `x`."""
        gradient = jax.grad(lambda flat: energy(*self._member(flat, key, start)))(flat)
        return gradient, energy_slope(self._member(flat, key, start)[0], x)

    def _gradients(self, options: Mapping[str, Any], length: float) -> Callable[..., tuple[Array, Array]]:
        """A compiled function that gives each orbit's gradient in a window, and its growth, or NaN if it failed."""

        def growth(flat: Array, weights: Array, slope: Scalar, t: Scalar, start: _Start) -> tuple[Scalar, Array]:
            system, _ = self._member(flat, start.key, 0)
            # The orbit has forgotten its start, but not its energy. Scaling the momenta gives it make's, on average.
            gap = start.energy_gradient @ flat - energy(system, start.x)
            shift = (gap - lax.stop_gradient(gap)) / jnp.where(slope == 0, np.inf, slope)
            x = start.x + shift.astype(start.x.dtype) * momenta(start.x)
            with Run("sensitivity", system, as_starts(system, x), options) as run:
                run = run.replace(overruns=True)  # the times are those of a run that has been checked
                orbit = run.start(basis=start.basis[None])
                if system.driven:
                    elapsed = jnp.round((t - run.t0) / run.dt)
                    orbit = orbit._replace(steps=orbit.steps + elapsed.astype(orbit.steps.dtype))
                orbit, _ = run.advance(Probe(), orbit, run.schedule(run.steps(length, "window")).unrecorded())
                return weights @ orbit.growth[0], run.masked(orbit.growth, orbit)[0]

        settings = repr((options, length))
        if settings not in self._compiled:
            self._compiled[settings] = jax.jit(jax.vmap(jax.grad(growth, has_aux=True), (None, None, None, None, 0)))
        return self._compiled[settings]
