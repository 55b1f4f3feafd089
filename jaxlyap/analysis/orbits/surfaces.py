"""What a section's keywords mean: the surface that its orbits halt at, and its description."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arguments import number, positive
from ...engine import Level, Run, Ticks
from ...integrators.adaptive import Adaptive, is_diffrax_solver
from ...precision import wide
from ...systems import Map, component
from ...tracing import Program, index_out_of_bounds

_DIRECTIONS = {1: "rising", -1: "falling", 0: "either way"}

Coordinate = int | str | Callable[[Array], Any]


def halting(run: Run, coordinate: Coordinate, value: float, direction: int, period: float | None) -> Run:
    """The run whose orbits halt at a section, which is also described in its settings."""
    value, name = number(value, "value"), run.system.name
    if number(direction, "direction") not in _DIRECTIONS:
        raise ValueError(f"direction is {direction}, but it must be 1 (rising), -1 (falling) or 0 (both).")
    run.note(coordinate=None, value=value, direction=int(direction), period=None)
    if period is not None:
        period = positive(period, "period")
        if (coordinate, value, direction) != (0, 0, 1):
            raise ValueError("Give period, for a stroboscopic section, or coordinate, value and direction; not both.")
        if run.system.kind is Map and not period.is_integer():
            raise ValueError(f"period is {period:g}, but {name} is a map, so it must be a whole number of iterations.")
        if period < abs(run.dt):
            raise ValueError(f"period is {period:g}, but a step is {abs(run.dt):g}. Take a shorter dt.")
        run.note(period=period, surface=f"every {period:g}")
        return run.replace(setup=Ticks.added(run.setup, wide(period / abs(run.dt))))
    if run.system.kind is Map:
        raise ValueError(
            f"{name} is a map, whose orbits jump over a surface without meeting it. Give period=1 for every iterate, "
            "or period=p for every pth."
        )
    chosen, level = np.zeros(run.N, bool), value
    if callable(coordinate):
        function = _traced(coordinate, run)
        label = getattr(coordinate, "__name__", "f").replace("<lambda>", "f") + "(state)"
    else:
        index = component(run.system, coordinate, run.equations.present, "coordinate")
        chosen[index], label = True, run.system.coordinates[index] if run.system.coordinates else f"x[{index}]"
        weights = chosen.astype(run.dtype)
        function = Program(lambda x: (x * weights).sum(), run.equations.state)
        if turn := dict(run.equations.wrap).get(index):
            level %= turn
        run.note(coordinate=index)
    run.note(surface=f"{label} = {value:g}, {_DIRECTIONS[direction]}")
    numbers = np.asarray(level, run.dtype), np.asarray(direction * np.sign(run.dt), run.dtype)
    plain = not callable(coordinate) and not run.equations.wrap
    return run.replace(setup=Level.added(run.setup, jax.tree.map(run.xp.asarray, function), *numbers, chosen, plain))


def check_chosen_step(integrator: Any) -> None:
    """Refuse to look for crossings with a `dt` that `tol` chose for an adaptive solver."""
    if isinstance(integrator, Adaptive) or is_diffrax_solver(integrator):
        raise ValueError(
            "Crossings are looked for once in each dt, and an adaptive solver meets tol at any dt, so a chosen one "
            "could pass over some. Give a dt well below the time between crossings."
        )


def _traced(function: Callable[[Array], Any], run: Run) -> Program:
    size = run.equations.present

    def height(x: Array) -> Array:
        value = jnp.asarray(function(x[:size]))
        if value.shape or value.dtype.kind != "f":
            raise TypeError(f"it returned {value.dtype} of shape {value.shape}")
        return value.astype(run.dtype)

    try:
        program = Program(height, run.equations.state)
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"coordinate must be a jax.numpy function from a state of {size} components to one real number, such as "
            f"lambda x: x[0] - x[1], but calling it failed: {str(error).splitlines()[0]}"
        ) from error
    if index_out_of_bounds(jax.make_jaxpr(height)(run.equations.state)) is not None:
        raise ValueError(f"coordinate indexes an array outside its bounds. The state has {size} components.")
    return program
