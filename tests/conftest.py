"""Keeps the suite quick. Most of its time goes on compiling."""

import atexit
import gc
import os
import shutil
import signal
import tempfile

import pytest

# Set before JAX is imported, and inherited by the workers and by the processes that tests start. They then share what
# they compile, for this run alone, and the command leaves the user's own cache as it was.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxlyap-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAXLYAP_CACHE", os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "kernels"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _spare_the_garbage_collector():
    """JAX's caches grow to millions of objects, and each full collection would walk them all."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture
def interruptible():
    """A process started in the background ignores Ctrl-C."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)
