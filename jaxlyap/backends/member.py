"""A function of one member of an ensemble, `f(shared, own)`, traced once for every back end."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxpr_as_fun

from ..contexts import uncollected


class Signature(NamedTuple):
    """The structure, shapes and types of the arguments `(shared, own)`, without the members' axis."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, shared: Any, own: Any) -> "Signature":
        """From arguments in which each leaf of `own` has the members' axis first."""
        leaves, structure = jax.tree.flatten((shared, own))
        common = len(jax.tree.leaves(shared))
        return cls(structure, tuple(_struct(leaf.shape[i >= common :], leaf.dtype) for i, leaf in enumerate(leaves)))

    @property
    def owned(self) -> tuple[bool, ...]:
        """For each leaf, whether each member has its own."""
        common = self.structure.children()[0].num_leaves
        return tuple(i >= common for i in range(len(self.leaves)))

    def example(self) -> tuple[Any, Any]:
        return jax.tree.unflatten(self.structure, self.leaves)


_struct = functools.lru_cache(1024)(jax.ShapeDtypeStruct)


class Traced(NamedTuple):
    """A closed jaxpr, which of its arguments are a member's own, and the pytree of its results' shapes."""

    closed: Any
    owned: tuple[bool, ...]
    results: Any = None

    @property
    def own_avals(self) -> list[Any]:
        return [aval for aval, own in zip(self.closed.in_avals, self.owned, strict=True) if own]

    @property
    def carried(self) -> int:
        """The numbers that a member has of its own."""
        return sum(aval.size for aval in self.own_avals)

    def __call__(self, leaves: Sequence[Any]) -> list[Any]:
        """The leaves of one member's results, in plain JAX."""
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *leaves)


@uncollected()
def trace(f: Callable[[Any, Any], Any], signature: Signature) -> Traced:
    closed, results = jax.make_jaxpr(f, return_shape=True)(*signature.example())
    if getattr(closed.jaxpr, "is_high", False):  # a later JAX keeps calls such as `einsum` whole until it compiles
        closed = jax.jit(jaxpr_as_fun(closed)).trace(*signature.leaves).lojax.jaxpr
    return Traced(closed, signature.owned, results)
