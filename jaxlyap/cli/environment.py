"""What the command sets up before it computes: the compilation cache and the log."""

import contextlib
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator

import jax

from ..backends.native.cache import user_cache


def keep_compilations() -> None:
    """Keep compiled programs between runs, in JAX's own cache folder if one is set. Go without if it is unwritable."""
    try:
        folder = jax.config.jax_compilation_cache_dir or str(user_cache())  # type: ignore[attr-defined]
        if "://" not in folder:
            # What is in it gets run, so nobody else may write there.
            os.makedirs(folder, mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        jax.config.update("jax_compilation_cache_dir", None)
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # A full disk or a damaged entry costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@contextlib.contextmanager
def showing_log() -> Iterator[None]:
    """Show what the package logs, such as going on from a checkpoint, on standard error."""
    log, handler = logging.getLogger("jaxlyap"), logging.StreamHandler()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
