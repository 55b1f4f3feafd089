"""A function of one member of an ensemble, traced once for every back end.

Some of its arguments are shared by all the members. The others are `owned`: each member has its own.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from ..contexts import uncollected
from ..tracing import scalar_cost

Mask = tuple[bool, ...]

#: The longest vector of a small system, and the most operations that are written out on scalars. Both are estimates of
#: where the code grows too long to repay its compiling.
LONGEST_SMALL_VECTOR, _MOST_SCALAR_OPERATIONS = 24, 20_000


def chosen(items: Iterable[Any], mask: Sequence[bool]) -> list[Any]:
    """The items that a mask picks."""
    return list(itertools.compress(items, mask))


def replaced(items: Iterable[Any], mask: Sequence[bool], values: Iterable[Any]) -> list[Any]:
    """The items, with these values in the places that a mask picks."""
    values = iter(values)
    return [next(values) if is_picked else item for item, is_picked in zip(items, mask, strict=True)]


class Signature(NamedTuple):
    """The structure of a tuple of arguments; the shapes of one member's leaves; and which of those it owns."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    owned: Mask

    @classmethod
    def of(cls, shared: PyTree, own: PyTree) -> "Signature":
        """For `f(shared, own)`, from arguments in which each leaf of `own` has the members' axis first."""
        owned = (False,) * len(jax.tree.leaves(shared)) + (True,) * len(jax.tree.leaves(own))
        return cls.masked((shared, own), owned)

    @classmethod
    def masked(cls, arguments: tuple[PyTree, ...], owned: Mask) -> "Signature":
        """From any arguments, in which the leaves that are `owned` have the members' axis first."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = (_struct(a.shape[1:] if own else a.shape, a.dtype) for a, own in zip(leaves, owned, strict=True))
        return cls(structure, tuple(shapes), owned)

    def example(self) -> tuple[PyTree, ...]:
        return jax.tree.unflatten(self.structure, self.leaves)


_struct = functools.lru_cache(1024)(jax.ShapeDtypeStruct)


class Traced(NamedTuple):
    """A closed jaxpr, which of its arguments are a member's own, and the pytree of its results' shapes."""

    closed: ClosedJaxpr
    owned: Sequence[bool]
    results: PyTree = None

    @property
    def carried(self) -> int:
        """The numbers that a member has of its own."""
        return sum(aval.size for aval in chosen(self.closed.in_avals, self.owned))

    @property
    def is_small(self) -> bool:
        """Whether a member's own vectors are all short."""
        return all(a.size <= LONGEST_SMALL_VECTOR for a in chosen(self.closed.in_avals, self.owned) if a.ndim == 1)

    @property
    def suits_scalars(self) -> bool:
        """Whether it stays short when all its arrays, matrices too, are taken apart into scalars."""
        return self.is_small and scalar_cost(self.closed.jaxpr) <= _MOST_SCALAR_OPERATIONS

    def arguments_for(self, members: int) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the arguments of so many members."""
        pairs = zip(self.closed.in_avals, self.owned, strict=True)
        return [_struct((members, *aval.shape) if own else aval.shape, aval.dtype) for aval, own in pairs]


@uncollected()
def trace(f: Callable[..., PyTree], signature: Signature) -> Traced:
    closed, results = jax.make_jaxpr(f, return_shape=True)(*signature.example())
    if getattr(closed.jaxpr, "is_high", False):  # a later JAX keeps calls such as `einsum` whole until it compiles
        closed = jax.jit(jaxpr_as_fun(closed)).trace(*signature.leaves).lojax.jaxpr
    return Traced(closed, signature.owned, results)
