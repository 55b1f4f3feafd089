"""Small programs that run a few times before a loop, so that their compiling is all that they cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .asked import asked_plan
from .ir.graph import Declined
from .member import Signature, trace
from .native.kernel import Kernel
from .xla import inside_jit


def brief_jit(f: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, but on values it makes a native kernel, which is ready much sooner, and returns NumPy's arrays."""
    jitted = jax.jit(f)

    @functools.lru_cache(64)
    def compiled(structure: Any, avals: tuple[Any, ...], x64: bool) -> tuple[Kernel, Any] | None:
        traced = trace(lambda _, own: f(*own), Signature(structure, avals))
        try:
            return Kernel(traced.closed, traced.owned, brief=True), jax.tree.structure(traced.results)
        except Declined:
            return None

    @functools.wraps(f)
    def called(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(((), arguments))
        if asked_plan() == "plain" or inside_jit() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*arguments)
        found = compiled(structure, tuple(map(_like, leaves)), jax.enable_x64.value)
        if found is None:
            return jitted(*arguments)
        kernel, results = found
        made = kernel([np.asarray(leaf)[None] for leaf in leaves], 1)
        return jax.tree.unflatten(results, [result[0] for result in made])

    return called


def _like(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
