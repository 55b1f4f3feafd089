"""One call of an analysis: its checked arguments, its clock, and the way in to the loop."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..arguments import is_traced, nearest, number, positive, random_key, whole
from ..linalg import SMALL, positive_qr
from ..precision import resolve_dtype, widest_float
from ..systems import System, freeze
from .basis import gaussian, given_basis
from .control.reversal import check_reversible
from .control.stepping import choose_stepping
from .hardware import chunks, processes, traced, xla
from .hardware.kernel import one_blas_thread
from .hardware.memory import check_fits
from .loop import Orbit, Probe, Setup, fresh_orbit
from .options import Options
from .progress import Progress
from .schedule import Schedule
from .storage.files import as_path, check_room
from .storage.identity import describe_inputs
from .storage.memmap import mapping
from .storage.opening import open_journal

#: About what planning one record takes.
_SCHEDULE_BYTES = 100
#: Beyond this many vectors, one orbit's matrices are large enough for BLAS's threads.
_MOST_ON_ONE_THREAD = 256
#: A float32 sum of this many terms is still right to a few parts in a thousand.
_MOST_SUMMED_IN_FLOAT32 = 2**17


class Run:
    """Checks the arguments of an analysis, then takes its ensemble through schedules. Use it in a `with` block.

    Inside a run the ensemble is flat: every per-orbit array has one leading axis of `size` members. Compute on these
    with `run.xp`, which is NumPy for concrete values, so that nothing more is compiled, and `jax.numpy` under a
    transform.

    Args:
        title: the analysis, for messages.
        options: the user's common keywords.
        vectors: the number of tangent vectors, if the analysis fixes it.
        finest: lengths of time, or None, that a step chosen by `tol` should resolve.
        bare: whether the analysis returns a bare array, which can't be saved or come in parts.
        shape: another shape for the ensemble, of the same size.
    """

    def __init__(
        self,
        title: str,
        system: System,
        x0: Any,
        options: Mapping[str, Any],
        *,
        vectors: int | None = None,
        finest: Mapping[str, Any] | None = None,
        bare: bool = False,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(f"{title} has no keyword {name!r}. {nearest(name, Options.__annotations__)}")
        if not isinstance(system, System):
            raise TypeError(
                f"{title} needs a system, but it was given {system!r}. Wrap a function in jl.Hamiltonian, jl.Flow or "
                "jl.Map, and call a model's class to make one."
            )
        self.title, self.system = title, system
        self.options = options = {name: value for name, value in options.items() if value is not None}
        self.dtype = resolve_dtype(options.get("dtype"))
        x0 = system.states(x0, "x0", self.dtype)
        if not is_traced(x0) and not np.isfinite(x0).all(-1).any():
            raise ValueError(
                f"x0 is {'not finite' if x0.ndim == 1 else 'not finite in any member'}: it holds NaN or inf."
            )
        self.N = x0.shape[-1]
        self.key = options.get("key", 0)
        with jax.ensure_compile_time_eval():
            random_key(self.key)
        basis = given_basis(options["basis"], self.N, self.dtype) if "basis" in options else None
        self.k = self._count_vectors(vectors, basis)
        self.shape = system.ensemble_shape(x0.shape[:-1], *([] if basis is None else [basis.shape[:-2]]))
        self.size = math.prod(self.shape)

        frozen, varying = freeze(system, self.N, self.dtype)
        self.traced = is_traced(frozen, varying, x0, basis, self.key) or xla.inside_jit()
        self.xp: ModuleType = jnp if self.traced else np
        frozen, varying = jax.tree.map(self.xp.asarray, (frozen, varying))
        #: The members' own parameters, starts and given vectors.
        self.parameters = [values[system.member_numbers(self.shape)] for values in varying]
        self.x0 = self._flat(x0, 1)
        self.basis = None if basis is None else self._flat(basis[..., : self.k], 2)

        for name in options.keys() & {"checkpoint", "out"} if self.traced else ():
            raise ValueError(f"{name} writes a file, so it can't be used under jit, vmap or grad.")
        if bare and "out" in options:
            raise ValueError(f"{title} returns a plain array, so it takes no out. Save the array with numpy.save.")
        spread = not (bare or self.traced) and options.get("spread", True) and processes.processes()[1] > 1
        self.progress = Progress(title, False if self.traced else options.get("progress"))
        self.journal = open_journal(options, self._identify, self.progress, spread=spread)
        self.t0 = number(options.get("t0", 0.0), "t0")
        trial = None if self.traced else (self.parameters, self.x0, self.t0)
        stepping = choose_stepping(system, frozen, options, finest or {}, trial)
        #: The step, and the steps between orthonormalisations.
        self.dt, self.interval, self.tol = stepping.dt, stepping.interval, stepping.tol
        self.setup = Setup(frozen, stepping.integrator, *(np.asarray(v, widest_float()) for v in (self.dt, self.t0)))
        self.settings: dict[str, Any] = {
            "system": system.name,
            "kind": system.kind.__name__,
            "coordinates": system.coordinates,
            "swept": system.swept,
            "wrap": frozen.wrap,
            "integrator": stepping.integrator.name,
            "dt": self.dt,
            "tol": self.tol,
            "tau": self.length(self.interval),
            "k": self.k,
            "t0": self.t0,
            "key": _describe_key(self.key),
            "dtype": self.dtype.name,
        }
        self.shape = self.shape if shape is None else shape
        #: The members that this process computes. Once they are chosen, `shape` and `size` count only these.
        self.part = processes.Part(0, 1, 0, self.size, "", self.shape)
        if spread:
            self._keep_share(processes.share(self.shape, self._identify()))

    def _identify(self) -> dict[str, Any]:
        inputs = describe_inputs(self.system, self.setup, self.x0, self.basis)
        settings = {name: value for name, value in self.settings.items() if name != "part"}
        return {"the analysis": self.title, **settings, "the ensemble's shape": self.part.shape, **inputs}

    def _keep_share(self, part: processes.Part) -> None:
        self.part = self.settings["part"] = part
        if part.stop - part.start < self.size:
            self.shape = (part.stop - part.start,)
            own = jax.tree.map(lambda leaf: leaf[part.start : part.stop], (self.parameters, self.x0, self.basis))
            (self.parameters, self.x0, self.basis), self.size = own, self.shape[0]

    def _count_vectors(self, fixed: int | None, basis: Any) -> int:
        given = self.N if basis is None else basis.shape[-1]
        if fixed is not None and self.options.get("k", fixed) != fixed:
            raise ValueError(f"k is {self.options['k']}, but {self.title} follows {fixed} tangent vectors.")
        k = whole(self.options.get("k", given), "k") if fixed is None else fixed
        if k > self.N:
            raise ValueError(f"k is {k}, but the state has {self.N} components, so there are at most {self.N} vectors.")
        if k > given:
            raise ValueError(f"{self.title} follows k = {k} vectors, but basis has only {given} columns.")
        return k

    def _flat(self, array: Any, rank: int) -> Any:
        tail = array.shape[array.ndim - rank :]
        return self.xp.broadcast_to(array, (*self.shape, *tail)).reshape(self.size, *tail)

    def __enter__(self) -> Self:
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(self.progress.close)
        self._cleanup.push(lambda error, *_: self.journal.close(interrupted=error is not None))
        if self.N > SMALL and (self.k <= _MOST_ON_ONE_THREAD or self.size > 1):
            self._cleanup.enter_context(one_blas_thread())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def steps(self, length: Any, name: str, *, or_zero: bool = False) -> int:
        """A length of time as the nearest whole number of steps, at least one unless it is 0. Kept in `settings`."""
        length = positive(length, name, or_zero=or_zero)
        exact = length / abs(self.dt)
        most = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64)).max // 4
        if exact > most:
            raise ValueError(f"{name} is {exact:.3g} steps of dt = {self.dt:g}, but at most {most:.3g} can be counted.")
        if self.k and widest_float() == np.float32 and exact > _MOST_SUMMED_IN_FLOAT32 * self.interval:
            raise ValueError(
                f"{name} is {exact / self.interval:.3g} intervals of tau, but with JAX's 64-bit mode off, growth can "
                f"be summed accurately over only {_MOST_SUMMED_IN_FLOAT32}. Unset JAX_ENABLE_X64, and pass "
                "dtype='float32' for steps in single precision."
            )
        steps = max(1, math.floor(exact + 0.5)) if length else 0
        self.settings[name] = self.length(steps)
        return steps

    def length(self, steps: Any) -> Any:
        """The time that passes in a number of steps."""
        return steps * abs(self.dt)

    def time(self, steps: Any) -> Any:
        """The time on the user's clock, a number of steps after `t0`."""
        return self.t0 + steps * self.dt

    def schedule(self, stops: Any) -> Schedule:
        """The schedule that records after each of these ascending numbers of steps, counted from its own start."""
        return Schedule.through(stops, self.interval)

    def check_output(self, samples: float, numbers: float) -> None:
        """Refuse, before any work, `samples` records of `numbers` numbers for each member if they can't be held."""
        output, planning = float(samples) * self.size * numbers * self.dtype.itemsize, float(samples) * _SCHEDULE_BYTES
        if self.journal.folder:
            check_room(as_path(self.options["out"]), 2 * output)  # the records, and then the file made from them
        check_fits(planning + (0 if self.journal.folder else output))

    def each(self, array: Any) -> Any:
        """An array that is the same for every member, with the members' axis added."""
        return self.xp.broadcast_to(self.xp.asarray(array), (self.size, *np.shape(array)))

    def gaussian(self, rows: int, columns: int, stream: int) -> Any:
        """A random matrix, the same for every member. Each `stream` is independent; 0 makes the default basis."""
        return gaussian(self.key, stream, rows, columns, self.dtype)

    def random_basis(self, k: int, stream: int = 0) -> Any:
        """Random orthonormal vectors `(size, N, k)`, the same for every member."""
        drawn = self.gaussian(self.N, k, stream) if k else np.zeros((self.N, 0), self.dtype)
        return self.each(positive_qr(drawn, jnp if is_traced(drawn) else np)[0] if k else drawn)

    def start(self, memo: Any = None, *, basis: Any = None) -> Orbit:
        """The ensemble at `t0`. `memo` and `basis` have the members' axis; `basis` is by default the run's own."""
        if basis is None:
            basis = self.random_basis(self.k) if self.basis is None else self.basis
        return fresh_orbit(self.x0, basis, memo)

    def advance(
        self, probe: Probe, orbit: Orbit, schedule: Schedule, stops: dict[str, np.ndarray] | None = None
    ) -> tuple[Orbit, dict[str, Any]]:
        """Take the ensemble through a schedule. Returns it, and the probe's records, each `(size, stops, ...)`.

        `stops` gives, for the records that it names, the rows after which they are kept, in place of the schedule's.
        """
        arguments = (self.setup, self.parameters, probe, orbit, schedule, stops or {})
        return traced.advance(*arguments) if self.traced else chunks.advance(*arguments, self.progress, self.journal)

    def skip(self, probe: Probe, orbit: Orbit, steps: int) -> Orbit:
        """Run a transient: nothing is recorded, and the growth starts again from zero at its end."""
        if steps:
            orbit = self.advance(probe, orbit, self.schedule(steps).unrecorded())[0]
        return orbit._replace(growth=self.each(np.zeros(orbit.growth.shape[1:], orbit.growth.dtype)))

    def everywhere(self, flag: bool) -> bool:
        """Whether something holds in every process that shares the ensemble. Ask between loops, never in a step."""
        return all(processes.exchange(bool(flag))) if self.part.processes > 1 else bool(flag)

    def reversed(self) -> Self:
        """The same run with time going the other way. A map or a dissipative flow is refused."""
        check_reversible(self.title, self.setup.system, self.parameters, self.x0, self.t0)
        other = copy.copy(self)
        other.dt, other.setup = -self.dt, dataclasses.replace(self.setup, dt=np.asarray(-self.dt, widest_float()))
        return other

    def vector_field(self, x: Any) -> Any:
        """Each member's dx/dt at its own state, `(size, N)`, at `t0`."""
        return _vector_field(self.setup, self.parameters, x)

    def masked(self, values: Any, orbit: Orbit) -> Any:
        """Per-orbit values, NaN for the members that failed."""
        ok = orbit.status == 0
        if not self.traced and ok.all():
            return values
        ok = ok.reshape(-1, *[1] * (values.ndim - 1))
        if mapping(values) is not None:
            return self.journal.by_samples(lambda span: np.where(ok, values[:, span], np.nan), values)
        return self.xp.where(ok, values, np.nan)

    def energy_scale(self, orbit: Orbit) -> Any:
        """What energy errors are relative to, `(size,)`; NaN where there is no conserved energy."""
        return orbit.energy.scale(self.xp) if self.setup.system.conserves_energy else self.each(self.dtype.type("nan"))

    def energy_error(self, orbit: Orbit) -> Any:
        """The largest relative energy error so far, `(size,)`; NaN where there is no conserved energy."""
        with np.errstate(all="ignore"):
            return orbit.energy.drift / self.energy_scale(orbit)


@jax.jit
def _vector_field(setup: Setup, parameters: list[Any], x: Any) -> Any:
    return jax.vmap(lambda own, x: setup.system.member(own).right_side(x, setup.t0))(parameters, x)


def _describe_key(key: Any) -> Any:
    if is_traced(key):
        return None
    with jax.ensure_compile_time_eval():
        typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(key) if typed else key).tolist()
