"""What went wrong in a run, in words for its warning."""

import numpy as np

from ...systems import Map, grid
from ...systems.resonance import RADIANS, fastest_lost
from ..checks.doubling import LARGE_ERROR
from ..orbit import Orbit
from ..planning.starts import Starts
from ..planning.stiffness import longest_delays
from ..status import Status
from .run import Run

#: A relative energy error above this is warned of.
LARGE_ENERGY_ERROR = LARGE_ERROR
#: The largest `tails` of a history that is resolved, for a state and for a vector.
_STATE_TAIL, _VECTOR_TAIL = 3e-3, 3e-2
#: The most members that are searched for oscillations too fast for their history.
_MOST_SEARCHED = 256


def troubles(run: Run, orbit: Orbit) -> list[str]:
    """Sentences on the failed orbits, on large errors and on a doubtful Jacobian. The values must be concrete."""
    messages, ok = [], orbit.status == Status.OK
    failed = np.flatnonzero(~ok & (orbit.status != Status.FORBIDDEN))
    if len(failed):
        status, steps = Status(int(orbit.status[failed[0]])), int(orbit.steps[failed[0]])
        cause, remedy = f"{status.cause} by t = {run.time(steps):.6g}", _remedy(run, status, failed[:1], steps)
        cause = status.cause if status in (Status.NO_ORBIT, Status.EQUILIBRIUM) else cause
        if run.shape:
            index = ", ".join(map(str, np.unravel_index(run.part.start + failed[0], run.part.shape)))
            messages.append(f"{len(failed)} of {run.size} orbits failed (first: orbit {index}, {cause}).")
            messages.append(f"{remedy} Their results are NaN; see result.status.")
        else:
            messages.append(f"The orbit failed ({cause}). {remedy} Its results are NaN; see result.status.")
    varies = run.setup.adaptive or run.setup.limit is not None
    advice = "Take a smaller tol, unless it is round-off." if varies else "Take a shorter dt, or leave it out."
    energy, error = (
        np.nan_to_num(errors[ok]).max(initial=0) for errors in (run.energy_error(orbit), run.step_error(orbit))
    )
    if energy > min(max(LARGE_ERROR, run.tol or 0), 100 * (run.tol or 1)):
        messages.append(f"The relative energy error reached {energy:.1e}. {advice}")
    elif error > min(max(LARGE_ERROR, run.tol or 0), 1e4 * (run.tol or 1)):
        messages.append(f"The relative error of the steps reached {error:.1e}; see result.step_error. {advice}")
    return [*messages, *doubts(run, orbit)]


def doubts(run: Run, orbit: Orbit) -> list[str]:
    """The sentences on what no status and no estimate of the error shows."""
    messages, ok = [], orbit.status == Status.OK
    if orbit.watch is not None and orbit.watch.disagrees.any():
        messages.append(
            "The Jacobian that JAX derives disagrees with differences of the equations, so the tangent vectors follow "
            "another system. Look for round, floor, stop_gradient, a cast to integers or a custom derivative rule."
        )
    return [*messages, *_unresolved(run, orbit, ok), *run.complaints]


def _unresolved(run: Run, orbit: Orbit, ok: np.ndarray) -> list[str]:
    """A sentence if a delay equation's last history, or one of its vectors, has much in its highest degrees."""
    if not (points := run.equations.points) or not ok.any():
        return []
    tails, more = grid(points).tails, f"Give the Delay more points than its {points}, such as {2 * points + 1}"
    count, k = ok.sum(), min(run.k, orbit.basis.shape[-1])
    state = tails(orbit.x[ok].reshape(count, points, -1)).max()
    vectors = tails(orbit.basis[ok, :, :k].mT.reshape(count, k, points, run.N // points))
    # A decaying vector's errors arise where it is youngest, and so smallest.
    transient = run.settings.get("transient", 0)
    elapsed = run.length(orbit.steps[ok]) - (0 if isinstance(transient, tuple) else transient)
    longest = np.broadcast_to(longest_delays(run.equations, run.parameters), ok.shape)[ok]
    decay = -orbit.growth[ok, :k] * (longest / np.maximum(elapsed, longest))[:, None]
    vectors = (vectors * np.exp(np.clip(decay, 0, 50))).max(0)
    some = np.unique(np.linspace(0, count - 1, _MOST_SEARCHED).astype(int))
    ends = Starts(run.equations, run.parameters, orbit.x, run.t0).only(np.flatnonzero(ok)[some])
    least = -np.nan_to_num(decay[some]).max(1, initial=0)
    if radians := fastest_lost(
        ends.system, ends.parameters, ends.x, run.time(int(orbit.steps[ok][0])), longest[some], least
    ):
        return [
            f"The history can't hold the equations' own oscillation, of {radians / 2 / np.pi:.0f} cycles in a delay, "
            f"so the results may be wrong. Give the Delay points={int(1.25 * radians / RADIANS) + 10} or more."
        ]
    young = " A start takes a few delays to become smooth, so a longer run may do too."
    if state > _STATE_TAIL:
        return [f"The history isn't resolved: {state:.1e} of it lies in its highest degrees. {more}.{young}"]
    if (vectors > _VECTOR_TAIL).any():
        first = int((vectors > _VECTOR_TAIL).argmax())
        return [
            f"The history doesn't resolve vector {first}, so the exponents from that one on may be artefacts. {more}"
            f"{f', or take k={first}' if first else ''}.{young}"
        ]
    return []


def _remedy(run: Run, status: Status, member: np.ndarray, steps: int) -> str:
    is_map = run.equations.kind is Map
    if abs(steps) <= run.interval and (
        fault := Starts(run.equations, run.parameters, run.x0, run.t0).only(member).fault()
    ):
        return fault
    if status in (Status.NOT_FINITE, Status.ENERGY_LOST) and (is_map or run.setup.careful().adaptive):
        return "It escaped, or met a point where the equations are singular or undefined."
    if status == Status.NOT_CONVERGED and is_map:
        return "Newton's method found no state that the map takes there."
    if status == Status.COLLAPSED and is_map and run.interval == 1:
        return "The map's Jacobian isn't finite there."
    return status.remedy
