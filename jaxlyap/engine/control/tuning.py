"""Choose a scheme and a step for a given accuracy, by a short trial."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...integrators import Integrator
from ...precision import widest_float
from ...systems import Frozen
from ...tracing import Count
from ..hardware import chunks
from ..loop import Interval, Member, Orbit, Probe, Setup, fresh_orbit
from ..progress import Progress
from ..schedule import Schedule
from ..storage.journal import Journal

#: A trial takes this many members, and the extreme ones, through this many intervals or this many steps.
_MEMBERS, _INTERVALS, _STEPS = 5, 200, 4000
#: A long run meets larger errors than a trial does, so the trial aims this much lower.
_MARGIN = 4
#: A tangent vector's error over an interval may be this many times `tol`: at a fixed point it alone sets the step.
#: And a state this many times better than `tol` is good enough, whatever round-off does to a tiny energy.
_LEEWAY = 1e3
_MOST_STEPS = 2**16


class _Doubling(Probe):
    """Keeps the largest differences that halving the step makes: to the state over an interval, and to a vector.

    The vector is a fixed one with a share in every direction, and is compared after one step, so that the directions
    that contract fast are seen before they vanish.
    """

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Any:
        before, n, dt = interval.before, interval.steps.n, member.setup.dt

        def again(way: Any) -> Any:
            vector = _generic(before.x)[:, None]
            return member.advance(member.time(before), before.x, vector, way[0], Count(way[1]))[:2]

        x, w = lax.map(again, (jnp.stack([dt / 2, dt / 2, dt]), jnp.stack([2 * n, 2, 1])))
        apart = x[0] - orbit.x
        for index, period in member.setup.system.wrap:
            apart = jnp.where(np.arange(len(apart)) == index, apart - period * jnp.round(apart / period), apart)
        turned = n.astype(w.dtype) * jnp.abs(w[1] - w[2]).max() / jnp.abs(w[1]).max()
        return tuple(map(jnp.maximum, orbit.memo, (jnp.abs(apart).max(), jnp.abs(x[0]).max(), turned)))


def _generic(like: Any) -> Any:
    return np.cos(np.arange(1, len(like) + 1) ** 2).astype(like.dtype)


class _Trial:
    """A few members of an ensemble, to be run over intervals of length `span`."""

    def __init__(self, system: Frozen, tol: float, span: float, parameters: Any, x0: Any, t0: float) -> None:
        self.system, self.tol, self.span, self.t0 = system, tol, span, t0
        members = _representatives(system, parameters, x0, t0)
        self.parameters, x0 = [values[members] for values in parameters], x0[members]
        self.start = fresh_orbit(x0, np.zeros((*x0.shape, 0), x0.dtype), (np.zeros(len(x0), x0.dtype),) * 3)

    def excess(self, integrator: Integrator, steps: int, intervals: int) -> np.ndarray:
        """Each member's error over what is allowed, with `steps` steps in an interval; infinite if it failed."""
        setup = Setup(self.system, integrator, *(np.asarray(v, widest_float()) for v in (self.span / steps, self.t0)))
        schedule = Schedule.through(steps * min(intervals, max(4, _STEPS // steps)), steps)
        quiet = Progress("", False)
        orbit, _ = chunks.advance(setup, self.parameters, _Doubling(), self.start, schedule, {}, quiet, Journal())
        state, size, tangent = orbit.memo
        with np.errstate(all="ignore"):
            error = state / np.where(size == 0, 1, size)
            if self.system.conserves_energy:
                error = np.minimum(orbit.energy.drift / orbit.energy.scale(np), error * _LEEWAY)
            ratio = np.maximum(error * _MARGIN, tangent / _LEEWAY) / self.tol
        return np.where((orbit.status == 0) & np.isfinite(ratio), ratio, np.inf)

    def fewest_steps(self, integrator: Integrator, intervals: int, most: int) -> int | None:
        """About the fewest steps in an interval that meet the tolerance, or None if `most` don't.

        A member that fails may need a shorter step, or may escape whatever the step. It is given up when a step 16
        times shorter than the others need doesn't save it.
        """
        too_few, enough, steps = 0, None, 1
        while too_few < steps <= most and (enough is None or steps < enough):
            ratios = self.excess(integrator, steps, intervals)
            alive = np.isfinite(ratios)
            worst = ratios[alive].max() if alive.any() else np.inf
            factor = np.clip(1.02 * worst ** (1 / max(integrator.order, 1)), 0.25, 4)
            if (
                worst <= 1
                and not alive.all()
                and np.isfinite(self.excess(integrator, 16 * steps, intervals)[~alive]).any()
            ):
                worst, factor = np.inf, 2
            too_few, enough = (steps, enough) if worst > 1 else (too_few, steps)
            steps = max(too_few + 1, math.ceil(steps * factor))
        return enough


def tune(
    system: Frozen, integrators: Sequence[Integrator], tol: float, span: float, parameters: Any, x0: Any, t0: float
) -> tuple[Integrator, float]:
    """The integrator that meets `tol` with the fewest evaluations, and its step, which divides `span`."""
    least = 50 * np.finfo(x0.dtype).eps
    if not least <= tol < 1:
        raise ValueError(f"tol is {tol:g}, but in {x0.dtype} it must lie between {least:.0e} and 1.")
    trial = _Trial(system, tol, span, parameters, x0, t0)
    # If every member escapes, a shorter trial ends before they do.
    for intervals, most in ((_INTERVALS, _STEPS), (8, _STEPS), (1, _MOST_STEPS)):
        found = [(integrator, trial.fewest_steps(integrator, intervals, most)) for integrator in integrators]
        if met := [(integrator, steps) for integrator, steps in found if steps]:
            integrator, steps = min(met, key=lambda pair: pair[0].evaluations * pair[1])
            return integrator, span / steps
    raise ValueError(
        f"No step down to {span / _MOST_STEPS:.1e} met tol = {tol:g} in a trial over a time {span:g}. The orbit may "
        "escape at once, the equations may not be smooth, or tau may be far too long for them. Set dt, or a larger tol."
    )


def _representatives(system: Frozen, parameters: list[Any], x0: np.ndarray, t0: float) -> np.ndarray:
    """Members spread through the ensemble, and those likely to need the shortest step: the farthest from the origin,
    the one that changes fastest at its start, and those at either end of each parameter's range."""
    finite = np.flatnonzero(np.isfinite(x0).all(1))
    if len(finite) <= _MEMBERS:
        return finite
    measures = [np.abs(x0).max(1), np.asarray(_quickness(system, parameters, x0, t0))]
    for values in parameters:
        flat = values.reshape(len(x0), -1)
        measures += [flat.max(1), -flat.min(1)] if flat.size and flat.dtype.kind in "if" else []
    extremes = [np.nan_to_num(measure[finite], nan=-np.inf).argmax() for measure in measures]
    return finite[np.unique([*np.linspace(0, len(finite) - 1, _MEMBERS).round().astype(int), *extremes])]


@jax.jit
def _quickness(system: Frozen, parameters: list[Any], x0: Any, t0: Any) -> Any:
    """The size of each member's Jacobian at its start, along one generic direction."""

    def one(own: list[Any], x: Any) -> Any:
        return jnp.abs(jax.jvp(lambda x: system.member(own).right_side(x, t0), (x,), (_generic(x),))[1]).max()

    return jax.vmap(one)(parameters, x0)
