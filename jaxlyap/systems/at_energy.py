"""States on an energy surface."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..arguments import as_listed, is_traced, nearest, real_array, whole
from ..arrays import Integer, Parameters, Scalar, State
from ..debugging import public
from .base import System
from .frozen import Frozen, freeze
from .kinds import Hamiltonian

#: Where H is sampled to bracket a root: finely around 1, and coarsely out to the scales of SI units.
_LADDER = np.concatenate([np.logspace(-36, -5, 32), np.logspace(-4, 4, 257), np.logspace(5, 36, 32)])
#: More halvings than a float64 has bits.
_HALVINGS = 64
#: What H does across a bracket, from the worst to the best.
_NONE, _FALLING, _RISING = range(3)


def component(system: System, which: int | str, length: int, name: str) -> int:
    """The place of a state's component, given as an index (negative from the end) or as the model's name for it."""
    if isinstance(which, str):
        names = system.coordinates or ()
        which = as_listed(which, names)
        if which not in names:
            hint = nearest(which, names) if names else "Give an index, or name the components with coordinates=."
            raise ValueError(f"{name} is {which!r}, but {system.name} has no such coordinate. {hint}")
        return names.index(which)
    if not -length <= whole(which, name, least=-(2**31)) < length:
        raise ValueError(f"{name} is {which}, but the state's components are 0 to {length - 1}.")
    return int(which) % length


@public
def at_energy(system: System, x: ArrayLike, energy: ArrayLike, solve_for: int | str) -> Float[Array, "... N"]:
    """The states `x` with component `solve_for` set so that H equals `energy`.

    The root taken is the least positive one at which H is rising, or failing that the least positive one. States,
    energies and a batch of systems broadcast, and the result is differentiable. Where the energy can't be reached,
    one state raises an error, and a member of a batch is NaN. A driven system is taken at t = 0.
    """
    if not isinstance(system, System) or system.kind is not Hamiltonian:
        raise TypeError(f"at_energy needs a Hamiltonian, but it was given {system!r}.")
    x, energy = system.states(x), real_array(energy, "energy")
    index = component(system, solve_for, x.shape[-1], "solve_for")
    frozen, varying = freeze(system, x.shape[-1], x.dtype, at=(x, 0.0))
    shape = system.ensemble_shape(x.shape[:-1], energy.shape)
    own = [values[system.member_numbers(shape)] for values in varying]
    flat = jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1])
    states = _solve(frozen, own, flat, jnp.broadcast_to(energy, shape).ravel(), index).reshape(*shape, -1)
    if not shape and not is_traced(states) and np.isnan(states).any():
        at_zero = system.energy(jnp.asarray(x).at[index].set(0))  # type: ignore[attr-defined]
        raise ValueError(
            f"No positive value of component {solve_for} reaches the energy {float(energy):g}: with it at 0, H is "
            f"{float(at_zero):g}. Change the energy or the other components."
        )
    return states


class _Bracket(NamedTuple):
    """Two values of the component, with H below the energy at the first; and how good a root lies between them."""

    ends: Float[Array, " 2"]
    quality: Integer


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0, None))
def _solve(frozen: Frozen, own: Parameters, x: State, energy: Scalar, index: int) -> State:
    def excess(frozen: Frozen, own: Parameters, x: State, energy: Scalar, value: Scalar) -> Scalar:
        return frozen.member(own).value(*jnp.split(jnp.where(jnp.arange(x.size) == index, value, x), 2), 0.0) - energy

    fixed = functools.partial(excess, *lax.stop_gradient((frozen, own, x, energy)))
    sample = jax.value_and_grad(fixed)

    def halve(_: Integer, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(jnp.array([True, False]) == (fixed(middle) < 0), middle, ends)

    at_zero, slope_at_zero = sample(jnp.zeros((), x.dtype))
    bracket = _climbed(sample, at_zero, slope_at_zero, x.dtype)
    on_edge = jnp.abs(at_zero) <= 4 * jnp.finfo(x.dtype).eps * jnp.abs(energy)
    root = jnp.where(on_edge, 0, lax.fori_loop(0, _HALVINGS, halve, bracket.ends)[1])
    residual, slope = sample(root)
    # H also changes sign across a pole, where it is larger than it is nearby. Both margins are estimates.
    is_root = (jnp.abs(residual) <= jnp.abs(fixed(root * (1 + 1e-3)))) | (jnp.abs(residual) <= 1e-6 * jnp.abs(energy))
    reached = on_edge | ((bracket.quality > _NONE) & is_root)
    # The implicit function theorem, as a Newton step of length zero.
    moved = excess(frozen, own, x, energy, root)
    root -= (moved - lax.stop_gradient(moved)) / jnp.where(reached & (slope != 0), slope, jnp.inf)
    return jnp.where(reached, x.at[index].set(root), jnp.nan)


def _climbed(sample: Callable[[Scalar], Any], at_zero: Scalar, slope_at_zero: Scalar, dtype: np.dtype) -> _Bracket:
    """The best bracket on the ladder. `sample` gives H less the energy, and its slope."""

    def climb(carry: tuple[Any, ...], high: Scalar) -> tuple[tuple[Any, ...], None]:
        low, at_low, slope_low, best = carry
        at_high, slope_high = sample(high)
        # Where H heads for the energy and turns back between two rungs, a root may lie on each side of the turn.
        side = jnp.sign(at_low)
        turns = (best.quality < _RISING) & (side * at_high >= 0) & (side * slope_low < 0) & (side * slope_high > 0)

        def narrow(state: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            count, before, after, at_after = state
            middle = (before + after) / 2
            at_middle, slope = sample(middle)
            later, earlier = jnp.stack([middle, after, at_after]), jnp.stack([before, middle, at_middle])
            return count + 1, *jnp.where(side * slope < 0, later, earlier)

        *_, turn, at_turn = lax.while_loop(lambda s: turns & (s[0] < _HALVINGS), narrow, (0, low, high, at_high))
        best = _better(_better(best, low, at_low, turn, at_turn), turn, at_turn, high, at_high)
        return (high, at_high, slope_high, best), None

    start = (jnp.zeros((), dtype), at_zero, slope_at_zero, _Bracket(jnp.zeros(2, dtype), _NONE))
    return lax.scan(climb, start, jnp.asarray(_LADDER, dtype))[0][-1]


def _better(best: _Bracket, low: Scalar, at_low: Scalar, high: Scalar, at_high: Scalar) -> _Bracket:
    rises, falls = (at_low < 0) & (at_high >= 0), (at_low > 0) & (at_high <= 0)
    quality = jnp.where(rises, _RISING, jnp.where(falls, _FALLING, _NONE))
    ends = jnp.where(rises, jnp.stack([low, high]), jnp.stack([high, low]))
    return _Bracket(jnp.where(quality > best.quality, ends, best.ends), jnp.maximum(quality, best.quality))
