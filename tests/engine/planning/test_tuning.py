import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from tests import oracles
from tests.oracles import HENON_HEILES_START as X0

HH = jl.models.HenonHeiles()
#: With g > 0 it hangs at q = 0; with g < 0 it stands there.
PENDULUM = lambda g: jl.Hamiltonian(lambda q, p, g: p @ p / 2 + g * (1 - jnp.cos(q[0])), params=g)  # noqa: E731


@pytest.mark.parametrize("tol", [1e-6, 1e-9, 1e-12])
def test_the_energy_error_is_a_little_under_tol(tol):
    result = jl.spectrum(HH, X0, 1e4, tol=tol)
    assert tol / 300 < result.energy_error < tol
    assert (result.settings.tol, result.settings.tau) == (tol, 1)


@pytest.mark.slow
def test_a_model_keeps_its_own_step_and_a_function_gets_one():
    assert (jl.spectrum(HH, X0, 1).settings.dt, jl.spectrum(HH, X0, 1).settings.integrator) == (0.025, "aba864")
    assert jl.spectrum(PENDULUM(1.0), [1, 0], 100).settings.tol == 1e-9


def test_at_a_fixed_point_the_vectors_set_the_step():
    """There is no energy error there, whatever the step."""
    np.testing.assert_allclose(jl.spectrum(PENDULUM(-64.0), [0, 0], 20, transient=5).exponents, [8, -8], rtol=1e-6)


@pytest.mark.slow
def test_an_energy_lost_in_round_off_is_no_failure():
    with pytest.warns(jl.LyapunovWarning, match="energy error"):
        result = jl.spectrum(PENDULUM(1.0), [1e-9, 0], 100)
    np.testing.assert_allclose(result.state, [1e-9 * np.cos(100), -1e-9 * np.sin(100)], rtol=1e-6)


def test_the_step_divides_the_lengths_given():
    assert jl.spectrum(PENDULUM(1.0), [1, 0], 2 * np.pi).times[-1] == pytest.approx(2 * np.pi, rel=1e-14)
    np.testing.assert_allclose(jl.trajectory(PENDULUM(1.0), [1, 0], 6, save_every=2.5).times, [0, 2.5, 5, 6])


@pytest.mark.slow
def test_an_escaping_member_doesnt_set_the_step():
    with pytest.warns(jl.LyapunovWarning, match="1 of 2 orbits failed"):
        both = jl.spectrum(HH, [X0, [0, 0, 0, 0.7]], 100, tol=1e-9)
    assert both.energy_error[0] < 1e-9
    assert both.settings.dt > 0.05


@pytest.mark.slow
def test_a_fast_member_does():
    systems = jl.sweep(PENDULUM(1.0), params=[1.0, 1e4])
    assert (jl.spectrum(systems, [1, 0], 20).energy_error < 1e-9).all()


def test_a_flows_state_meets_tol():
    x0 = np.array([-6.0, -8.0, 22.0])
    result = jl.spectrum(jl.models.Lorenz63(), x0, 0.2, tol=1e-7)
    assert np.abs(result.state - oracles.carry(oracles.lorenz, x0, np.eye(3), 0.2)[0]).max() < 1e-7 * 50


@pytest.mark.parametrize("x0", [[1.0, 0.0], [1.0, 1.0]])
def test_a_direction_that_contracts_fast_sets_the_step_in_any_member(x0):
    """The orbit itself may never show that direction, and the member may be anywhere in the ensemble."""
    rates = np.where(np.arange(11) == 4, 20.0, 1.0)
    systems = jl.sweep(jl.Flow(lambda x, a: jnp.array([-0.1 * x[0], -a * x[1]]), params=1.0), params=rates)
    result = jl.spectrum(systems, x0, 20, transient=40)
    np.testing.assert_allclose(result.exponents[:, 1], -rates, rtol=1e-6)


def test_a_quick_start_sets_the_step():
    starts = np.column_stack([np.where(np.arange(11) == 4, 0.05, 1.0), np.zeros(11)])
    result = jl.spectrum(jl.Flow(lambda x: jnp.array([0, -x[1] / x[0]])), starts, 20, transient=40)
    np.testing.assert_allclose(result.exponents[:, 1], -1 / starts[:, 0], rtol=1e-6)
