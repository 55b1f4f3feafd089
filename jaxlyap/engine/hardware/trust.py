"""Compare a fast program with the plain one on a few members, before it is trusted."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ...backends import Signature
from ..plan import Plan
from .devices import on_cpu
from .kernel import Call, Kernel, Wanted
from .resident import on_host

_Carry = Callable[[Call], tuple[PyTree, float]]

_MEMBERS = 4
#: The programs may differ this many times more than the plain one does from itself, after a nudge of round-off. One
#: nudge stands for the roundings of all the steps, so the leeway is wide; it has not been tried on a GPU.
_LEEWAY = 1e3


class Disagreement(Exception):
    """A fast program's numbers aren't the plain one's."""


def check_against_plain(f: Callable[..., Any], signature: Signature, call: Call, fast: _Carry) -> None:
    """Raise a `Disagreement` unless `fast`, a `carry`, does to a short form of the call what `f` does."""
    running = call.members[call.running[call.members]]
    few = running[np.unique(np.linspace(0, len(running) - 1, _MEMBERS).astype(int))]
    fixed, state = jax.tree.map(lambda leaf: leaf[few], (call.fixed, call.state))
    plain = Kernel(f, Plan(), signature, plain=True)
    shared, shapes = call.shortened(call.shared), plain.results[1]

    def outcome(carry: _Carry, state: PyTree) -> PyTree:
        records = {name: np.zeros((len(few), *like.shape), like.dtype) for name, like in shapes.items()}
        wanted = {name: Wanted(array, slice(0, array.shape[1]), slice(None)) for name, array in records.items()}
        trial = Call(shared, fixed, jax.tree.map(np.array, state), np.arange(len(few)), np.ones(len(few), bool), wanted)
        return call.judged(on_host(carry(trial._replace(stopped=call.stopped))[0])), records

    with on_cpu():
        right, nudged = outcome(plain.carry, state), outcome(plain.carry, jax.tree.map(_nudged, state))
    found = jax.tree.leaves_with_path(outcome(fast, state))
    for (path, given), *expected in zip(found, *map(jax.tree.leaves, (right, nudged)), strict=True):
        if not _agrees(given, *expected):
            raise Disagreement(f"gave other numbers than the plain one, in {jax.tree_util.keystr(path[1:])}")


def _nudged(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "f":
        return array
    pattern = np.cos(np.arange(array.size) ** 2).reshape(array.shape)
    return (array * (1 + 8 * np.finfo(array.dtype).eps * pattern)).astype(array.dtype)


def _agrees(found: np.ndarray, right: np.ndarray, nudged: np.ndarray) -> bool:
    if right.dtype.kind != "f":
        return bool(((found == right) | (nudged != right)).all())
    finite = np.isfinite(right) & np.isfinite(nudged)
    if (np.isfinite(found) & ~np.isfinite(right) & ~np.isfinite(nudged)).any():
        return False
    found, right, nudged, eps = found[finite], right[finite], nudged[finite], np.finfo(right.dtype).eps
    allowed = _LEEWAY * np.abs(nudged - right).max(initial=0) + np.sqrt(eps) * np.abs(right).max(initial=0)
    return bool((np.abs(found - right) <= allowed).all())
