"""Contexts that set aside the transforms and meshes that a caller is in, or the garbage collector."""

import contextlib
import gc
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def eagerly(*, tracers: bool = True) -> Iterator[None]:
    """Compute on concrete values now, inside `jit` or `shard_map` too. Without `tracers`, none may be touched."""
    with contextlib.ExitStack() as stack:
        if jax.sharding.get_abstract_mesh().manual_axes:
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        stack.enter_context(jax.ensure_compile_time_eval() if tracers else jax.core.eval_context())
        yield


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing and compiling make many objects and little garbage, so Python's collections would only slow them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def within_one_shard() -> contextlib.AbstractContextManager[None]:
    """Trace a function without noting which of its values differ among the devices of a `shard_map`."""
    with contextlib.suppress(ImportError):
        from jax._src.config import _check_vma

        return _check_vma(False)
    return contextlib.nullcontext()
