"""Derivatives by reverse mode over short windows of long orbits, after Lea, Allen and Haine (2000).

Each window starts where the last one ended, with no derivative carried over, so whatever responds to the parameters
more slowly than that is missed. A longer window would miss less, but its noise grows exponentially.

The engine runs the orbits. Its loop is slow to compile in reverse mode, so each window is retraced in even steps, which
must give the growth that the engine found. Only where they can't, as at a jump, is the engine itself differentiated.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...engine import HORIZON, Probe, Progress, Run
from ...errors import LyapunovWarning
from ...integrators import Exponential, choose
from ...linalg import diagonal, orthonormalise
from ...systems import Map, System, freeze
from ...tracing import Count, repeat
from .family import Family, Objective, Slopes, energy, momenta
from .sample import Sample, as_starts, follow

#: The default window, in Lyapunov times.
_WINDOW = 1.0
#: One run of the engine gives at most this many windows, and this many numbers for their starts.
_CHUNK, _MOST_NUMBERS = 64, 2**23
#: The most even steps in a window, and by how much they may miss its growth on average: in earnest, and for a guide.
_MOST_STEPS, _MISS, _ROUGH_MISS = 2**12, 1e-3, 3e-2

#: From a system, the time, a state, its vectors, and a number and a length of steps: the growth of the vectors.
Advance = Callable[..., Any]


class Windows:
    """The estimator for a family. It compiles once, for any theta."""

    def __init__(self, family: Family, window: float | None) -> None:
        self.family, self._window = family, window
        self._pulls = jax.jit(jax.vmap(self._pull, (None, 0, 0, 0)))
        self._evenly = self._gradients(self._in_even_steps)
        self._on_the_engine = functools.lru_cache(1)(lambda *_: self._gradients(self._by_the_engine))

    @property
    def _dt(self) -> float:
        return self.family.options.get("dt", 1)

    @property
    def _steps(self) -> int:
        family = self.family
        return max(1, round((self._window or min(_WINDOW / family.rate, family.t)) / abs(self._dt)))

    @property
    def length(self) -> float:
        """The length of a window."""
        return self._steps * abs(self._dt)

    def __call__(self, flat: np.ndarray, objective: Objective, progress: Progress) -> Slopes:
        centre, unknown = self.family.run(flat, range(1), visits=1), np.full(len(flat), np.nan)
        if centre.ok.sum() < 2:
            return Slopes(centre, unknown, unknown)
        ensemble = self.family.ensemble(flat, range(1))[0]
        gradients = self.each(flat, ensemble, centre, objective.weights(centre.mean()), progress)
        if len(gradients) < 2:
            return Slopes(centre, unknown, unknown, None, ("The orbits failed in the windows.",))
        span, stderr = self.length * centre.mean()[0], gradients.std(0, ddof=1) / math.sqrt(len(gradients))
        too_long = f"A window spans {span:.0f} Lyapunov times, so rare orbits rule the gradient. Take a shorter window."
        return Slopes(centre, gradients.mean(0), stderr, None, (too_long,) if span > HORIZON else ())

    def each(
        self,
        flat: np.ndarray,
        ensemble: System,
        centre: Sample,
        weights: np.ndarray,
        progress: Progress,
        rough: int | None = None,
    ) -> np.ndarray:
        """The gradient from each orbit that lasts, over the stretch of time that `centre` ran.

        With `rough` there are at most that many windows, and even steps serve for all of them.
        """
        family, (keys, starts), x = self.family, self.family.origins(0), centre.states[:, 0]
        count = max(1, min(math.floor(family.t / self.length + 1e-9), rough or 2**62))
        chunk = int(np.clip(_MOST_NUMBERS // centre.bases[:, 0].size, 1, _CHUNK))
        pulls, kinetic = self._pulls(flat, keys, starts, x)
        shared = flat, weights, np.asarray(kinetic)[centre.ok].mean()
        is_map, most_missed = ensemble.kind is Map, _ROUGH_MISS if rough else _MISS
        progress.expect(count)

        def window(run: Sample, i: int, ok: np.ndarray, steps: int) -> tuple[np.ndarray, int]:
            """The orbits' gradients in a window, and the even steps that it takes, or 0 if none will do."""
            own = keys, pulls, run.states[:, i], run.bases[:, i]
            while 0 < steps <= _MOST_STEPS:
                dt = self._dt * self._steps / steps
                gradients, growth = map(np.asarray, self._evenly(shared, (run.times[0, i], steps, dt), *own))
                missed = np.abs(growth - run.gains[:, i])[ok].sum(0).max(initial=0) > most_missed * ok.sum()
                last = is_map or 2 * steps > _MOST_STEPS
                if (not missed and np.isfinite(growth[ok]).all()) or (rough and last):
                    return gradients, steps
                steps = 0 if last else 2 * steps
            exact = self._on_the_engine(self._steps, repr(family.options))
            return np.asarray(exact(shared, (run.times[0, i], 0, 0), *own)[0]), 0

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            done, steps, t0, x, basis, total, ok = state
            more = min(chunk, count - done) if done else 1
            basis = np.where(ok[:, None, None], basis, basis[ok.argmax()])
            options = family.options | {"t0": t0, "basis": basis, "checkpoint": family.series.checkpoint}
            run = follow(ensemble, x, more * self.length, options, parts=more, visits=more + 1)[0]
            ok = ok & run.ok
            for i in range(more):
                gradients, steps = window(run, i, ok, steps)
                total = total + gradients
                progress.add(1)
            done = done + more if ok.any() else count
            return done, steps, float(run.times[0, -1]), run.states[:, -1], run.bases[:, -1], total, ok

        steps = self._steps if is_map else min(self._steps, _MOST_STEPS // 4)
        steps *= bool(rough) or self._is_smooth(ensemble, x)
        start = 0, steps, float(centre.times[0, 0]), x, centre.bases[:, 0], np.zeros(pulls.shape), centre.ok
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LyapunovWarning)  # a long window is reported once, for the whole estimate
            # Only a gradient shows how make depends on theta, so the first window's identifies the rest.
            *_, totals, ok = family.series.loop(step, step(start), lambda state: state[0] == count)
            jax.effects_barrier()
        return totals[ok] / (count * self.length)

    def _is_smooth(self, ensemble: System, x: np.ndarray) -> bool:
        """Whether the engine's steps land on no switch. The derivative of its time is lost to even steps."""
        with self._run(ensemble, x, duration=self.family.t) as run:
            return not run.setup.switches

    def _run(self, system: System, x: Any, duration: float | None = None) -> Run:
        return Run("sensitivity", system, as_starts(system, x), self.family.options, duration=duration)

    def _pull(self, flat: Any, key: Any, start: Any, x: Any) -> tuple[Any, Any]:
        """The gradient of the energy that `make` gives a member, and p · ∂H/∂p at `x`."""

        def given(flat: Any) -> Any:
            system, x0 = self.family.make(flat, key)
            return energy(system, jnp.asarray(x0)[start])

        system = self.family.make(flat, key)[0]
        return jax.grad(given)(flat), jax.jvp(functools.partial(energy, system), (x,), (momenta(x),))[1]

    def _gradients(self, advance: Advance) -> Callable[..., Any]:
        """A compiled function that gives each orbit's gradient in a window, and its growth."""

        def growth(flat: Any, weights: Any, kinetic: Any, clock: Any, key: Any, pull: Any, x: Any, basis: Any) -> Any:
            system = self.family.make(flat, key)[0]
            # The orbit has forgotten its start, but not its energy. Scaling the momenta gives it make's, on average.
            gap = pull @ flat - energy(system, x)
            shift = (gap - lax.stop_gradient(gap)) / jnp.where(kinetic == 0, np.inf, kinetic)
            found = advance(system, clock[0], x + shift.astype(x.dtype) * momenta(x), basis, *clock[1:])
            return weights @ found, found

        each = jax.vmap(jax.grad(growth, has_aux=True), (None, None, None, None, 0, 0, 0, 0))
        return jax.jit(lambda shared, clock, *own: each(*shared, clock, *own))

    def _by_the_engine(self, system: System, t: Any, x: Any, basis: Any, *_: Any) -> Any:
        with self._run(system, x) as run:
            run.overruns = True  # the times are those of a run that has been checked
            orbit = run.start(basis=basis[None])
            if system.driven:
                orbit = orbit._replace(steps=orbit.steps + jnp.round((t - run.t0) / run.dt).astype(orbit.steps.dtype))
            return run.advance(Probe(), orbit, run.schedule(self._steps).unrecorded())[0].growth[0]

    def _in_even_steps(self, system: System, t: Any, x: Any, basis: Any, steps: Any, dt: Any) -> Any:
        """The growth in a map's iterations, or in so many steps: exponential if the engine's are, and else of RK4."""
        frozen = freeze(system, len(x), x.dtype)[0]
        integrator, member, prepared = choose(frozen, None if system.kind is Map else "rk4"), frozen.member([]), None
        if system.has_linear_part:
            with self._run(system, x) as run:
                if isinstance(run.setup.integrator, Exponential):
                    integrator, prepared = run.setup.integrator, run.setup.integrator.prepare(member, frozen.state, dt)

        def step(i: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            given = member, t + i * dt, carry[0], carry[1], dt, Count(1)
            if prepared is None:
                x, w, _ = integrator.advance(*given, unroll=False)
            else:
                x, w, _ = integrator.advance_prepared(prepared, *given)
            basis, r = orthonormalise(w)
            return x, basis, carry[2] + jnp.log(diagonal(r))

        return repeat(step, (x, basis, jnp.zeros(basis.shape[1])), Count(steps, _MOST_STEPS))[2]
