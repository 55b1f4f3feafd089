"""The two transients of the CLV algorithm: of given lengths, or run until two copies agree."""

from typing import Any

import numpy as np

from ...arrays import PerMember
from ...engine import Orbit, Run, Tape
from ...linalg import positive_qr
from ...systems import Map
from .centre import centre_pair
from .frames import Excursion, pull
from .settling import OPEN, Copies, Settled, judge, settle

#: By default "auto" gives up after this many intervals.
_MOST_INTERVALS = 100_000
#: "auto" lengthens a transient by these factors: little where two copies just go on, and more where each look at them
#: takes a pass back along the whole tape.
_ONWARDS, _REWOUND = 1.25, 2


class Transients:
    """Checks the keywords, then runs the forward and the backward transient, in that order."""

    def __init__(self, run: Run, transient: Any, most: float | None, *, retroactive: bool, along_flow: bool) -> None:
        self.run, self._retroactive, self._along_flow = run, retroactive, along_flow
        single = isinstance(transient, str) or not hasattr(transient, "__len__") or getattr(transient, "ndim", 1) == 0
        pair = [transient, transient] if single else list(transient)
        if len(pair) != 2 or any(isinstance(length, str) and length != "auto" for length in pair):
            raise ValueError(f"transient is {transient!r}, but it must be 'auto', a length, or (forward, backward).")
        #: The steps of each; None until "auto" has chosen.
        self.steps: list[Any] = [None if isinstance(n, str) else run.steps(n, "transient", or_zero=True) for n in pair]
        lengths = ["auto" if n is None else run.length(n) for n in self.steps]
        run.note(transient=lengths, retroactive=bool(retroactive), along_flow=bool(along_flow))
        if None in self.steps:
            if run.traced:
                raise ValueError(
                    "transient='auto', the default, needs concrete values, which jit, vmap and grad hide. Set "
                    "transient to a length; a call outside the transform reports its choice in result.transient."
                )
            most = run.length(_MOST_INTERVALS * run.interval) if most is None else most
            self._most = run.steps(most, "max_transient")
        self._settled: list[Settled | None] = [None, None]
        system, centre = run.equations, centre_pair(run)
        self._flow_column = min(1, run.N - 1) if centre is None else centre
        if along_flow and (system.kind is Map or system.driven):
            raise ValueError("along_flow needs an autonomous flow or Hamiltonian: only then is the flow covariant.")
        if along_flow and run.k <= self._flow_column:
            raise ValueError(f"along_flow sets column {self._flow_column}, but k is {run.k}. Take more vectors.")

    def forward(self, memory: float) -> Orbit:
        """The ensemble at the first sample, with converged Gram-Schmidt vectors."""
        run = self.run
        if self._retroactive:
            return self._from_the_past(Excursion(run, memory, past=True))
        if self.steps[0] is not None:
            return Tape.skip(run, run.start(basis=self._first_basis(run.x0, run.k)), self.steps[0])
        columns = min(run.k + 1, run.resolved)
        # The two copies follow one orbit, bit for bit, since the same kernel takes both through the same steps.
        orbits = [run.start(basis=b) for b in (self._first_basis(run.x0, columns), run.random_basis(columns, stream=1))]

        def measure(done: int, steps: int) -> Copies:
            orbits[:] = first, second = [Tape.skip(run, orbit, steps - done) for orbit in orbits]
            return Copies(first.basis, second.basis, first.growth, first.status == 0)

        self._keep(0, settle(run, measure, self._most, _ONWARDS))
        return orbits[0]._replace(basis=orbits[0].basis[..., : run.k], growth=orbits[0].growth[:, : run.k])

    def _from_the_past(self, past: Excursion) -> Orbit:
        run, columns = self.run, min(self.run.k + 1, self.run.N)

        def measure(done: int, steps: int) -> Copies:
            past.go(steps - done)
            first = past.bring(self._first_basis(past.orbit.x, columns))
            second = past.bring(run.random_basis(columns, stream=1))
            return Copies(first.vectors, second.vectors, first.growth, past.orbit.status == 0)

        if self.steps[0] is None:
            basis = self._keep(0, settle(run, measure, self._most, _REWOUND)).vectors[..., : run.k]
        elif self.steps[0]:
            past.go(self.steps[0])
            basis = past.bring(self._first_basis(past.orbit.x, run.k)).vectors
        else:
            basis = self._first_basis(run.x0, run.k)
        orbit, end = run.start(basis=basis), past.orbit
        return orbit._replace(status=end.status, steps=run.xp.where(end.status == 0, orbit.steps, end.steps))

    def _first_basis(self, x: PerMember, columns: int) -> PerMember:
        """The user's vectors or random ones, filled up to `columns`, with one along the flow at `x` if asked."""
        run, xp = self.run, self.run.xp
        basis = run.random_basis(columns)
        if run.basis is not None:
            basis = xp.concatenate([run.basis, basis[..., run.k :]], -1)
        if self._along_flow:
            flow = xp.asarray(run.vector_field(x))
            moving = (flow != 0).any(-1)[:, None, None]
            basis = xp.where(moving & (np.arange(columns) == self._flow_column), flow[..., None], basis)
        mixed = self._along_flow or (run.basis is not None and columns > run.k)
        return positive_qr(basis, xp)[0] if mixed else basis

    def backward(self, tape: Tape, spacing: int) -> tuple[int, int]:
        """Extend the tape by the backward transient, which is at least one step.

        Returns the position of the sample that would come next, or else of the tape's end, and the steps to it.
        """
        run, end = self.run, tape.length
        if self.steps[1] == 0:  # the user didn't ask for this step, so it may go beyond a driven system's data
            self.steps[1] = 1
            tape.allow_overrun()
        following = min(spacing, self.steps[1] or self._most)

        def go(done: int, steps: int) -> None:
            tape.extend(run.schedule(steps - done if done else np.unique([following, steps])))

        def measure(done: int, steps: int) -> Copies:
            go(done, steps)
            # The identity is where the CLVs' own coefficients will start.
            starts = np.eye(run.k, dtype=run.dtype), positive_qr(run.gaussian(run.k, run.k, stream=3), np)[0]
            first, second = (pull(tape, run.each(z), adjoint=True, until=end) for z in starts)
            return Copies(first.vectors, second.vectors, first.growth, tape.orbit.status == 0)

        if self.steps[1] is None:
            self._keep(1, settle(run, measure, self._most, _REWOUND, self._settled[0], least=spacing))
        else:
            go(0, self.steps[1])
        return end + int(run.schedule(following).positions[0]), following

    def _keep(self, side: int, settled: Settled) -> Settled:
        self._settled[side], self.steps[side] = settled, settled.steps
        return settled

    def verdict(self, orbit: Orbit) -> tuple[dict[str, PerMember], list[str]]:
        """The result's `converged`, `group` and `distance`, and what to warn of."""
        run, tested = self.run, [settled for settled in self._settled if settled is not None]
        if not tested:
            return {"converged": None, "group": None, "distance": None}, []
        agreed, group, distance = judge(run, *self._settled)
        ok, both = orbit.status == 0, len(tested) == 2
        converged = agreed & ok[:, None] if both else None
        fields = {"converged": converged, "group": group, "distance": run.masked(distance, orbit)}
        failed = ~agreed[ok]
        if not failed.any():
            return fields, []

        columns = [str(column) for column in np.flatnonzero(failed.any(0))]
        listed = ", ".join(columns if len(columns) <= 8 else [*columns[:8], "..."])
        which = f"columns {listed}" if len(columns) > 1 else f"column {listed}"
        where = f" in {failed.any(1).sum()} of {run.size} orbits" if run.shape else ""
        cause = f"k = {run.k} cuts a group of equal exponents, or the orbit changed its kind of motion on the way"
        if any((settled.verdicts[ok] == OPEN).any() for settled in tested):
            cause = (
                f"two copies didn't come to agree exponentially within max_transient = {run.length(self._most):g}. The "
                "orbit may be regular or sticky, or its exponents very close"
            )
        field = "converged" if both else "distance"
        return fields, [f"CLV {which} didn't converge{where}: {cause}. See result.{field}."]
