"""Tell which of a system's switches make its vector field jump, by looking at both sides of points on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays import AnyArray, Flag, Integer, Parameters, Scalar, State
from ...systems import Frozen, Hamiltonian, Outline
from ...tracing import Followed, Switches, has_switches, mode_of, switched
from .starts import Starts

#: Up to this many switches are all followed if any is, and by steps that follow the error: that beats creeping past.
_FEW = 64
#: The points tried for each operation: at least the first number, and one for each switch up to the second.
_POINTS = 16, 64
_MOST_ITERATIONS = 24


class Jumps(NamedTuple):
    """For each switching operation in a system: its switches, and what was seen at them."""

    sizes: np.ndarray
    jumps: np.ndarray
    #: Whether its branches are finite past their boundaries; and whether its stairs are too fine to be followed.
    continues: np.ndarray
    fine: np.ndarray
    #: Whether a Hamiltonian's own value jumps, so that the force has an impulse that no derivative shows.
    impulse: bool = False

    def followed(self, *, kinks: bool) -> tuple[Followed, int]:
        """The operations to follow, and their switches. `kinks` asks for a few that make no jump too."""
        others = (kinks or self.jumps.any()) and self.sizes.sum() <= _FEW
        chosen = self.jumps | (others & self.continues & ~self.fine)
        mirrored = bool((self.jumps & ~self.continues).any())
        return Followed(frozenset(np.flatnonzero(chosen).tolist()), mirrored), int(self.sizes[chosen].sum())


class _Sides(NamedTuple):
    """What is seen at one point of one switch."""

    jumps: Flag
    continues: Flag
    fine: Flag
    impulse: Flag


def find_jumps(starts: Starts, duration: float) -> Jumps:
    """Try each switching operation at points that Newton's method finds from round the starts."""
    stairs, groups = _listed(starts.system.outline())
    sizes = np.bincount(groups)
    if not len(groups):
        return Jumps(sizes, *np.zeros((3, 0), bool))
    random = np.random.default_rng(0)
    counts = np.clip(sizes, *_POINTS)
    places = np.hstack([np.resize(random.permutation(np.flatnonzero(groups == i)), n) for i, n in enumerate(counts)])
    points = starts.only(np.arange(len(places)) % len(starts.x))
    size = np.abs(points.x)
    size = np.where(size > 0, size, np.where(size.any(1), size.max(1), 1)[:, None])
    x = (points.x + size * random.normal(size=size.shape) * random.choice([0.1, 1, 3], (len(size), 1))).astype(
        size.dtype
    )
    times = starts.t0 + duration * 10 ** random.uniform(-3, 0, len(places))
    own = points.parameters, x, times, size, np.abs(times - starts.t0), places, stairs[places]
    with jax.ensure_compile_time_eval():
        seen = _Sides(*map(np.asarray, _all_sides(starts.system, own)))

    def anywhere(flags: np.ndarray) -> np.ndarray:
        return np.bincount(groups[places], flags, len(sizes)) > 0

    return Jumps(sizes, anywhere(seen.jumps), ~anywhere(~seen.continues), anywhere(seen.fine), bool(seen.impulse.any()))


@functools.lru_cache(256)
def _listed(outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """For every switch, whether it is a staircase, and the number of its operation."""
    found = [np.zeros(0, bool), np.zeros(0, int)]

    def trace(x: State, t: Scalar) -> None:
        system = outline.example()
        if has_switches(jax.make_jaxpr(system.formula)(*system.arguments(x, t)).jaxpr):
            found[:] = switched(system.formula, system.arguments(x, t), Followed())[1][2:]

    jax.eval_shape(trace, outline.state, np.zeros((), jax.dtypes.canonicalize_dtype(float)))
    return found[0], found[1]


@jax.jit
def _all_sides(frozen: Frozen, own: tuple[AnyArray, ...]) -> _Sides:
    return lax.map(lambda point: _sides(frozen, *point), own)


def _sides(
    frozen: Frozen, parameters: Parameters, x: State, t: Scalar, size: State, time: Scalar, place: Integer, stairs: Flag
) -> _Sides:
    system, eps = frozen.member(parameters), jnp.finfo(x.dtype).eps

    def arguments(z: AnyArray) -> tuple[AnyArray, ...]:
        return system.arguments(z[:-1].astype(x.dtype), z[-1])

    def switches(z: AnyArray) -> Switches:
        return switched(system.formula, arguments(z), Followed())[1]

    def newton(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        i, z, _, _ = state
        guard, slope = jax.value_and_grad(lambda z: switches(z).guards[place])(z)
        scale = jnp.maximum(least, jnp.abs(z))
        normal = jnp.where(jnp.isnan(slope), 0, slope * scale)
        normal /= jnp.abs(normal).max()
        length = (guard - jnp.where(stairs, jnp.round(guard), 0)) / jnp.where(
            normal == 0, 0, slope * scale * normal
        ).sum()
        return i + 1, z - length * normal * scale, normal * scale, jnp.abs(length)

    z, least = jnp.append(x, t), jnp.append(size, time)
    start = 0, z, z, jnp.ones((), z.dtype)
    _, z, normal, _ = lax.while_loop(lambda s: (s[0] < _MOST_ITERATIONS) & (s[3] > eps**0.8), newton, start)

    def at(offset: Scalar) -> tuple[AnyArray, ...]:
        point = z + offset * normal
        value, found = switched(system.formula, arguments(point), Followed())
        other = found.modes.at[place].set(jnp.where(stairs, found.modes[place] + 1, -1 - found.modes[place]))
        beyond = switched(
            system.formula, arguments(point), Followed(), jnp.where(other == found.modes, jnp.nan, other), fill=True
        )[0]
        field = system.right_side(point[:-1].astype(x.dtype), point[-1])
        return (
            field,
            value,
            mode_of(found.guards[place], stairs),
            jnp.isfinite(beyond).all() | ~jnp.isfinite(value).all(),
        )

    # A kink's sides differ in proportion to their distance, and a jump's don't.
    field, value, mode, continues = lax.map(at, np.array([-1, 1, -1, 1]) * np.repeat([eps**0.45, eps**0.7], 2))

    def jumps(f: AnyArray) -> Flag:
        near = jnp.abs(f[3] - f[2])
        return reached & ((near > 0.1 * jnp.abs(f[1] - f[0])) & (near > 1e3 * eps * jnp.abs(f[3]))).any()

    reached = jnp.abs(mode[3] - mode[2]) >= 1
    fine = jnp.abs(mode[1] - mode[0]) > 1
    return _Sides(
        jumps(field), continues.all() | ~reached, fine, jumps(value) & (frozen.kind is Hamiltonian) & (normal[-1] == 0)
    )
