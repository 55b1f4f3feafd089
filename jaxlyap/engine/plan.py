"""What the loop is told of how it is run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from ..arrays import Flag
from ..backends import Signature, Traced, asked_plan, trace
from ..backends.staged import scalarise
from ..tracing import Count, repeat

Tree = TypeVar("Tree")

#: On a GPU, a loop that is tested at all is tested after about this many steps.
_STEPS_IN_BLOCK = 32


class Plan(NamedTuple):
    """The first argument of a function `f(plan, shared, own)` of one member. `Plan()` is the plain way."""

    #: Whether many vectors are orthonormalised by Householder's method, which needs no guard, or by a faster one.
    householder: bool = True
    #: Bounds on a row's intervals and steps, which reverse-mode derivatives need.
    bounds: tuple[int | None, int | None] = (None, None)
    #: Whether derivatives of `f` are being taken, in either mode.
    differentiated: bool = False
    #: For XLA on a GPU, which waits for the host at each test of a loop: the most fixed steps in an interval, so that
    #: loops can have a known length; and whether the steps are taken apart into scalars. Otherwise 0 and False.
    most_steps: int = 0
    scalar_steps: bool = False

    def within(self, count: Count, most: int) -> Count:
        """A count that is known not to pass `most`."""
        return count._replace(block=most, within=True) if self.most_steps else count

    def in_blocks(self, count: Count, steps: int = 1) -> Count:
        """A count that is usually large, of turns that have this many steps each."""
        return count._replace(block=max(1, _STEPS_IN_BLOCK // steps)) if self.most_steps else count

    def steps(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """A function that takes the integrator's steps."""
        return scalarise(f) if self.scalar_steps else f

    def at_most(self, turns: int) -> Count:
        """The count of a loop that may stop sooner."""
        return Count(turns, turns if self.bounded else None)

    def unbounded(self, most_reversed: int) -> Count:
        """The count of a loop that runs until it stops itself. Reverse mode can follow only so many turns."""
        return Count(2**30, most_reversed if self.bounded else None)

    def only_if(self, due: Flag, f: Callable[[Tree], Tree], tree: Tree) -> Tree:
        """Skip `f` if it isn't `due`, and would leave the tree as it is, wherever skipping is cheaper than that."""
        if self.bounded or self.most_steps:
            return f(tree)
        # A loop of one turn or none costs next to nothing. Unlike a branch, it is skipped under vmap.
        return repeat(lambda _, tree: f(tree), tree, Count(due.astype(int)))

    def recomputed(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """A function whose insides reverse mode computes again, and doesn't keep."""
        return jax.checkpoint(f, prevent_cse=False) if self.bounded else f

    @property
    def bounded(self) -> bool:
        """Whether every loop needs a bound, for reverse mode."""
        return self.bounds[0] is not None

    @property
    def unrolls(self) -> bool:
        """Whether the stages of a step are written out."""
        return self.most_steps > 0


def cpu_plan() -> Plan:
    return Plan(householder=asked_plan() == "plain")


@functools.lru_cache(256)
def traced_with(f: Callable[..., Any], plan: Plan, signature: Signature) -> Traced:
    """The one trace of `f` for a plan and these arguments."""
    return trace(functools.partial(f, plan), signature)
