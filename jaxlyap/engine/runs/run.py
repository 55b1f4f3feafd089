"""One call of an analysis, and its way in to the loop."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...arguments import is_traced, nearest, positive
from ...arrays import AnyArray, PerMember, Records
from ...contexts import uncollected
from ...debugging import jit_is_disabled, own_settings
from ...linalg import SMALL
from ...precision import full_precision, wide, widest_float
from ...systems import Batch, System
from ..driver import chunks, traced
from ..hardware import processes
from ..hardware.devices import on_cpu, wants_cpu
from ..hardware.kernel import one_blas_thread
from ..hardware.memory import check_fits
from ..identity import describe_inputs
from ..options import Options, Settings
from ..orbit import Orbit, Probe
from ..planning.reversal import check_has_past, check_reversible
from ..planning.scales import find_scales
from ..planning.starts import Starts
from ..planning.stepping import Request, choose_stepping
from ..progress import Progress
from ..schedule import Schedule
from ..storage.files import as_path, check_room
from ..storage.memmap import mapping
from ..storage.opening import open_journal
from .basis import describe_key
from .clock import Clock
from .ensemble import Ensemble

#: About what planning one record takes.
_SCHEDULE_BYTES = 100
#: The length supposed of a run that gives none.
_DURATION = 1000
#: Beyond this many vectors, one orbit's matrices are large enough for BLAS's threads.
_MOST_ON_ONE_THREAD = 256


class Run(Ensemble, Clock):
    """An ensemble with a clock, which `advance` takes through schedules. Use it in a `with` block.

    Progress, checkpoints, streamed output and the sharing among processes all happen behind its methods.

    Args:
        title: the analysis, for messages.
        options: the user's common keywords.
        vectors: the number of tangent vectors, if the analysis fixes it.
        finest: lengths of time, or None, that a chosen `dt` should divide, the one that matters most last.
        duration: about how long the run is, if the longest of those doesn't tell.
        sampled: whether samples are saved every `spacing` steps, the default.
        searched: whether steps that are chosen must vary: to follow the error, or for a probe to limit them.
        bare: whether the analysis returns a bare array, which can't be saved or come in parts.
        shape: another shape for the ensemble, of the same size.
        backward: whether time goes backwards, even for a dissipative flow or an invertible map.
    """

    #: The steps of the ensemble that `advance` last returned, and their number, which a transform hides.
    _reached: tuple[Any, int] = (None, 0)
    #: The most steps in an interval so far, which a GPU's program is compiled for.
    _stride = 1
    #: Whether a driven system may read past its data from here on, in steps that the user didn't ask for.
    overruns = False

    def __init__(
        self,
        title: str,
        system: System,
        x0: ArrayLike,
        options: Mapping[str, Any],
        *,
        vectors: int | None = None,
        finest: Mapping[str, float | None] | None = None,
        duration: float | None = None,
        sampled: bool = False,
        searched: bool = False,
        bare: bool = False,
        shape: tuple[int, ...] | None = None,
        backward: bool = False,
    ) -> None:
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(f"{title} has no keyword {name!r}. {nearest(name, Options.__annotations__)}")
        options = {name: value for name, value in options.items() if value is not None}
        with own_settings():
            super().__init__(title, system, x0, options, vectors)
        for name in options.keys() & {"checkpoint", "out"} if self.traced else ():
            raise ValueError(f"{name} writes a file, so it can't be used under jit, vmap or grad.")
        if bare and "out" in options:
            raise ValueError(f"{title} returns a plain array, so it takes no out. Save the array with numpy.save.")
        spread = not (bare or self.traced) and options.get("spread", True) and processes.processes()[1] > 1
        self.progress = Progress(title, False if self.traced else options.get("progress"))
        self.journal = open_journal(options, self._identify, self.progress, spread=spread)
        lengths = [positive(length, name) for name, length in (finest or {}).items() if length is not None][::-1]
        bounded = bool(lengths) or duration is not None
        duration = max(lengths, default=_DURATION) if duration is None else positive(duration, "t")
        starts = Starts(self.equations, self.parameters, self.x0, self.t0)
        request = Request(lengths, duration, bounded, self.k > 0, sampled, searched, self.traced, self.asked, backward)
        # These trials follow a few orbits, a step at a time.
        with self.progress.preparing(), own_settings(), on_cpu(), full_precision(), uncollected():
            if backward:
                check_has_past(title, starts)
            stepping = choose_stepping(system, starts, options, request)
            self.setup, self.dt, self.interval, self.spacing, self.tol, self._names, self.complaints = stepping[:7]
            self.k, self.resolved = stepping.vectors or self.k, stepping.resolved or self.N
            if backward and self.resolved < self.N:
                raise ValueError(
                    f"{title} can't run a stiff flow backwards: the {self.N - self.resolved} modes that its linear "
                    "part damps within a step would explode."
                )
            self._check_vectors()
            if self.k and not self.traced:
                self.setup = self.setup.replace(scales=find_scales(starts.spread()))
        #: The back ends that have run its loops. Its copies add to the same set.
        self._backends: set[str] = set()
        self.settings = {
            "system": system.name,
            "kind": system.kind.__name__,
            "coordinates": system.coordinates,
            "swept": system.swept,
            "wrap": self.equations.wrap,
            "integrator": self._names[0],
            "dt": self.dt,
            "tol": self.tol,
            "tau": self.length(self.interval),
            "k": self.k,
            "t0": self.t0,
            "key": describe_key(self.key),
            "dtype": self.dtype.name,
        }
        self.settings |= {"labels": system.labels} if isinstance(system, Batch) and system.labels else {}
        self.shape = self.shape if shape is None else shape
        #: The members that this process computes. Once they are chosen, `shape` and `size` count only these.
        self.part = processes.Part(0, 1, 0, self.size, "", self.shape)
        #: The shape of the whole ensemble, on which settings and shared fields may depend.
        self.whole_shape = self.shape
        if spread:
            with self.progress.preparing():
                self._keep_share(processes.share(self.shape, self._identify()))

    def _identify(self) -> dict[str, Any]:
        inputs = describe_inputs(self.system, self.setup, self.x0, self.basis)
        settings = {name: value for name, value in self.settings.items() if name != "part"}
        return {"the analysis": self.title, **settings, "the ensemble's shape": self.whole_shape, **inputs}

    def _keep_share(self, part: processes.Part) -> None:
        self.part = self.settings["part"] = part
        if part.stop - part.start < self.size:
            self.shape = (part.stop - part.start,)
            own = jax.tree.map(lambda leaf: leaf[part.start : part.stop], (self.parameters, self.x0, self.basis))
            (self.parameters, self.x0, self.basis), self.size = own, self.shape[0]

    def __enter__(self) -> Self:
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(self.progress.close)
        self._cleanup.push(lambda error, *_: self.journal.close(interrupted=error is not None))
        self._cleanup.enter_context(own_settings())
        self._cleanup.enter_context(full_precision())
        if not self.traced and wants_cpu(self.size * (self.k + 1), self.equations.program.code.jaxpr):
            self._cleanup.enter_context(on_cpu())
        if self.N > SMALL and (self.k <= _MOST_ON_ONE_THREAD or self.size > 1):
            self._cleanup.enter_context(one_blas_thread())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def note(self, **settings: Any) -> None:
        """Keep these in the result's settings. Those noted before the first `advance` also identify a checkpoint."""
        self.settings.update(settings)

    def replace(self, **changes: Any) -> Self:
        """The same run with other values of these fields."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def with_shortest_step(self, share: float) -> Self:
        """The same run, in which an orbit stalls if the error asks for a step below this share of `dt`."""
        if self.setup.control is None:
            return self
        control = dataclasses.replace(self.setup.control, shortest=wide(share))
        return self.replace(setup=self.setup.replace(control=control))

    def check_output(self, samples: float, numbers: float) -> None:
        """Refuse, before any work, `samples` records of `numbers` numbers for each member if they can't be held."""
        output, planning = float(samples) * self.size * numbers * self.dtype.itemsize, float(samples) * _SCHEDULE_BYTES
        if self.journal.folder:
            check_room(as_path(self.options["out"]), 2 * output)  # the records, and then the file made from them
        check_fits(planning + (0 if self.journal.folder else output))

    def expect(self, steps: float) -> None:
        """Tell the progress bar that each member has at least this many steps to go."""
        self.progress.expect(self.size * steps)

    def advance(
        self,
        probe: Probe,
        orbit: Orbit,
        schedule: Schedule,
        stops: dict[str, np.ndarray] | None = None,
        *,
        hold: Collection[str] = (),
    ) -> tuple[Orbit, Records]:
        """Take the ensemble through a schedule. Returns it, and the probe's records, each `(size, stops, ...)`.

        `stops` gives, for the records that it names, the rows after which they are kept, in place of the schedule's.
        Those named in `hold` stay on the accelerators, if there are any, for a `Tape`.
        """
        arguments = (self.setup, self.parameters, probe, orbit, schedule, stops or {})
        # A probe that pauses skips most of its schedule, so how far it goes is known only afterwards.
        reach = self._check_times(orbit, 0 if probe.pauses else schedule.length)
        self._stride = max(self._stride, int(schedule.steps.max(initial=1)))
        if self.traced:
            after, records, backend = traced.advance(*arguments)
        else:
            watch = self._call_at if jit_is_disabled() else None
            after, records, backend = chunks.advance(
                *arguments, self.progress, self.journal, stride=self._stride, hold=hold, watch=watch
            )
        self._backends.update(backend.split("+"))
        self._reached = (after.steps, reach)
        if probe.pauses and not self.traced:
            self._check_times(orbit, int(after.steps.max() - orbit.steps.max()))
        return after, records

    def _call_at(self, orbit: Orbit, members: np.ndarray) -> None:
        """Call the user's function where these members now are."""
        steps = orbit.steps + (orbit.pace.fraction if self.setup.control else 0)
        numbers = (self.part.start + members) % math.prod(self.system.shape)
        self.system.call_on_values(orbit.x[members], self.time(steps[members]), numbers)

    def _check_times(self, orbit: Orbit, steps: int) -> int:
        """Refuse so many more steps if they read past the end of a driven system's data. Returns where they end."""
        if is_traced(orbit.steps):
            first = last = self._reached[1] if orbit.steps is self._reached[0] else 0
        else:
            first, last = int(np.min(orbit.steps)), int(np.max(orbit.steps))
        if not self.overruns:
            self.equations.check_times(self.time(first), self.time(last + steps), self.dt, self.parameters)
        return last + steps

    def skip(self, probe: Probe, orbit: Orbit, steps: int) -> Orbit:
        """Run a transient: nothing is recorded, and the growth starts again from zero at its end."""
        if steps:
            orbit = self.advance(probe, orbit, self.schedule(steps).unrecorded())[0]
        return orbit._replace(growth=self.each(np.zeros(orbit.growth.shape[1:], orbit.growth.dtype)))

    def everywhere(self, flag: bool) -> bool:
        """Whether what holds for these members holds for the whole ensemble. Ask between loops, never in a step."""
        return all(processes.exchange(bool(flag))) if self.part.processes > 1 else bool(flag)

    def final_settings(self, orbit: Orbit) -> Settings:
        """The settings that repeat the run which ended in this ensemble, and what ran it."""
        careful = self.setup.fallback and not self.everywhere(not chunks.handed_over(self.setup, orbit).any())
        backend = "+".join(sorted(self._backends))
        return Settings(self.settings | {"integrator": self._names[bool(careful)], "backend": backend})

    def reversed(self) -> Self:
        """The same run with time going the other way. A map or a dissipative flow is refused."""
        check_reversible(self.title, self.setup.system, self.parameters, self.x0, self.t0)
        other = copy.copy(self)
        other.dt, other.setup = -self.dt, self.setup.replace(dt=wide(-self.dt))
        return other

    def share(self, values: AnyArray, rank: int = 0) -> PerMember:
        """These members' own among values for the whole ensemble, each of which has `rank` axes."""
        tail = values.shape[values.ndim - rank :]
        flat = self.xp.broadcast_to(values, (*self.whole_shape, *tail)).reshape(-1, *tail)
        return flat[self.part.start : self.part.stop]

    def whole_basis(self) -> PerMember:
        """N fixed generic vectors, for the whole tangent map. Of those, only the first `k` have to stay accurate."""
        self.setup = self.setup.replace(trusted=self.k if self.k < self.N else None)
        return self.random_basis(self.N)

    def pieces(self, x: PerMember, rates: PerMember, times: PerMember) -> Self:
        """A run of m pieces for each member, from states `(size, m, N)`, each piece with a clock of its own.

        A piece starts at its own one of the `times`, and its steps are `rates` times `dt`; both are `(size, m)`.
        """
        other, count = copy.copy(self), x.shape[1]
        other.size, other.x0, other.overruns = self.size * count, x.reshape(-1, self.N), True
        clocks = [self.xp.broadcast_to(values, x.shape[:2]).astype(widest_float()).ravel() for values in (rates, times)]
        other.parameters = [*(self.xp.repeat(values, count, 0) for values in self.parameters), *clocks]
        other.setup = self.setup.replace(own_clocks=True, prepared=None, prepared_for=None)
        return other

    def masked(self, values: PerMember, orbit: Orbit) -> PerMember:
        """Per-orbit values, NaN for the members that failed."""
        ok = orbit.status == 0
        if not self.traced and ok.all():
            return values
        ok = ok.reshape(-1, *[1] * (values.ndim - 1))
        if mapping(values) is not None:
            return self.by_samples(lambda span: np.where(ok, values[:, span], np.nan), values)
        return self.xp.where(ok, values, np.nan)

    def by_samples(self, f: Callable[[slice], PyTree], records: PyTree) -> PyTree:
        """`f(span)` for all the samples of `records`, `(size, samples, ...)`, which may be too large for memory."""
        return self.journal.by_samples(f, records)
