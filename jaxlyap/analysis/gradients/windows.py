"""Derivatives by reverse mode over short windows of long orbits, after Lea, Allen and Haine (2000).

Each window starts where the last one ended, with no derivative carried over, so whatever responds to the parameters
more slowly than that is missed. A longer window would miss less, but its noise grows exponentially.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...engine import HORIZON, Probe, Progress, Run
from ...systems import Hamiltonian, System
from .family import Family, Objective, Slopes, quiet

#: The default window, in Lyapunov times, and the windows in one call.
_WINDOW, _CHUNK = 1.0, 16


class Windows:
    """The estimator for a family as it is now settled. It compiles once, for any theta."""

    def __init__(self, family: Family, window: float | None) -> None:
        self.family, dt = family, abs(family.options.get("dt", 1))
        self._steps = max(1, round((window or min(_WINDOW / family.rate, family.t)) / dt))
        #: The length of a window.
        self.length = self._steps * dt
        self._count = max(1, round(family.t / self.length))
        self._pulls = jax.jit(jax.vmap(self._pull, (None, 0, 0, 0)))
        self._chunk = jax.jit(self._windows)

    def __call__(self, flat: np.ndarray, objective: Objective, progress: Progress) -> Slopes:
        family = self.family
        progress.expect(self._count)
        centre = family.run(flat, range(1))
        if centre.ok.sum() < 2:
            return Slopes(centre, *np.full((2, len(flat)), np.nan))
        keys, starts = family.origins(0)
        try:
            pulls, kinetic = self._pulls(flat, keys, starts, centre.state)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "method='windows' differentiates make, but make passes theta or the key to NumPy, float, int or an if. "
                "Write it with jax.numpy, or use method='differences'."
            ) from error
        shared = flat, objective.weights(centre.mean()), np.asarray(kinetic)[centre.ok].mean()
        clock = round((family.end - family.options.get("t0", 0)) / family.options.get("dt", 1))

        def step(state: tuple[int, Any]) -> tuple[int, Any]:
            done, carry = state
            count = min(_CHUNK, self._count - done) if done else 1
            carry = jax.tree.map(np.array, self._chunk(shared, keys, pulls, carry, clock + self._steps * done, count))
            progress.add(count)
            return done + count, carry

        with quiet():
            # Only a gradient shows how make depends on theta, so the first window's identifies the rest.
            first = step((0, (centre.state, centre.basis, np.zeros(pulls.shape), centre.ok)))
            _, (_, _, totals, ok) = family.series.loop(step, first, lambda state: state[0] == self._count)
            jax.effects_barrier()
        gradients = totals[ok] / self._count
        if len(gradients) < 2:
            unknown = np.full(len(flat), np.nan)
            return Slopes(centre, unknown, unknown, None, ("The orbits failed in the windows.",))
        span, stderr = self.length * centre.mean()[0], gradients.std(0, ddof=1) / math.sqrt(len(gradients))
        too_long = f"A window spans {span:.0f} Lyapunov times, so rare orbits rule the gradient. Take a shorter window."
        return Slopes(centre, gradients.mean(0), stderr, None, (too_long,) if span > HORIZON else ())

    def _pull(self, flat: Any, key: Any, start: Any, x: Any) -> tuple[Any, Any]:
        """The gradient of the energy that `make` gives a member, and p · ∂H/∂p at `x`."""

        def energy(flat: Any) -> Any:
            system, x0 = self.family.make(flat, key)
            return _energy(system, jnp.asarray(x0)[start])

        system = self.family.make(flat, key)[0]
        return jax.grad(energy)(flat), jax.jvp(functools.partial(_energy, system), (x,), (_momenta(x),))[1]

    def _windows(self, shared: Any, keys: Any, pulls: Any, carry: Any, clock: Any, count: Any) -> Any:
        flat, weights, kinetic = shared
        each = jax.vmap(jax.grad(self._window, has_aux=True), (None, None, None, None, 0, 0, 0, 0))

        def window(i: Any, carry: Any) -> Any:
            x, basis, total, ok = carry
            gradient, orbit = each(flat, weights, kinetic, clock + self._steps * i, keys, pulls, x, basis)
            return orbit.x[:, 0], orbit.basis[:, 0], total + gradient, ok & (orbit.status[:, 0] == 0)

        return lax.fori_loop(0, count, window, carry)

    def _window(
        self, flat: Any, weights: Any, kinetic: Any, clock: Any, key: Any, pull: Any, x: Any, basis: Any
    ) -> Any:
        system = self.family.make(flat, key)[0]
        # The orbit has forgotten its start, but not its energy. Scaling the momenta gives it make's, on average.
        gap = pull @ flat - _energy(system, x)
        x += ((gap - lax.stop_gradient(gap)) / jnp.where(kinetic == 0, np.inf, kinetic)).astype(x.dtype) * _momenta(x)
        with Run("sensitivity", system, x, self.family.options) as run:
            orbit = run.start(basis=basis[None])
            orbit = orbit._replace(steps=orbit.steps + clock) if system.driven else orbit
            orbit = run.advance(Probe(), orbit, run.schedule(self._steps).unrecorded())[0]
        return weights @ orbit.growth[0] / self.length, orbit


def _energy(system: System, x: Any) -> Any:
    """H where it is conserved, else 0."""
    if isinstance(system, Hamiltonian) and not system.driven:
        q, p = jnp.split(x, 2)
        return system.value(q, p, 0.0)
    return jnp.zeros((), x.dtype)


def _momenta(x: Any) -> Any:
    return jnp.where(np.arange(len(x)) >= len(x) // 2, x, 0)
