"""The kernel with a thread for each orbit, in Pallas's interpreter."""

import functools
import types

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.engine.hardware import threads
from tests.oracles import HENON_HEILES_START as X0

A100 = types.SimpleNamespace(compute_capability="8.0")
HH = jl.models.HenonHeiles()
STARTS = X0 * np.linspace(0.9, 1, 5)[:, None]
needs_mosaic = pytest.mark.skipif(not threads.can_run_on(A100), reason="this jax's Mosaic GPU has no float64")


@pytest.fixture
def interpreted(monkeypatch, no_kernels):
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams
    from jax.experimental.pallas import mosaic_gpu

    monkeypatch.setattr(threads, "can_run_on", lambda device: True)
    monkeypatch.setattr(mosaic_gpu, "kernel", functools.partial(mosaic_gpu.kernel, interpret=InterpretGPUParams()))


@needs_mosaic
@pytest.mark.parametrize(
    ("analysis", "system", "x0", "keywords", "field"),
    [
        (jl.spectrum, HH, STARTS, {"samples": 2}, "history"),
        (jl.spectrum, jl.models.StandardMap(), STARTS[:, 1:3], {"samples": 0}, "exponents"),
        (
            jl.spectrum,
            jl.Flow(lambda x: jnp.array([x[1], -jnp.sin(x[0])])),
            STARTS[:, 1:3],
            {"samples": 0},
            "exponents",
        ),
        (jl.sali, HH, STARTS, {"samples": 0, "integrator": "leapfrog"}, "value"),
    ],
    ids=["fixed steps", "map", "error control", "indicator"],
)
def test_threads_give_the_numbers_of_the_cpu(as_gpu, interpreted, analysis, system, x0, keywords, field):
    found = as_gpu(analysis, system, x0, 3, **keywords)
    assert [way.threads for way in as_gpu.ways] == [True]
    np.testing.assert_allclose(getattr(found, field), getattr(analysis(system, x0, 3, **keywords), field), atol=1e-11)


@needs_mosaic
def test_an_operation_that_the_back_end_lacks_goes_to_tiles_unannounced(as_gpu, interpreted):
    found = as_gpu(jl.spectrum, jl.Map(jnp.arcsinh), np.zeros((3, 1)), 3)
    assert [way.threads for way in as_gpu.ways] == [False]
    np.testing.assert_allclose(found.exponents, 0, atol=1e-14)


@pytest.mark.parametrize("capability", ["7.5", "gfx90a", None])
def test_older_and_other_devices_get_no_threads(capability):
    assert not threads.can_run_on(types.SimpleNamespace(compute_capability=capability))
