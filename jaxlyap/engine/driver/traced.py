"""Run the loop under `jit`, `vmap` or `grad`, as one pure program."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..hardware.primitive import over_members
from ..loop import run_rows
from ..member import Setup
from ..orbit import Orbit
from ..plan import Plan
from ..probe import Probe
from ..schedule import Schedule
from ..status import UNFINISHED, Status
from .horizon import watched


def advance(
    setup: Setup, parameters: list[Any], probe: Probe, orbit: Orbit, schedule: Schedule, stops: dict[str, np.ndarray]
) -> tuple[Orbit, dict[str, Any], str]:
    """As `Waves.run`. Also returns the name of the back end."""
    # Reverse mode keeps the orbit at the start of each row, and of each interval of one row at a time.
    longest = max(1, schedule.intervals.max(initial=1) if setup.halts else math.isqrt(schedule.intervals.sum()))
    intervals, steps, ends = _cut(schedule, longest)
    (after, records), backend = over_members(
        _rows,
        (setup, probe, (intervals.astype(orbit.steps.dtype), steps.astype(orbit.steps.dtype))),
        (parameters, orbit),
        bounds=(int(intervals.max(initial=1)), int(steps.max(initial=1))),
        uneven=setup.stepper.varies,
    )
    after = watched(setup, parameters, orbit, after, int(steps.max(initial=1)))
    return after, {name: values[:, ends[stops.get(name, schedule.stops)]] for name, values in records.items()}, backend


def _cut(schedule: Schedule, longest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The intervals and steps of rows of at most `longest` intervals, and the one that ends each of the schedule's."""
    pieces = np.maximum(1, -(-schedule.intervals // longest))
    ends = np.cumsum(pieces) - 1
    intervals = np.full(pieces.sum(), longest)
    intervals[ends] = schedule.intervals - (pieces - 1) * longest
    return intervals, np.repeat(schedule.steps, pieces), ends


def _rows(plan: Plan, shared: Any, own: Any) -> tuple[Orbit, Any]:
    if not plan.bounded:
        return run_rows(plan, shared, own)[:2]
    (setup, probe, rows), (parameters, orbit) = shared, own
    return lax.scan(lambda orbit, work: _guarded_row((setup, probe, work, parameters, orbit), plan=plan), orbit, rows)


def _row(given: Any, *, plan: Plan) -> tuple[Orbit, Any]:
    setup, probe, work, parameters, orbit = given
    orbit, records, _ = run_rows(plan, (setup, probe, tuple(n[None] for n in work)), (parameters, orbit))
    return orbit, jax.tree.map(lambda leaf: leaf[0], records)


_guarded_row = eqx.filter_custom_jvp(_row)


@_guarded_row.def_jvp
def _guarded_row_jvp(primals: Any, tangents: Any, *, plan: Plan) -> Any:
    """No derivative passes through a row that fails. Its NaN would reach the parameters that all members share.

    That is wanted only if the row took more steps than reverse mode can follow, since its orbit hasn't failed.
    """
    out = _guarded_row(*primals, plan=plan)
    status = out[0].status

    def only_if_ok(tree: Any) -> Any:
        tree = jax.tree.map(lambda leaf: jnp.where(status == Status.OK.value, leaf, 0), tree)
        if not primals[0][0].stepper.varies:
            return tree
        return jax.tree.map(lambda leaf: leaf * jnp.where(status == UNFINISHED, np.nan, 1).astype(leaf.dtype), tree)

    return out, only_if_ok(eqx.filter_jvp(_row, primals, only_if_ok(tangents), plan=plan)[1])
