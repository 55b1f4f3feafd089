import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from tests import oracles
from tests.oracles import HENON_HEILES_START as X0

HH = jl.models.HenonHeiles()
#: Doubles lengths from step 20 to step 50, and keeps them otherwise.
BURST = jl.Map(lambda t, x: x * jnp.where((t >= 20) & (t < 50), 2.0, 1.0), driven=True)


def test_overlapping_windows_match_scipy():
    result = jl.windowed(HH, X0, 12, 5.5, 3, transient=2, basis=[1, 0, 0, 0])
    np.testing.assert_allclose(result.times, [2, 5, 8])

    def length(t):
        return np.linalg.norm(oracles.carry(oracles.henon_heiles, X0, np.eye(4)[:, :1], t)[1])

    np.testing.assert_allclose(result.values, [np.log(length(t + 5.5) / length(t)) / 5.5 for t in (2, 5, 8)], atol=1e-9)


def test_regimes():
    result = jl.windowed(BURST, [0.0], 75, 10)
    np.testing.assert_allclose(result.values, np.log([1, 1, 2, 2, 2, 1, 1]), atol=1e-15)
    assert result.regimes(0.1).tolist() == [False, False, True, True, True, False, False]
    assert result.spans(0.1) == [(0, 20, False), (20, 50, True), (50, 70, False)]
    assert "7 windows of 10" in repr(result)
    ensemble = jl.windowed(BURST, np.zeros((2, 1)), 75, 10)
    assert ensemble.regimes(0.1).shape == (2, 7)
    with pytest.raises(ValueError, match="one orbit"):
        ensemble.spans(0.1)


def test_a_clv_run_gives_its_own_windows():
    clvs = jl.clvs(HH, X0, 21, transient=50, save_every=2)
    result = clvs.windowed(8, 4)
    np.testing.assert_allclose(result.times, [50, 54, 58, 62])
    for i, value in zip((0, 2, 4, 6), result.values, strict=True):
        w = oracles.carry(oracles.henon_heiles, clvs.states[i], clvs.vectors[i, :, :1], 8)[1]
        assert value == pytest.approx(np.log(np.linalg.norm(w)) / 8, abs=1e-9)
    for window in (0.5, 22):
        with pytest.raises(ValueError, match="saved every 2"):
            clvs.windowed(window)


def test_running_backwards_gives_rates_per_elapsed_time():
    result = jl.windowed(jl.Flow(lambda x: -0.9 * x), [0.0], 8, 2, 3, dt=-0.1, t0=1)
    np.testing.assert_allclose([result.times, result.values], [[1, -2, -5], [0.9] * 3])
    assert result.spans(0.5) == [(1, -7, True)]


def test_a_window_must_fit():
    with pytest.raises(ValueError, match="t is only 5"):
        jl.windowed(HH, X0, 5, 10)
