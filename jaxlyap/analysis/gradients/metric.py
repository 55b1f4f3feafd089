"""How much a change of theta changes the dynamics along the orbits, and the directions in which it changes them most.

The exponents depend on theta through the vector field f, through the stretching of the tangent vectors, and through
what the starts fix, such as the energy. These, at a few hundred states and each in its own units, are the features F.
With J = ∂F/∂θ, the metric is M = JᵀJ: a change δ with δᵀMδ = h² alters the dynamics by about a share h. M is never
formed. Its leading directions come from a randomised range finder (Halko, Martinsson and Tropp 2011).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arrays import AnyArray
from ...engine import hasty_jit
from ...precision import widest_float
from ...systems import Map, System
from ...tracing import mended
from .family import MakeMember, energy, energy_slope
from .nearby import in_blocks
from .sample import Sample
from .sampler import Sampler

#: The random vectors that estimate a diagonal, the vectors in one compiled call, and the most orbits looked at.
_PROBES, _BLOCK, _MOST_ORBITS = 64, 16, 64
#: Stretching is taken over a finite distance, in this range of shares of the attractor, so that a moving kink shows.
_DISTANCES = (0.01, 0.1)
#: The weight of a start, which matters only through what is conserved.
_START = 0.3
#: A number in which F has no derivative is tried at this relative distance, since it may move a jump.
_TRIAL = 0.1
#: A number acts rarely if half of the states show less than this share of its effect.
_RARE = 1e-3
#: If any number has less than the first of these of an even share in the norm, all get at least the second.
_NEGLECTED, _LIFTED = 1e-4, 0.3
#: The share of a step that may be nonlinear in theta.
BEND = 0.3


class Directions(NamedTuple):
    """Changes of theta that each have the size 1 in the metric and are orthogonal in it, the most important first."""

    #: The changes, as rows; and the gradient that has the slope 1 along each, and 0 along the others.
    steps: np.ndarray
    gradients: np.ndarray
    #: The diagonal of the part of M that they leave out.
    remainder: np.ndarray
    #: The weight of each number of theta in the squared norm by which errors are judged.
    norm: np.ndarray

    @property
    def importance(self) -> np.ndarray:
        """The squared norm of each of the gradients."""
        return np.einsum("kp,kp,p->k", self.gradients, self.gradients, self.norm)


class _Points(NamedTuple):
    """Where the features are taken, by orbit and visit. A state `beside` each lies along its tangent vectors."""

    keys: Array
    starts: AnyArray
    times: AnyArray
    states: AnyArray
    beside: AnyArray
    #: What the four kinds of feature are multiplied by. They are known once the field has been evaluated.
    field_weight: AnyArray = None
    stretch_weight: AnyArray = None
    start_weight: AnyArray = None
    energy_weight: AnyArray = None


class Features:
    """F and its derivatives, compiled once for any theta. The last argument of a derivative is a block of rows."""

    def __init__(self, member: MakeMember) -> None:
        self._member = member
        self.fields = hasty_jit(self._fields, 1)
        self.push, self.pull, self.departure = (
            hasty_jit(jax.vmap(f, (None, None, 0)), 1) for f in (self._push, self._pull, self._departure)
        )

    def _fields(self, flat: Array, points: _Points) -> tuple[Array, Array, Array]:
        """The vector field at the states and beside them, and p · ∂H/∂p."""

        def orbit(key: Array, times: Array, states: Array, beside: Array) -> tuple[Array, Array, Array]:
            system, _ = self._member(flat, key, 0)
            field = jax.vmap(mended(system.right_side))(jnp.concatenate([states, beside]), jnp.tile(times, 2))
            here, there = jnp.split(field, 2)
            return here, there, jax.vmap(functools.partial(energy_slope, system))(states)

        return jax.vmap(orbit)(points.keys, points.times, points.states, points.beside)

    def _of_equations(self, flat: Array, points: _Points) -> Array:
        """The features of the equations, with a row for each visit."""
        here, there, _ = self._fields(flat, points)
        both = jnp.concatenate([here * points.field_weight, (there - here) * points.stretch_weight], -1)
        return both.reshape(-1, both.shape[-1])

    def _all(self, flat: Array, points: _Points) -> Array:
        def of_start(key: Array, start: Array, states: Array) -> Array:
            system, x0 = self._member(flat, key, start)
            gaps = energy(system, x0) - jax.vmap(functools.partial(energy, system))(states)
            return jnp.concatenate([x0 * points.start_weight, gaps * points.energy_weight])

        of_starts = jax.vmap(of_start)(points.keys, points.starts, points.states)
        return jnp.concatenate([self._of_equations(flat, points).ravel(), of_starts.ravel()])

    def _push(self, flat: Array, points: _Points, change: Array) -> Array:
        """J times a change of theta."""
        return jax.jvp(lambda flat: self._all(flat, points), (flat,), (change,))[1]

    def _pull(self, flat: Array, points: _Points, weights: Array) -> Array:
        """Jᵀ times a weight for each feature."""
        return jax.vjp(lambda flat: self._all(flat, points), flat)[1](weights)[0]

    def _departure(self, flat: Array, points: _Points, change: Array) -> Array:
        """At each visit, the square of what the first derivative misses of a finite change."""
        here, linear = jax.jvp(lambda flat: self._of_equations(flat, points), (flat,), (change,))
        return ((self._of_equations(flat + change, points) - here - linear) ** 2).sum(-1)


class Metric:
    """The metric at one theta, along the orbits of `centre`, which are the runs of this `batch`."""

    def __init__(
        self, features: Features, sampler: Sampler, flat: np.ndarray, batch: tuple[System, np.ndarray], centre: Sample
    ) -> None:
        self._features, self._family, self._flat = features, sampler.family, flat
        self._random = self._family.random(0, 1)
        self._points = self._choose_points(*batch, centre, max(abs(centre.mean()[0]), 1 / sampler.t))
        self._probes = self._random_gradients(_PROBES)
        if not np.isfinite(self._probes).all():
            raise ValueError(
                "The equations have no finite derivative with respect to theta on these orbits, as with a square root "
                "or a norm at zero. Move theta off that point, or use method='differences'."
            )
        diagonal = (self._probes**2).mean(0)
        self._jumps = self._find_jumps(np.flatnonzero(diagonal == 0))
        diagonal += self._jumps**2
        halves = np.array([(self._random_gradients(_BLOCK, half) ** 2).mean(0) for half in range(2)])
        #: The numbers that act on so few states that the metric may miss most of their effect.
        self.rare = halves.min(0) < _RARE * halves.max(0)
        # Errors count as they are, and also relative to each number, so that large numbers aren't neglected.
        norm = 1 / (diagonal.sum() or 1) + flat**2 / (2 * flat**2 @ diagonal or np.inf)
        self._norm = self._lifted(norm, np.where(self.rare, 0, diagonal))

    def _rows(self, derivative: Callable[..., Array], rows: np.ndarray) -> np.ndarray:
        """One of the features' derivatives, for each row."""
        return in_blocks(functools.partial(derivative, self._flat, self._points), _BLOCK, rows).astype(float)

    def _random_gradients(self, count: int, half: int | None = None) -> np.ndarray:
        """Rows whose covariance is M; or its part from the even orbits, or the odd ones, if `half` is 0 or 1."""
        orbits, visits, N = self._points.states.shape
        orbit_of_feature = np.concatenate([np.arange(orbits).repeat(each) for each in (2 * visits * N, N + visits)])
        random, used = (self._random, 1) if half is None else (self._family.random(0, 5), orbit_of_feature % 2 == half)
        draws = (used * random.normal(size=(_BLOCK, len(orbit_of_feature))) for _ in range(0, count, _BLOCK))
        return np.concatenate([self._rows(self._features.pull, draw) for draw in draws])[:count]

    def _lifted(self, norm: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """A norm in which numbers with a far smaller effect than the others' count too, if they act linearly.

        They would otherwise never be tried, and nothing but the others' slopes would speak for theirs.
        """
        with np.errstate(divide="ignore"):
            even = np.where(diagonal > 0, 1 / (len(diagonal) * diagonal), 0)
        if not (norm < _NEGLECTED * even).any():
            return norm
        lifted = np.maximum(norm, _LIFTED * even)
        changes = _TRIAL * np.sqrt(lifted - norm) * self._family.random(0, 6).choice([-1, 1], (8, len(even)))
        size = _TRIAL * np.sqrt((lifted - norm) @ diagonal)
        return lifted if self.bend(changes) <= BEND * size else norm

    def _choose_points(self, system: System, x0: np.ndarray, centre: Sample, rate: float) -> _Points:
        members = np.resize(np.flatnonzero(centre.ok), min(len(centre.ok), _MOST_ORBITS))
        keys, starts = self._family.origins()
        x, bases = centre.states[members].astype(float), centre.bases[members]
        size, extent = np.maximum(_rms(x, (0, 1)), _rms(x0[members], 0)), x.std((0, 1))
        # An orbit that has come to rest has no extent of its own.
        extent = np.where(extent > 1e-3 * size, extent, np.where(size > 0, size, 1))
        vectors = np.einsum("...nk,...k->...n", bases, self._random.normal(size=(*x.shape[:2], bases.shape[-1])))
        low, high = np.log(_DISTANCES)
        distances = np.exp(self._random.uniform(low, high, (*x.shape[:2], 1)))
        vectors *= distances / np.linalg.norm(vectors / extent, axis=-1, keepdims=True)

        # All orbits are visited at the same few times, which would hide most of a forcing.
        first, last = centre.times[0, [0, -1]]
        visits = x.shape[0] * x.shape[1]
        shares = (np.arange(visits) + self._random.random(visits)) / visits
        elapsed = (last - first) * shares.reshape(-1, len(x)).T
        times = first + (np.floor(elapsed) if system.kind is Map else elapsed)
        points = _Points(keys[members], starts[members], times, x, x + vectors)

        here, there, energy_slopes = map(np.asarray, self._features.fields(self._flat, points))
        defined = np.isfinite(there).all(-1, keepdims=True)
        stretch = np.where(defined, there - here, 0)

        def typical(change: np.ndarray) -> float:
            return float(np.median(np.linalg.norm(change / (extent * distances), axis=-1)))

        speed, stretching = _rms(here, (0, 1)), typical(stretch)
        if system.kind is Map:  # one that is near the identity acts as a flow does
            speed = np.minimum(_rms(here - x, (0, 1)), extent)
            stretching, rate = min(stretching, typical(stretch - vectors)), min(rate, 1)
        return points._replace(
            beside=np.where(defined, x + vectors, x),
            field_weight=1 / (np.maximum(speed, rate * extent) * np.sqrt(2 * x.size)),
            stretch_weight=1 / (max(stretching, rate) * extent * distances * np.sqrt(2 * visits)),
            start_weight=_START / (np.maximum(extent, size) * np.sqrt(x[:, 0].size)),
            energy_weight=1 / ((np.abs(energy_slopes).mean() or np.inf) * np.sqrt(visits)),
        )

    def _find_jumps(self, idle: np.ndarray) -> np.ndarray:
        """For the `idle` numbers, in which F has no slope, how much a finite change alters it, per unit; else 0.

        They are tried in groups, and a group that has an effect is halved.
        """
        trial, effects = _TRIAL * np.where(self._flat == 0, 1, np.abs(self._flat)), np.zeros(len(self._flat))
        groups = [idle] if len(idle) else []
        while groups:
            tried, groups = groups[: _BLOCK // 2], groups[_BLOCK // 2 :]
            changes = np.zeros((len(tried), len(trial)))
            for change, group in zip(changes, tried, strict=True):
                change[group] = trial[group] * self._random.choice([-1, 1], len(group))
            departures = np.nan_to_num(self._departures(changes), posinf=0)
            for group, size in zip(tried, np.sqrt(departures.sum(1).reshape(2, -1).mean(0)), strict=True):
                if size <= 1e3 * np.finfo(widest_float()).eps:
                    continue
                if len(group) > 1:
                    groups += np.array_split(group, 2)
                else:
                    effects[group] = size / trial[group]
        return effects

    def _departures(self, changes: np.ndarray) -> np.ndarray:
        return self._rows(self._features.departure, np.concatenate([changes, -changes]))

    def share_within(self, count: int) -> float:
        """About what share of the metric its leading directions hold."""
        probes = self._probes * np.sqrt(self._norm)
        values = np.linalg.eigvalsh(probes @ probes.T)
        return values[-count:].sum() / values.sum() if values.any() else 1

    def directions(self, count: int, guide: np.ndarray) -> Directions:
        """At most `count` directions. The first is the steepest for the gradient `guide`, unless that is zero."""
        scale, seen = np.sqrt(self._norm), self._probes.any(0)
        sketch = self._random_gradients(min(count + _BLOCK, len(scale))) * scale
        steps = np.linalg.qr(sketch.T)[0].T * scale * seen
        if guide.any():
            steps = np.concatenate([[guide * self._norm * seen], steps])
        push, pull = (functools.partial(self._rows, f) for f in (self._features.push, self._features.pull))
        gradients = in_blocks(lambda block: pull(push(block)), _BLOCK, steps)

        first_step, first_gradient = steps[:0], gradients[:0]
        if guide.any() and steps[0] @ gradients[0] > 0:
            size = np.sqrt(steps[0] @ gradients[0])
            first_step, first_gradient = steps[:1] / size, gradients[:1] / size
            overlap = steps[1:] @ first_gradient.T
            steps, gradients = steps[1:] - overlap * first_step, gradients[1:] - overlap * first_gradient

        # Make the others orthonormal in the metric, and then turn them so that their gradients are orthogonal too.
        values, vectors = np.linalg.eigh(steps @ gradients.T)
        resolved = values > max(1e-10, 30 * np.finfo(widest_float()).eps) * (self._probes**2 @ self._norm).mean()
        whiten = (vectors[:, resolved] / np.sqrt(values[resolved])).T
        weighted = whiten @ (gradients * scale)
        turn = np.linalg.eigh(weighted @ weighted.T)[1].T @ whiten

        # A number that moves a jump is a direction by itself.
        places = np.argsort(-self._jumps * scale)[: min(count, np.count_nonzero(self._jumps))]
        alone = (places[:, None] == np.arange(len(scale))).astype(float)
        steps = np.concatenate([turn @ steps, alone / self._jumps[places, None]])
        gradients = np.concatenate([turn @ gradients, alone * self._jumps[places, None]])
        order = np.argsort(-(gradients**2 @ self._norm))[: count - len(first_step)]
        steps = np.concatenate([first_step, steps[order]])
        gradients = np.concatenate([first_gradient, gradients[order]])

        remainder = ((self._probes - self._probes @ steps.T @ gradients) ** 2).mean(0)
        remainder += np.where(steps.any(0), 0, self._jumps**2)
        if guide[seen].any():  # the guide has been to more places than the visits have
            remainder += ~seen * guide**2 * ((self._probes**2).mean(0) @ self._norm) / (guide**2 @ (seen * self._norm))
        return Directions(steps, gradients, remainder, self._norm)

    def bend(self, changes: np.ndarray) -> float:
        """The size of what is not linear in these changes, at a typical state; inf if any is undefined."""
        departures = self._departures(changes)
        if not np.isfinite(departures).all():
            return np.inf
        return np.sqrt(np.median(departures, 1).mean() * departures.shape[1])


def _rms(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    return np.sqrt((values**2).mean(axis))
