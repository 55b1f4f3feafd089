"""The backward pass: a reversed `lax.scan` over the R of every interval."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...arrays import AnyArray, Flag, Parameters, PerMember, Records, Triangle
from ..hardware.kernel import Call, Wanted, compact
from ..hardware.primitive import over_members
from ..hardware.resident import Held, on_host
from ..kernels import prepare
from ..loop import blank
from ..orbit import Orbit
from ..plan import Plan
from ..stepper import either
from ..storage.journal import Journal


class Rewinder(eqx.Module):
    """One step of a backward pass, for one member."""

    def step(self, carry: PyTree, r: Triangle) -> PyTree:
        """The carry at the start of an interval, from the carry at its end and the interval's R."""
        raise NotImplementedError

    def record(self, carry: PyTree) -> Records:
        """What to keep at the positions asked for."""
        return {}


class Piece(NamedTuple):
    """Some intervals from a `position` on. `factors()` fetches their R, `(size, intervals, k, k)`, or computes it."""

    position: int
    factors: Callable[[], PerMember]


def rewind_rows(
    plan: Plan, shared: tuple[Rewinder, Flag | None], own: tuple[AnyArray, PyTree]
) -> tuple[PyTree, Records, Flag]:
    """The backward pass of one member. Rows that aren't `real` are padding."""
    (rewinder, real), (r, carry) = shared, own

    def row(carry: PyTree, given: tuple[Flag | None, Triangle]) -> tuple[PyTree, Records]:
        real, r = given
        if real is None:
            carry = rewinder.step(carry, r)
        elif plan.unrolls:  # a GPU would stop for the host at a branch
            carry = either(real, rewinder.step(carry, r), carry)
        else:
            carry = lax.cond(real, lambda: rewinder.step(carry, r), lambda: carry)
        return carry, rewinder.record(carry)

    return *lax.scan(row, carry, (real, r), reverse=True), jnp.ones((), bool)


def _record_of(plan: Plan, shared: tuple[Rewinder, Flag], own: tuple[AnyArray, PyTree]) -> Records:
    return shared[0].record(own[1])


def on_tracers(rewinder: Rewinder, carry: PyTree, pieces: Sequence[Piece], at: np.ndarray) -> tuple[PyTree, Records]:
    """As one program."""
    r = jnp.concatenate([piece.factors() for piece in pieces], 1)
    carry, records, _ = over_members(rewind_rows, (rewinder, None), (r, carry))[0]
    return carry, {name: values[:, at - pieces[0].position] for name, values in records.items()}


def on_values(
    rewinder: Rewinder,
    carry: PyTree,
    pieces: Sequence[Piece],
    at: np.ndarray,
    ensemble: tuple[Parameters, Orbit],
    journal: Journal,
) -> tuple[PyTree, Records]:
    """A block of rows in each call."""
    size, _, k = ensemble[1].basis.shape
    members = np.arange(size)

    def arguments(rows: int) -> tuple[tuple, tuple]:
        r = np.broadcast_to(np.zeros((), ensemble[1].x.dtype), (size, rows, k, k))
        return (rewinder, np.zeros(rows, bool)), (r, carry)

    kernel, block = prepare(rewind_rows, _record_of, arguments, ensemble, dense=True)

    def one_piece(state: tuple[int, PyTree, Records]) -> tuple[int, PyTree, Records]:
        left, carry, records = state
        piece, carry = pieces[left - 1], jax.tree.map(np.array, carry)
        for low, count, r in _backwards(piece.factors(), block):
            position = piece.position + low
            span = slice(*np.searchsorted(at, [position, position + count]))
            wanted = {name: Wanted(array, span, compact(at[span] - position)) for name, array in records.items()}
            call = Call((rewinder, np.arange(block) < count), r, carry, members, members >= 0, wanted)
            carry = kernel.carry(call._replace(shortened=lambda shared: (rewinder, np.arange(block) < 1)))[0]
        kernel.release()
        return left - 1, on_host(carry), records

    shapes = kernel.results[1]
    records = {name: journal.full((size, len(at), *like.shape[1:]), blank(like)) for name, like in shapes.items()}
    return journal.loop(one_piece, (len(pieces), carry, records), lambda state: state[0] == 0)[1:]


def _backwards(r: np.ndarray | Held, block: int) -> Iterator[tuple[int, int, AnyArray]]:
    """From the last rows of a piece to its first: where each block begins, its rows, and the block."""
    if isinstance(r, Held) and r.complete:
        yield from r.backwards(block)
        return
    r = np.asarray(r)
    for low in reversed(range(0, r.shape[1], block)):
        yield low, min(block, r.shape[1] - low), _Padded(r[:, low : low + block], block)


class _Padded:
    """Rows of R, filled up to a kernel's block as each tile is taken."""

    def __init__(self, rows: np.ndarray, block: int) -> None:
        self.rows, self.block = rows, block

    def __getitem__(self, tile: np.ndarray | slice) -> np.ndarray:
        rows = self.rows[tile]
        missing = self.block - rows.shape[1]
        return np.pad(rows, [(0, 0), (0, missing), (0, 0), (0, 0)]) if missing else rows
