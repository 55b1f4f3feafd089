"""Small programs that run a few times before a loop, so that their compiling is all that they cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .asked import asked_plan
from .member import Signature, trace
from .native.kernel import Kernel, objection
from .xla import is_direct


def brief_jit(f: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, but on values it makes a native kernel, which is ready much sooner, and returns NumPy's arrays."""
    jitted = jax.jit(f)

    @functools.lru_cache(64)
    def compiled(structure: Any, avals: tuple[Any, ...], x64: bool) -> Callable[..., Any]:
        shapes = tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals)
        closed, owned, results = trace(f, Signature(structure, shapes, (True,) * len(avals)))
        if objection(closed):
            return jitted
        return functools.partial(_as_one_member, Kernel(closed, owned, brief=True), jax.tree.structure(results))

    @functools.wraps(f)
    def called(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if asked_plan() == "plain" or not is_direct(leaves):
            return jitted(*arguments)
        return compiled(structure, tuple(map(jax.typeof, leaves)), jax.enable_x64.value)(*arguments)

    return called


def _as_one_member(kernel: Kernel, results: Any, *arguments: Any) -> Any:
    made = kernel([np.asarray(leaf)[None] for leaf in jax.tree.leaves(arguments)], 1)
    return jax.tree.unflatten(results, [result[0] for result in made])
