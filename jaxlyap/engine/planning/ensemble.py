"""The orbits of one call: their starts, parameters and first vectors, checked and flattened."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...arguments import is_traced, number, whole
from ...arrays import AnyArray, Parameters, PerMember
from ...backends import inside_jit
from ...contexts import eagerly
from ...precision import full_precision, resolve_dtype
from ...systems import Frozen, System, freeze
from ..hardware.memory import check_vectors
from ..hardware.meshes import gathered
from ..hardware.processes import processes
from .basis import given_basis
from .facts.starts import Starts
from .threefry import words_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """The members of a call. Every per-orbit array has one leading axis, of `size` members."""

    #: The analysis, for messages; the user's system; and the common keywords that were given.
    title: str
    system: System
    options: Mapping[str, Any]
    #: The system as the loop sees it.
    equations: Frozen
    #: The members' own parameters, starts and given vectors.
    parameters: Parameters
    x0: PerMember
    basis: PerMember | None
    t0: float
    #: The shape that results give the members.
    shape: tuple[int, ...]
    #: The number of vectors; and the same, unless it was left to the default.
    k: int
    asked: int | None
    #: Whether the call is under `jit`, `vmap` or `grad`.
    traced: bool

    @property
    def xp(self) -> ModuleType:
        """What to compute with: NumPy for concrete values, so that nothing more is compiled, and else `jax.numpy`."""
        return jnp if self.traced else np

    @property
    def size(self) -> int:
        return self.x0.shape[0]

    @property
    def N(self) -> int:
        """The length of a state."""
        return self.x0.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.equations.state.dtype

    @property
    def key(self) -> Any:
        return self.options.get("key", 0)

    @property
    def starts(self) -> Starts:
        return Starts(self.equations, self.parameters, self.x0, self.t0)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values of these fields."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def each(self, array: AnyArray) -> PerMember:
        """An array that is the same for every member, with the members' axis added."""
        return self.xp.broadcast_to(self.xp.asarray(array), (self.size, *np.shape(array)))

    def check_vectors(self) -> None:
        """Refuse vectors that can't be held."""
        _check_vectors(self.N, self.k, self.size, self.dtype)


def gather(title: str, system: System, x0: ArrayLike, options: Mapping[str, Any], vectors: int | None) -> Ensemble:
    """The ensemble of a call. `vectors` is their number, if the analysis fixes it."""
    if not isinstance(system, System):
        raise TypeError(
            f"{title} needs a system, but it was given {system!r}. Wrap a function in jl.Hamiltonian, jl.Flow or "
            "jl.Map, and call a model's class to make one."
        )
    t0, dtype = number(options.get("t0", 0.0), "t0"), resolve_dtype(options.get("dtype"))
    x: AnyArray = system.states(gathered(x0), "x0", dtype, t0)
    if not is_traced(x) and not np.isfinite(x).all(-1).any():
        raise ValueError(f"x0 is {'not finite' if x.ndim == 1 else 'not finite in any member'}: it holds NaN or inf.")
    with eagerly():
        words_of(options.get("key", 0))  # refuses what is no key

    length = x.shape[-1]
    basis = given_basis(options["basis"], length, dtype) if "basis" in options else None
    k = _count_vectors(title, length, options.get("k"), vectors, basis)
    asked = None if vectors is None and basis is None and "k" not in options else k
    shape = system.ensemble_shape(x.shape[:-1], *([] if basis is None else [basis.shape[:-2]]))
    # With a linear part, the default number of vectors is known only once the steps are.
    if asked is not None or not getattr(system, "first", system).has_linear_part:
        _check_vectors(length, k, math.prod(shape), dtype)

    equations, varying = _frozen(system, x, t0, dtype)
    traced = is_traced(equations, varying, x, basis, options.get("key")) or inside_jit()
    xp: ModuleType = jnp if traced else np
    # A linear part's values bound the step, so they are kept in sight wherever a transform leaves them so.
    convert = np.asarray if equations.parts and not is_traced(equations, varying) else xp.asarray
    equations, varying = jax.tree.map(convert, gathered((equations, varying)))

    def flat(array: AnyArray, *tail: int) -> PerMember:
        return xp.broadcast_to(array, (*shape, *tail)).reshape(math.prod(shape), *tail)

    parameters = [values[system.member_numbers(shape)] for values in varying]
    basis = None if basis is None else flat(basis[..., :k], length, k)
    return Ensemble(title, system, options, equations, parameters, flat(x, length), basis, t0, shape, k, asked, traced)


def _frozen(system: System, x: AnyArray, t0: float, dtype: np.dtype) -> tuple[Frozen, Parameters]:
    try:
        with full_precision():
            return freeze(system, x.shape[-1], dtype, at=(x, t0))
    except (TypeError, ValueError) as error:
        hint = system.shape_hint(x.shape, "x0")
        if not hint:
            raise
        raise type(error)(f"{str(error).removesuffix('.')}.{hint}") from error.__cause__


def _count_vectors(title: str, length: int, given: int | None, fixed: int | None, basis: AnyArray) -> int:
    columns = length if basis is None else basis.shape[-1]
    if fixed is not None and given not in (None, fixed):
        raise ValueError(f"k is {given}, but {title} follows {fixed} tangent vectors.")
    k = whole(columns if given is None else given, "k") if fixed is None else fixed
    if k > length:
        raise ValueError(f"k is {k}, but the state has {length} components, so there are at most {length} vectors.")
    if k > columns:
        raise ValueError(f"{title} follows k = {k} vectors, but basis has only {columns} columns.")
    return k


def _check_vectors(length: int, k: int, members: int, dtype: np.dtype) -> None:
    check_vectors(length, k, -(-members // processes()[1]), dtype.itemsize)
