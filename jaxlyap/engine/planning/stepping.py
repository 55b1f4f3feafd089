"""Settle how a run steps, from the user's keywords, the model's defaults, and what the equations show."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arguments import is_traced, number, positive
from ...errors import warn
from ...integrators import Exponential, Integrator, Inversion, candidates, choose, controlled
from ...precision import wide
from ...systems import Flow, Map, System
from ..checks.jacobian import is_doubtful
from ..orbit import Control, Setup
from . import times
from .jumps import Jumps, find_jumps, with_near_tails
from .pilot import Pilot, fly, scout
from .pulses import longest_step
from .starts import Starts
from .stiffness import Damping, find_damping, is_forcing, stiffness
from .tuning import tune, tune_exponential, tune_named

#: The default `tol`, by the bytes in a number.
_TOLERANCES = {8: 1e-9, 4: 1e-4}
#: A history is seldom held more accurately than this, so its steps needn't be.
_HISTORY_TOLERANCE = 1e-7
#: An orbit fails if it needs a step shorter than this many `dt`.
_SHORTEST = 1e-18
#: Fixed symplectic steps are tried unless the pilot's differ by more than this, and taken if they are at most this
#: many times as many: each is cheaper, and their energy doesn't drift.
_UNEVEN, _DEARER = 30, 4
#: They are given up for an orbit whose energy error passes this many `tol`.
_LIMIT = 10
#: Steps shrink this much in a Kepler orbit of eccentricity 0.9998, where the exponents' error passes a few percent.
_DEEPEST = 1e6
#: About so many exponential steps make one of the pilot's.
_EXPONENTIAL_STEPS = 10
_HIDDEN = (
    "Choosing a fixed step to meet tol needs concrete values, which jit, vmap and grad hide. Leave integrator out, to "
    "have the steps follow the error, or set dt."
)


class Stepping(NamedTuple):
    """How a run steps."""

    setup: Setup
    dt: float
    #: The time between orthonormalisations, and by default between samples, in units of `dt`.
    interval: int
    spacing: int
    tol: float | None = None
    #: What `integrator=` takes to repeat the run: as it is set up, and if its fallback is needed.
    names: tuple[str, str] = ("map", "map")
    #: What to warn of.
    complaints: tuple[str, ...] = ()
    #: With a linear part: the number of vectors, and the most that the steps can follow.
    vectors: int | None = None
    resolved: int | None = None


class Request(NamedTuple):
    """What an analysis asks of its steps."""

    #: Lengths of time that a chosen `dt` should divide, the one that matters most first; and the run's own length.
    lengths: Sequence[float]
    duration: float
    #: Whether that length was given, and whether there are tangent vectors.
    bounded: bool
    vectors: bool
    #: Whether samples are saved at the default spacing, and whether each step is searched for events.
    sampled: bool
    searched: bool
    traced: bool
    #: The number of vectors; None if it is left to the default.
    k: int | None = None
    #: Whether time goes backwards, whatever the sign of `dt`, and for a map too.
    backward: bool = False


def choose_stepping(system: System, starts: Starts, options: Mapping[str, Any], request: Request) -> Stepping:
    """A given `dt` is every step. Without one, steps follow the error, unless fixed symplectic ones serve."""
    frozen, tau = starts.system, options.get("tau", system.tau)
    tau = None if tau is None else positive(tau, "tau")
    name, extras = _parse(options.get("integrator"))
    damping = find_damping(starts, request.k) if frozen.parts else None
    integrator, doubtful = choose(frozen, name, damping and damping.modes), is_doubtful(frozen.outline())
    if frozen.kind is Map:
        if "tol" in options or number(options.get("dt", 1), "dt") not in (1, -1 if request.backward else 1):
            raise ValueError(
                f"{system.name} is a map: it goes forwards, an iteration at a time, and takes no dt or tol."
            )
        checks = doubtful and not request.traced
        integrator, way = (Inversion(), -1.0) if request.backward else (integrator, 1.0)
        setup = Setup(frozen, integrator, wide(way), wide(starts.t0), watches=checks, checks_jacobian=checks)
        return Stepping(setup, way, times.nearest(tau or 1), times.nearest(tau or 1))
    if "dt" in options and "tol" in options and name is None:
        raise ValueError("Give dt or tol, not both: without dt, the steps are chosen to meet tol.")
    tol = options.get("tol", extras.get("tol"))
    dt = options.get("dt", system.dt if tol is None else None)
    if dt is not None and (dt := number(dt, "dt")) == 0:
        raise ValueError("dt is 0, but a step must have a length. Leave it out to have one chosen.")
    if frozen.points and (dt or 1) < 0:
        raise ValueError(f"dt is {dt:g}, but a delay equation can't be run backwards.")
    if frozen.points and dt is None and tol is None:
        tol = max(_HISTORY_TOLERANCE, _TOLERANCES[frozen.state.dtype.itemsize])
    tol = _checked_tol(tol, frozen.state.dtype) if dt is None or tol is not None else None

    few, duration = starts.spread(), math.copysign(request.duration, -1 if request.backward else dt or 1)
    jumps = find_jumps(few, duration)
    longest = extras.get("max_step") or (longest_step(few, duration) if frozen.driven else math.inf)
    adapts, watched, spacing = tol is not None and integrator.estimates, "tol" in extras, tau or 1
    complaints: list[str] = []
    # Where no trial can choose an exponential step, steps that follow the error are slower but right.
    if isinstance(integrator, Exponential) and dt is None and name is None:
        integrator = controlled(frozen) if is_traced(starts.revealed()) or jumps.jumps.any() else integrator
    k, resolved = damping.usual if damping and request.k is None else None, None
    if damping and isinstance(integrator, Exponential):
        dt, tau, spacing, k = _exponential(starts, integrator, damping, dt, tol, tau, longest, options, request)
        resolved = None if frozen.points else max(k, damping.resolved(dt))
        if k > damping.resolved(dt) and not request.traced and (frozen.points or not is_forcing(starts)):
            complaints.append(
                f"A step of {abs(dt):g} can follow only {damping.resolved(dt)} of the {k} vectors, so the exponents "
                f"after those may be artefacts. Take a smaller k, dt below {damping.steps[k - 1]:.2g}, or no dt."
            )
    elif dt is None:
        assert tol is not None
        named = integrator if name else None
        integrator, dt, tau, spacing, pilot = _chosen(starts, named, tol, tau, jumps, longest, request)
        jumps = pilot.jumps
        if frozen.kind is Flow and not frozen.points:
            onwards = functools.partial(fly, tol=tol, jumps=jumps, longest=longest)
            warn(*filter(None, [stiffness(pilot, onwards, request.duration)]))
        if pilot.plunge > _DEEPEST and request.vectors:
            complaints.append(
                f"A close passage makes the steps {pilot.plunge:.0e} times shorter. Tangent vectors lose most of their "
                "digits there, and can show false chaos. Regularise the coordinates, or soften the force."
            )
        adapts, watched = integrator.estimates, name is None or watched
    elif not request.traced:
        jumps = scout(starts, tol or _checked_tol(None, frozen.state.dtype), jumps, longest, adapts=adapts)
    dt = -abs(dt) if request.backward else dt
    if watched and not adapts and request.traced:  # one program can't hand an orbit over to another
        integrator, adapts = controlled(frozen), True
    if adapts and request.traced:
        jumps = with_near_tails(few, duration, jumps)

    def control(tol: float | None) -> Control:
        bounds = wide(_SHORTEST), wide(math.inf if tol is None else longest / abs(dt))
        return Control(tol and np.asarray(tol, frozen.state.dtype), *bounds, *jumps.followed(kinks=tol is not None))

    setup = Setup(frozen, integrator, wide(dt), wide(starts.t0), watches=adapts or not request.traced)
    setup = setup.replace(checks_jacobian=doubtful and not request.traced)
    spelled = _spelled(integrator, tol=tol, max_step=longest if longest < math.inf else None)
    names = integrator.name, integrator.name
    if adapts:
        setup, names = setup.replace(control=control(tol)), (spelled, spelled)
    elif jumps.jumps.any() or ("qr" in extras and request.traced):
        setup = setup.replace(control=control(None))
    elif watched and tol:
        fallback = controlled(frozen), control(tol)
        limit = np.asarray(_LIMIT * tol + 1e4 * np.finfo(frozen.state.dtype).eps, frozen.state.dtype)
        setup, names = setup.replace(fallback=fallback, limit=limit), (integrator.name, spelled)
    elif ("tau" not in options or "qr" in extras) and not request.traced:
        setup, names = (
            setup.replace(fallback=(integrator, control(None))),
            (integrator.name, _spelled(integrator, qr="auto")),
        )
    if abs(dt) > longest and not adapts:
        complaints.append(
            f"The forcing has pulses that a step of {abs(dt):g} can miss. Take dt below {longest / 8:.1g}, or leave "
            "it out."
        )
    complaints += jumps.complaints(adapts=adapts)
    interval, between = (times.nearest(length / abs(dt)) for length in (tau or 1, spacing))
    if damping and damping.shared and isinstance(integrator, Exponential) and setup.control is None:
        setup = setup.ready(starts.only(0).parameters)
    return Stepping(setup, dt, interval, between, tol, names, tuple(complaints), k, resolved)


def _exponential(
    starts: Starts,
    integrator: Integrator,
    damping: Damping,
    dt: float | None,
    tol: float | None,
    tau: float | None,
    longest: float,
    options: Mapping[str, Any],
    request: Request,
) -> tuple[float, float, float, int]:
    """`dt`, `tau`, the default time between samples and `k`. Those not given are made to suit the vectors."""
    chosen, span, own, spacing = dt is None, abs(dt or 0), tau or 1, tau or 1
    if dt is None:
        if is_traced(starts := starts.revealed()):
            raise ValueError(_HIDDEN)
        assert tol is not None
        duration, dtype = request.duration, starts.x.dtype
        most = min(tau or max(1, times.default_tau(math.inf, duration, dtype)), duration, longest / 8)
        dt = tune_exponential(starts.made_up().demanding(), integrator, tol, most, duration, shared=damping.shared)
        own = tau or times.default_tau(min(_EXPONENTIAL_STEPS * dt, max(most, 1)), duration, dtype)
        spacing = tau or times.default_spacing(dt, duration, own)
        span = times.common_span([*request.lengths, *[spacing] * request.sampled, own], own, most_parts=4)
    k = damping.vectors(dt, chosen=chosen) if request.k is None else request.k
    step = min(abs(dt), damping.steps[k - 1]) if k and "dt" not in options else abs(dt)
    dt = math.copysign(span / math.ceil(span / step - 1e-6), dt)
    if k and "tau" not in options:
        # A search for converged vectors takes one more along.
        most = damping.intervals[min(k, len(damping.intervals) - 1) if k < damping.resolved(dt / 4) else k - 1]
        own = own if own <= most else abs(dt) * max(1, math.floor(own / math.ceil(own / most) / abs(dt) + 1e-6))
    return dt, own, spacing, k


def _chosen(
    starts: Starts,
    named: Integrator | None,
    tol: float,
    tau: float | None,
    jumps: Jumps,
    longest: float,
    request: Request,
) -> tuple[Integrator, float, float, float, Pilot]:
    """The integrator, `dt`, `tau`, the default time between samples and the pilot, for a run that has no `dt`."""
    frozen, pilot = starts.system, Pilot(math.inf, 1, balanced=False, jumps=jumps)
    adapts = named is None or named.estimates
    if not request.traced:
        starts = starts.demanding()
        pilot = fly(starts, tol, jumps, longest)
    elif not adapts:
        raise ValueError(_HIDDEN)
    step, unevenness, balanced, jumps, *_ = pilot
    duration = request.duration if request.bounded or step == math.inf else max(request.duration, 1e3 * step)
    own = tau or times.default_tau(step, duration, frozen.state.dtype)
    spacing = tau or times.default_spacing(step, duration, own)
    lengths = [*request.lengths, *[spacing] * request.sampled, own]
    span = times.common_span(lengths, own, most_parts=4)
    if named and not adapts:
        return named, tune_named(starts, named, tol, span, jumps), own, spacing, pilot
    suits = named is None and not request.traced and balanced and not jumps.jumps.any() and not request.searched
    suits = suits and not jumps.narrow and unevenness < _UNEVEN
    if suits and (found := tune(starts, candidates(frozen), tol, span, math.ceil(_DEARER * (span / step + 1)))):
        return *found, own, spacing, pilot
    span = times.common_span(lengths, own, most_parts=1000)
    parts = 10 ** max(1, math.ceil(math.log10(span / step))) if step < math.inf else 100
    return named or controlled(frozen), span / parts, own, spacing, pilot


def _checked_tol(tol: float | None, dtype: np.dtype) -> float:
    tol, least = positive(_TOLERANCES[dtype.itemsize] if tol is None else tol, "tol"), 50 * np.finfo(dtype).eps
    if not least <= tol < 1:
        raise ValueError(f"tol is {tol:g}, but in {dtype} it must lie between {least:.0e} and 1.")
    return tol


def _spelled(integrator: Integrator, **extras: float | str | None) -> str:
    return f"{integrator.name}({', '.join(f'{key}={value}' for key, value in extras.items() if value)})"


def _parse(integrator: Any) -> tuple[Any, dict[str, Any]]:
    """The reverse of `_spelled`."""
    if not isinstance(integrator, str) or not (match := re.fullmatch(r"(\w+)\((.*)\)", integrator.replace(" ", ""))):
        return integrator, {}
    parts = [re.fullmatch(r"(tol|max_step)=(\d+\.?\d*(?:e[-+]?\d+)?)|(qr)=auto", part) for part in match[2].split(",")]
    if not all(parts):
        raise ValueError(
            f"integrator is {integrator!r}, but only tol=, max_step= and qr=auto may follow a scheme's name, as in "
            "'dop853(tol=1e-9, max_step=0.01)'."
        )
    return match[1], {part[1] or part[3]: part[3] or positive(float(part[2]), part[1]) for part in parts if part}
