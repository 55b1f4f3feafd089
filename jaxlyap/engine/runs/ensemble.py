"""The orbits of one call: their starts, parameters and first vectors, checked and flattened."""

import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...arguments import is_traced, number, whole
from ...arrays import AnyArray, Parameters, PerMember
from ...backends import brief_jit, inside_jit
from ...contexts import eagerly
from ...debugging import F
from ...linalg import positive_qr
from ...precision import full_precision, resolve_dtype
from ...systems import Frozen, System, freeze
from ..hardware.memory import check_vectors
from ..hardware.meshes import gathered
from ..hardware.processes import processes
from ..orbit import Orbit, Setup
from . import formulas
from .basis import gaussian, given_basis
from .threefry import words_of


class Ensemble:
    """The part of a `Run` that knows its members. Every per-orbit array has one leading axis, of `size` members.

    Compute on these with `xp`: NumPy for concrete values, so that nothing more is compiled, and otherwise `jax.numpy`.
    """

    setup: Setup
    #: The most vectors that the steps can follow.
    resolved: int

    def __init__(self, title: str, system: System, x0: ArrayLike, options: Mapping[str, Any], k: int | None) -> None:
        if not isinstance(system, System):
            raise TypeError(
                f"{title} needs a system, but it was given {system!r}. Wrap a function in jl.Hamiltonian, jl.Flow or "
                "jl.Map, and call a model's class to make one."
            )
        self.title, self.system, self.options = title, system, options
        self.t0 = number(options.get("t0", 0.0), "t0")
        self.dtype = resolve_dtype(options.get("dtype"))
        x: AnyArray = system.states(gathered(x0), "x0", self.dtype, self.t0)
        if not is_traced(x) and not np.isfinite(x).all(-1).any():
            raise ValueError(
                f"x0 is {'not finite' if x.ndim == 1 else 'not finite in any member'}: it holds NaN or inf."
            )
        self.N = x.shape[-1]
        self.key = options.get("key", 0)
        with eagerly():
            words_of(self.key)  # refuses what is no key
        basis = given_basis(options["basis"], self.N, self.dtype) if "basis" in options else None
        self.k = self._count_vectors(k, basis)
        #: The number of vectors, unless it was left to the default.
        self.asked = None if k is None and basis is None and "k" not in options else self.k
        self.shape = system.ensemble_shape(x.shape[:-1], *([] if basis is None else [basis.shape[:-2]]))
        self.size = math.prod(self.shape)
        # With a linear part, the default number of vectors is known only once the steps are.
        if self.asked is not None or not getattr(system, "first", system).has_linear_part:
            self._check_vectors()

        try:
            with full_precision():
                frozen, varying = freeze(system, self.N, self.dtype, at=(x, self.t0))
        except (TypeError, ValueError) as error:
            if not (hint := system.shape_hint(x.shape, "x0")):
                raise
            raise type(error)(f"{str(error).removesuffix('.')}.{hint}") from error.__cause__
        self.traced = is_traced(frozen, varying, x, basis, self.key) or inside_jit()
        self.xp: ModuleType = jnp if self.traced else np
        # A linear part's values bound the step, so they are kept in sight wherever a transform leaves them so.
        convert = np.asarray if frozen.parts and not is_traced(frozen, varying) else self.xp.asarray
        #: The system as the loop sees it.
        self.equations, varying = jax.tree.map(convert, gathered((frozen, varying)))
        #: The members' own parameters, starts and given vectors.
        self.parameters = [values[system.member_numbers(self.shape)] for values in varying]
        self.x0 = self._flat(x, 1)
        self.basis = None if basis is None else self._flat(basis[..., : self.k], 2)

    def _count_vectors(self, fixed: int | None, basis: AnyArray) -> int:
        given = self.N if basis is None else basis.shape[-1]
        if fixed is not None and self.options.get("k", fixed) != fixed:
            raise ValueError(f"k is {self.options['k']}, but {self.title} follows {fixed} tangent vectors.")
        k = whole(self.options.get("k", given), "k") if fixed is None else fixed
        if k > self.N:
            raise ValueError(f"k is {k}, but the state has {self.N} components, so there are at most {self.N} vectors.")
        if k > given:
            raise ValueError(f"{self.title} follows k = {k} vectors, but basis has only {given} columns.")
        return k

    def _check_vectors(self) -> None:
        check_vectors(self.N, self.k, -(-self.size // processes()[1]), self.dtype.itemsize)

    def _flat(self, array: AnyArray, rank: int) -> PerMember:
        tail = array.shape[array.ndim - rank :]
        return self.xp.broadcast_to(array, (*self.shape, *tail)).reshape(self.size, *tail)

    def each(self, array: AnyArray) -> PerMember:
        """An array that is the same for every member, with the members' axis added."""
        return self.xp.broadcast_to(self.xp.asarray(array), (self.size, *np.shape(array)))

    def at_once(self, f: F) -> F:
        """A function of per-orbit arrays and plain numbers that computes with `xp`, in its fastest form."""
        if self.traced:
            return cast(F, functools.partial(formulas.on_tracers, f))
        return cast(F, functools.partial(formulas.on_values, f, self.size))

    def gaussian(self, rows: int, columns: int, stream: int) -> AnyArray:
        """A random matrix, the same for every member. Each `stream` is independent; 0 makes the default basis."""
        return gaussian(self.key, stream, rows, columns, self.dtype)

    def random_basis(self, k: int, stream: int = 0) -> PerMember:
        """Random orthonormal vectors `(size, N, k)`, the same for every member, in the components' own units."""
        drawn = self.gaussian(self.N, k, stream) if k else np.zeros((self.N, 0), self.dtype)
        if k and (scales := self.setup.scales) is not None:
            order = np.argsort(-scales, kind="stable")
            return self.each(positive_qr((drawn * scales[:, None])[order], np)[0][np.argsort(order)])
        return self.each(positive_qr(drawn, jnp if is_traced(drawn) else np)[0] if k else drawn)

    def start(self, memo: PyTree = None, *, basis: PerMember = None) -> Orbit:
        """The ensemble at `t0`. `memo` and `basis` have the members' axis; `basis` is by default the run's own."""
        if basis is None:
            basis = self.random_basis(self.k) if self.basis is None else self.basis
        return self.setup.start(self.x0, basis, memo)

    def vector_field(self, x: PerMember) -> PerMember:
        """Each member's dx/dt at its own state, `(size, N)`, at `t0`."""
        return _vector_field(self.equations, self.parameters, x, self.t0)

    def observed(self, states: PerMember) -> dict[str, PerMember]:
        """What a result shows of the states `(members, m, N)` of the first members."""
        if not self.equations.points:
            return {"states": states}
        return _observed(self.equations, [values[: len(states)] for values in self.parameters], states)

    def energy_scale(self, orbit: Orbit) -> PerMember:
        """What energy errors are relative to, `(size,)`; NaN where there is no conserved energy."""
        return orbit.energy.scale(self.xp) if self.equations.conserves_energy else self.each(self.dtype.type("nan"))

    def energy_error(self, orbit: Orbit) -> PerMember:
        """The largest relative energy error so far, `(size,)`; NaN where there is no conserved energy."""
        with np.errstate(all="ignore"):
            return orbit.energy.drift / self.energy_scale(orbit)

    def step_error(self, orbit: Orbit) -> PerMember:
        """The largest estimated error so far, in the sense of `tol`, `(size,)`; NaN where there is no estimate."""
        energy = self.energy_error(orbit)
        if orbit.watch is None:
            return energy
        # The energy's error stands for the state's, unless that is far larger, as a light body's can be.
        return self.xp.where(orbit.watch.error <= 1e3 * energy, energy, self.xp.fmax(energy, orbit.watch.error))


@brief_jit
def _vector_field(system: Frozen, parameters: Parameters, x: PerMember, t: float) -> PerMember:
    return jax.vmap(lambda own, x: system.member(own).right_side(x, t))(parameters, x)


@brief_jit
def _observed(system: Frozen, parameters: Parameters, states: PerMember) -> dict[str, PerMember]:
    return jax.vmap(jax.vmap(system.observed, (None, 0)))(parameters, states)
