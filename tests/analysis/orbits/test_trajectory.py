import numpy as np
import pytest

import jaxlyap as jl
from tests import oracles
from tests.oracles import HENON_HEILES_START as X0

HH = jl.models.HenonHeiles()


@pytest.mark.parametrize("dt", [0.025, -0.025])
def test_the_orbit_and_its_clock(dt):
    result = jl.trajectory(HH, X0, 5.01, save_every=2.2, t0=3, dt=dt)
    elapsed = np.sign(dt) * np.array([0, 2.2, 4.4, 5])
    np.testing.assert_allclose(result.times, 3 + elapsed)
    np.testing.assert_array_equal(result.states[0], X0)
    for t, state in zip(elapsed[1:], result.states[1:], strict=True):
        np.testing.assert_allclose(state, oracles.carry(oracles.henon_heiles, X0, np.eye(4)[:, :1], t)[0], atol=1e-9)


def test_the_energy_error_is_relative():
    result = jl.trajectory(HH, X0, 20, dt=0.5)
    x, y, px, py = np.asarray(result.states).T
    energy = (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3
    np.testing.assert_allclose(result.energy_error, np.abs(energy * 8 - 1), atol=1e-14)


@pytest.mark.parametrize("x0", [[1, 0.5**0.5], [1e-8, 0], [0, 0]])
def test_a_zero_energy_has_a_finite_error(x0):
    well = jl.Hamiltonian(lambda q, p: p @ p / 2 - q @ q / 2 + (q @ q) ** 2 / 4)
    result = jl.trajectory(well, x0, 40, dt=0.02)
    assert result.ok
    assert result.energy_error.max() < 1e-7


def test_states_are_kept_until_an_escape_and_nan_after_it():
    with pytest.warns(jl.LyapunovWarning, match="The orbit failed"):
        result = jl.trajectory(HH, [0, 0, 0, 0.7], 20)
    assert not result.ok
    assert np.isfinite(result.states[:4]).all()
    assert np.isnan(result.states[10:]).all()
