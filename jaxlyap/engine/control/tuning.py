"""Choose a scheme and a fixed step for a given accuracy, by a short trial."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...integrators import Integrator
from ...precision import wide
from ...tracing import Count
from ..hardware import chunks
from ..orbit import Control, Interval, Member, Orbit, Probe, Setup
from ..schedule import Schedule
from .jumps import Jumps
from .starts import Starts

#: A trial lasts this many intervals, or this many steps.
_INTERVALS, _STEPS = 200, 4000
#: A long run meets larger errors than a trial does, so the trial aims this much lower.
_MARGIN = 4
#: A tangent vector's error over an interval may be this many times `tol`: at a fixed point it alone sets the step.
#: And a state this many times better than `tol` is good enough, whatever round-off does to a tiny energy.
_LEEWAY = 1e3
_MOST_STEPS, _DOUBLED_EVERY = 2**16, 16


class _Doubling(Probe):
    """Keeps the largest differences that halving the step makes: to the state over an interval, and to a vector.

    The vector is a fixed one with a share in every direction, and is compared after one step, so that the directions
    that contract fast are seen before they vanish.
    """

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Any:
        before, n, dt = interval.before, interval.steps.n, member.setup.dt

        ways, t = [(dt / 2, 2 * n), (dt / 2, 2), (dt, 1)], member.time(before)
        # A conserved energy shows the errors of every interval by itself.
        due = not member.setup.system.conserves_energy or before.steps // n % _DOUBLED_EVERY == 0
        if member.setup.control:  # the orbit's own steps end on switches, so smooth ones are compared
            member, ways = member.held(member.switches(before.x, t, None).modes), [*ways, (dt, n)]

        def again(way: Any) -> Any:
            vector = np.cos(np.arange(1, len(before.x) + 1) ** 2).astype(before.x.dtype)[:, None]
            return member.advance(t, before.x, vector, way[0], Count(way[1] * due))[:2]

        x, w = lax.map(again, tuple(map(jnp.stack, zip(*ways, strict=True))))
        apart = x[0] - (x[3] if member.setup.control else orbit.x)
        for index, period in member.setup.system.wrap:
            apart = jnp.where(np.arange(len(apart)) == index, apart - period * jnp.round(apart / period), apart)
        turned = n.astype(w.dtype) * jnp.abs(w[1] - w[2]).max() / jnp.abs(w[1]).max()
        seen = jnp.abs(apart).max(), jnp.abs(x[0]).max(), turned
        return tuple(jnp.where(due, jnp.maximum(old, new), old) for old, new in zip(orbit.memo, seen, strict=True))


class _Trial:
    """A few members of an ensemble, to be run over intervals of length `span`."""

    def __init__(self, starts: Starts, tol: float, span: float, control: Control | None) -> None:
        self.starts, self.tol, self.span, self.control = starts, tol, span, control

    def excess(self, integrator: Integrator, steps: int, intervals: int) -> np.ndarray:
        """Each member's error over what is allowed, with `steps` steps in an interval; infinite if it failed."""
        system, parameters, x0, t0 = self.starts
        setup = Setup(system, integrator, wide(self.span / steps), wide(t0), self.control)
        start = setup.start(x0, np.zeros((*x0.shape, 0), x0.dtype), (np.zeros(len(x0), x0.dtype),) * 3)
        schedule = Schedule.through(steps * min(intervals, max(4, _STEPS // steps)), steps)
        orbit = chunks.briefly(setup, parameters, _Doubling(), start, schedule)
        state, size, tangent = orbit.memo
        with np.errstate(all="ignore"):
            error = state / np.where(size == 0, 1, size)
            if system.conserves_energy:
                error = np.minimum(orbit.energy.drift / orbit.energy.scale(np), error * _LEEWAY)
            ratio = np.maximum(error * _MARGIN, tangent / _LEEWAY) / self.tol
        return np.where((orbit.status == 0) & np.isfinite(ratio), ratio, np.inf)

    def fewest_steps(self, integrator: Integrator, intervals: int, most: int, first: int = 1) -> int | None:
        """About the fewest steps in an interval that meet the tolerance, or None if `most` don't.

        A member that fails may need a shorter step, or may escape whatever the step. It is given up when a step 16
        times shorter than the others need doesn't save it.
        """
        too_few, enough, steps = 0, None, first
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
    starts: Starts, integrators: Sequence[Integrator], tol: float, span: float, most: int
) -> tuple[Integrator, float] | None:
    """The integrator that meets `tol` with the fewest evaluations, and its step, which divides `span` into at most
    `most`; None if none does."""
    trial, best = _Trial(starts, tol, span, None), None
    for integrator in integrators:
        allowed = min(most, (best[0].evaluations * best[1] - 1) // integrator.evaluations) if best else most
        if steps := trial.fewest_steps(integrator, _INTERVALS, allowed, allowed if best else max(1, most // 16)):
            best = integrator, steps
    return best and (best[0], span / best[1])


def tune_named(starts: Starts, integrator: Integrator, tol: float, span: float, jumps: Jumps) -> float:
    """The step with which the user's own integrator meets `tol`."""
    control = Control(None, wide(0), wide(np.inf), *jumps.followed(kinks=False)) if jumps.jumps.any() else None
    trial = _Trial(starts, tol, span, control)
    # If every member escapes, a shorter trial ends before they do.
    for intervals, most in ((_INTERVALS, _STEPS), (8, _STEPS), (1, _MOST_STEPS)):
        if steps := trial.fewest_steps(integrator, intervals, most):
            return span / steps
    raise ValueError(
        f"No step of {integrator.name} down to {span / _MOST_STEPS:.1e} met tol = {tol:g} in a trial over a time "
        f"{span:g}. Leave integrator out, to have the steps follow the error; or set dt, or a larger tol."
    )
