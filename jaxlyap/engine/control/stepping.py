"""Settle the integrator, the step and the interval from the user's keywords and the model's defaults."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...arguments import number, positive
from ...integrators import Integrator, candidates, choose
from ...systems import Frozen, Map, System
from .tuning import tune

#: The default `tol`, by the bytes in a number.
_TOLERANCES = {8: 1e-9, 4: 1e-4}


class Stepping(NamedTuple):
    """How a run steps. `interval` is the steps between orthonormalisations; `tol` is None unless it chose the step."""

    integrator: Integrator
    dt: float
    interval: int
    tol: float | None = None


def choose_stepping(
    system: System, frozen: Frozen, options: Mapping[str, Any], finest: Mapping[str, Any], trial: Any
) -> Stepping:
    """`trial` is the members' parameters, their starts and `t0`, or None under a transform.

    `finest` holds lengths of time that a step chosen by `tol` should divide, the one that matters most last.
    """
    tau = positive(options.get("tau", system.tau or 1.0), "tau")
    integrator = choose(frozen, options.get("integrator"))
    if frozen.kind is Map:
        if "tol" in options or number(options.get("dt", 1), "dt") != 1:
            raise ValueError(
                f"{system.name} is a map: it goes forwards, an iteration at a time, and takes no dt or tol."
            )
        return Stepping(integrator, 1.0, _nearest(tau))
    if "dt" in options and "tol" in options:
        raise ValueError("Give dt or tol, not both: tol is a way of choosing dt.")
    dt = None if "tol" in options else options.get("dt", system.dt)
    if dt is not None:
        if (dt := number(dt, "dt")) == 0:
            raise ValueError("dt is 0, but a step must have a length. Leave it out to have one chosen.")
        return Stepping(integrator, dt, _nearest(tau / abs(dt)))
    tol = positive(options.get("tol", _TOLERANCES[frozen.state.dtype.itemsize]), "tol")
    if trial is None:
        raise ValueError(
            "Choosing a step to meet tol needs concrete values, which jit, vmap and grad hide. Set dt, in place of "
            "tol; a call outside the transform reports its choice in result.settings."
        )
    lengths = [positive(length, name) for name, length in reversed(list(finest.items())) if length is not None]
    span = _common_span([*lengths, tau], min(tau, 1.0))
    integrator, dt = tune(frozen, [integrator] if "integrator" in options else candidates(frozen), tol, span, *trial)
    return Stepping(integrator, dt, _nearest(tau / dt), tol)


def _common_span(lengths: list[float], longest: float) -> float:
    """A length up to `longest` that divides the first of these, and as many of the others as it cheaply can."""
    span = lengths[0]
    for length in lengths[1:]:
        shorter, longer = sorted((span, length))
        parts = [n for n in range(1, 5) if abs(math.remainder(longer * n / shorter, 1)) < 1e-6]
        span = shorter / parts[0] if parts else span
    return span / math.ceil(span / min(longest, *lengths) - 1e-6)


def _nearest(steps: float) -> int:
    return max(1, math.floor(min(steps, 2.0**29) + 0.5))
