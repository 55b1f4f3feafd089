"""Error bars of growth rates that are given as data, so that their true scatter is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz

import jaxlyap as jl
from tests import oracles

T = 400
LAGS = np.arange(T)
REPLAY = jl.Map(lambda t, x, rates: jnp.exp(rates[t.astype(int) % T]) * x, params=np.zeros(T), driven=True)


def replayed(covariance, count=1000):
    """Systems whose rates are Gaussian with this covariance at each lag; the rates; and their mean's true error."""
    matrix = toeplitz(covariance)
    rates = np.random.default_rng(0).normal(size=(count, T)) @ np.linalg.cholesky(matrix).T
    return jl.sweep(REPLAY, params=rates), rates, np.sqrt(matrix.mean())


def plain_bars(rates):
    return rates.reshape(-1, 20, 20).mean(2).std(1, ddof=1) / np.sqrt(20)


def test_independent_batches_are_hardly_widened():
    systems, rates, true = replayed(1.0 * (LAGS == 0))
    bars = np.asarray(jl.spectrum(systems, [0], T, samples=0).stderr)[:, 0]
    plain = plain_bars(rates)
    assert np.sqrt(np.mean(bars**2)) == pytest.approx(true, rel=0.08)
    assert np.isclose(bars, plain).mean() > 0.85 and (bars > plain * (1 - 1e-12)).all()


def test_a_memory_of_three_batches_is_allowed_for():
    systems, rates, true = replayed(np.exp(-LAGS / 60))
    result = jl.spectrum(systems, [0], T, samples=0)
    assert np.median(plain_bars(rates)) < 0.4 * true
    assert 0.7 < np.median(result.stderr) / true < 1.4
    assert np.mean(abs(result.exponents) < 2 * result.stderr) > 0.75


def test_a_memory_longer_than_the_run_is_allowed_for_in_part():
    """Fractional Gaussian noise whose correlations fall like t^-0.3."""
    systems, rates, true = replayed((abs(LAGS - 1) ** 1.7 - 2 * LAGS**1.7 + (LAGS + 1) ** 1.7) / 2)
    assert 2 * np.median(plain_bars(rates)) < np.median(jl.spectrum(systems, [0], T, samples=0).stderr) < true


def test_spectra_and_clvs_give_the_documented_bar():
    systems, rates, _ = replayed(np.exp(-LAGS / 10), 40)
    expected = oracles.batch_error(np.cumsum(np.pad(rates.T, [(1, 0), (0, 0)]), 0), np.r_[:401:20], np.r_[:401:4])
    for result in jl.spectrum(systems, [0], T, samples=0), jl.clvs(systems, [0], T, transient=0):
        np.testing.assert_allclose(result.stderr[:, 0], expected, rtol=1e-10)


def test_a_widened_bar_has_its_derivative():
    """It is proportional to the rates, so its derivative by their scale is the bar itself."""
    rates = np.sin(LAGS / 50)

    def bar(scale):
        system = jl.Map(lambda t, x: jnp.exp(scale * jnp.asarray(rates)[t.astype(int)]) * x, driven=True)
        return jl.spectrum(system, [0], T, samples=0).stderr[0]

    expected = oracles.batch_error(np.append(0, np.cumsum(rates))[:, None], np.r_[:401:20], np.r_[:401:4])
    assert jax.jit(jax.jacfwd(bar))(0.01) == pytest.approx(expected[0], rel=1e-9)
