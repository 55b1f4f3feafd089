"""What went wrong in a run, in words for its warning."""

import numpy as np

from ...systems import Map
from ..orbit import Orbit
from ..run import Run
from ..status import Status
from .doubling import LARGE_ERROR
from .starts import Starts

#: A relative energy error above this is warned of.
LARGE_ENERGY_ERROR = LARGE_ERROR


def troubles(run: Run, orbit: Orbit) -> list[str]:
    """Sentences on the failed orbits, on large errors and on a doubtful Jacobian. The values must be concrete."""
    messages, ok = [], orbit.status == Status.OK
    failed = np.flatnonzero(~ok & (orbit.status != Status.FORBIDDEN))
    if len(failed):
        status, steps = Status(int(orbit.status[failed[0]])), int(orbit.steps[failed[0]])
        cause, remedy = f"{status.cause} by t = {run.time(steps):.6g}", _remedy(run, status, failed[:1], steps)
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
    if orbit.watch is not None and orbit.watch.disagrees.any():
        messages.append(
            "The Jacobian that JAX derives disagrees with differences of the equations, so the tangent vectors follow "
            "another system. Look for round, floor, stop_gradient, a cast to integers or a custom derivative rule."
        )
    return [*messages, *run.complaints]


def _remedy(run: Run, status: Status, member: np.ndarray, steps: int) -> str:
    is_map = run.equations.kind is Map
    if abs(steps) <= run.interval and (
        fault := Starts(run.equations, run.parameters, run.x0, run.t0).only(member).fault()
    ):
        return fault
    if status in (Status.NOT_FINITE, Status.ENERGY_LOST) and (is_map or run.setup.careful().adaptive):
        return "It escaped, or met a point where the equations are singular or undefined."
    if status == Status.COLLAPSED and is_map and run.interval == 1:
        return "The map's Jacobian isn't finite there."
    return status.remedy
