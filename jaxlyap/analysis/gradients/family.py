"""The ensembles that `make(theta, key)` describes, and their exponents."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...arguments import is_traced, nearest, positive, random_key, whole
from ...engine import Options, Series, Status
from ...errors import LyapunovWarning
from ...precision import resolve_dtype, widest_float
from ...systems import Map, System, freeze, stack
from ..exponents.spectrum import Spectrum, spectrum
from .theta import Theta

#: What `sensitivity` and `fit` take beside the common keywords.
_KEYWORDS = ("method", "transient", "members", "step", "window")
#: Orbits in a batch. An ensemble grows by whole batches.
_BATCH = 64
#: Averages need less accuracy than single orbits do.
_TOLERANCES = {8: 1e-7, 4: 1e-4}
#: Every orbit is nudged by this share, and then has this many Lyapunov times to part from any that started with it.
_NUDGE, _PARTING = 1e-6, 20


class Sample(NamedTuple):
    """An ensemble's runs, with the members' axis first."""

    exponents: np.ndarray
    status: np.ndarray
    energy_error: np.ndarray
    state: np.ndarray
    basis: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        return self.status == Status.OK.value

    def mean(self) -> np.ndarray:
        """The mean exponents of the orbits that didn't fail."""
        return self.exponents[self.ok].mean(0) if self.ok.any() else self.exponents[0]

    def joined(self, other: "Sample") -> "Sample":
        return Sample(*map(np.concatenate, zip(self, other, strict=True)))


class Slopes(NamedTuple):
    """What an estimator finds: the runs at theta itself, and vectors with an entry for each of its numbers."""

    centre: Sample
    gradient: np.ndarray
    stderr: np.ndarray
    step: np.ndarray | None = None
    complaints: tuple[str, ...] = ()


class Objective(NamedTuple):
    """A scalar function of the exponents, and the keyword that it was given as. It needn't be written in JAX."""

    function: Callable[[Any], Any]
    name: str

    def __call__(self, exponents: np.ndarray) -> float:
        value = self.function(jnp.asarray(exponents))
        if not eqx.is_array_like(value) or np.ndim(value):
            raise TypeError(f"{self.name} returned {value!r}, but it must turn the exponents into one real number.")
        return float(value)

    def weights(self, exponents: np.ndarray) -> np.ndarray:
        """Its gradient, by central differences."""
        sizes = np.maximum(np.abs(exponents), 1e-3 * (np.abs(exponents).max() or 1))
        shifts = np.diag(np.cbrt(np.finfo(widest_float()).eps) * sizes)
        return np.array([(self(exponents + shift) - self(exponents - shift)) / (2 * shift.sum()) for shift in shifts])


class Family:
    """Runs ensembles at any theta, all with the same keys and, once settled, the same step and transient."""

    def __init__(
        self, title: str, make: Any, theta: Theta, t: Any, transient: Any, members: Any, options: Mapping[str, Any]
    ) -> None:
        known = [name for name in Options.__annotations__ if name not in ("out", "spread", "basis")]
        for name in options.keys() - set(known):
            raise TypeError(f"{title} has no keyword {name!r}. {nearest(name, [*known, *_KEYWORDS])}")
        if isinstance(make, System) or not callable(make):
            raise TypeError(f"make is {make!r}, but it must be a function make(theta, key) that returns (system, x0).")
        self._make, self.theta, self.t = make, theta, positive(t, "t")
        self._transient = None if transient is None else positive(transient, "transient", or_zero=True)
        self._given = {name: value for name, value in options.items() if value is not None and name != "checkpoint"}
        self._given |= {"progress": False, "spread": False}
        self.dtype, self.key = resolve_dtype(options.get("dtype")), random_key(self._given.get("key", 0))
        wanted = _BATCH if members is None else whole(members, "members", least=2)
        start = lambda key: self.make(theta.flat, key)[1]  # noqa: E731
        try:
            self._starts, self._vectorised = len(jax.eval_shape(start, self.key)), True
        except Exception:
            self._starts, self._vectorised = len(start(self.key)), False
        self._keys = -(-wanted // self._starts)
        #: The orbits in a batch.
        self.batch = self._keys * self._starts
        #: The orbits run so far.
        self.orbits = 0
        self.series = Series()

    def make(self, flat: Any, key: Any) -> tuple[System, Any]:
        """The user's system, and its starts `(m, N)`."""
        made = self._make(self.theta.whole(flat), key)
        if not (isinstance(made, tuple | list) and len(made) == 2 and isinstance(made[0], System)) or made[0].shape:
            raise TypeError(f"make returned {made!r}, but it must return (system, x0), with a single system.")
        x0 = made[0].states(made[1], "x0", self.dtype)
        return made[0], x0.reshape(-1, x0.shape[-1])

    def origins(self, batch: int) -> tuple[Any, np.ndarray]:
        """For each member of a batch, its key, and which of that key's starts is its own."""
        members = np.arange(self.batch)
        return self._batch_keys(batch)[members // self._starts], members % self._starts

    def _batch_keys(self, batch: int) -> Any:
        return jax.random.split(jax.random.fold_in(self.key, batch), self._keys)

    def ensemble(self, flat: np.ndarray, batches: range) -> tuple[System, np.ndarray]:
        """The system, or one for each member, and the starts of these batches."""
        if self._vectorised:
            systems: list[System | None] = []

            def start(key: Any) -> Any:
                system, x0 = self.make(flat, key)
                if not systems:
                    systems.append(None if is_traced(freeze(system, x0.shape[-1], self.dtype)) else system)
                return x0

            x0 = np.concatenate([jax.vmap(start)(self._batch_keys(batch)) for batch in batches])
            if systems[0] is not None:
                return systems[0], x0.reshape(-1, x0.shape[-1])
            self._vectorised = False
        made = [self.make(flat, key) for batch in batches for key in self._batch_keys(batch)]
        x0 = np.concatenate([x0 for _, x0 in made])
        return _joined([system for system, _ in made], x0), x0

    def settle(self, flat: np.ndarray) -> Spectrum:
        """Choose the step and the transient by a short run at this theta, and return that run."""
        (system, x0), given = self.ensemble(flat, range(1)), self._given
        if system.kind is not Map and system.dt is None and "dt" not in given:
            given = {"tol": _TOLERANCES[self.dtype.itemsize]} | given
        with quiet():
            pilot = spectrum(
                system, x0, self.t / 4, transient=self.t / 10, samples=0, checkpoint=self.series.checkpoint, **given
            )
        chosen = {} if system.kind is Map else {name: pilot.settings[name] for name in ("dt", "integrator")}
        #: The keywords of every run.
        self.options = chosen | {"tau": pilot.settings["tau"]} | {k: v for k, v in given.items() if k != "tol"}
        rates = np.asarray(pilot.exponents)[np.asarray(pilot.ok), 0]
        #: About the largest exponent, but at least 1/t.
        self.rate = max(rates.mean() if len(rates) else 0, 1 / self.t)
        default = float(np.clip(_PARTING / self.rate, self.t / 5, 2 * self.t))
        self.transient = default if self._transient is None else self._transient
        return pilot

    def run(self, flat: np.ndarray, batches: range) -> Sample:
        """The runs of these batches at this theta. Raises a ValueError if no orbit can start."""
        (system, x), options = self.ensemble(flat, batches), self.options | {"checkpoint": self.series.checkpoint}
        self.orbits += len(x)
        # A start of zeros can't be nudged, so a little of the transient comes first.
        lead = self.transient / 10
        with quiet():
            status = np.zeros(len(x), np.int32)
            if lead:
                first = spectrum(system, x, lead, samples=0, **options)
                if not np.any(first.ok):
                    return _sample(first, status)
                x, status = np.asarray(first.state), np.asarray(first.status)
                options["t0"] = _end(first)
            noise = [np.random.default_rng(batch).normal(size=(self.batch, x.shape[-1])) for batch in batches]
            x = x * (1 + _NUDGE * np.concatenate(noise))
            result = spectrum(system, x, self.t, transient=self.transient - lead, samples=0, **options)
        #: The time at which the runs end.
        self.end = _end(result)
        return _sample(result, status)


def _end(result: Spectrum) -> float:
    settings = result.settings
    return settings["t0"] + math.copysign(settings["t"] + settings["transient"], settings["dt"])


def _sample(result: Spectrum, earlier: np.ndarray) -> Sample:
    status = np.where(earlier, earlier, result.status)
    return Sample(
        np.asarray(result.exponents, float), status, *map(np.asarray, (result.energy_error, result.state, result.basis))
    )


def _joined(systems: list[System], x0: np.ndarray) -> System:
    """One system for all the starts, or a batch with one for each."""
    frozen = (freeze(system, x0.shape[-1], x0.dtype)[0] for system in systems)
    first = next(frozen)
    if all(eqx.tree_equal(first, other) for other in frozen):
        return systems[0]
    if len(x0) == len(systems):
        with contextlib.suppress(ValueError):
            return stack(systems)
    raise ValueError(
        "The system that make returns depends on the key. It must then come with a single start, and what depends on "
        "the key must be a model's field, or in the params= of a function that is defined outside make."
    )


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Inner runs don't warn: their troubles are reported once, for the whole estimate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LyapunovWarning)
        yield
