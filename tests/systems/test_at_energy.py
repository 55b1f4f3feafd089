import jax
import numpy as np
import pytest

from jaxlyap import models
from jaxlyap.systems import Hamiltonian, at_energy, sweep

SYSTEM = models.HenonHeiles()


def momentum(y, energy=1 / 8, coupling=1):
    return np.sqrt(2 * energy - 0.25**2 - y**2 + 2 * coupling * y**3 / 3)


@pytest.mark.parametrize("solve_for", [2, -2, "px"])
def test_the_positive_root(solve_for):
    x = at_energy(SYSTEM, [0, 0.26, -9, -0.25], 1 / 8, solve_for)
    np.testing.assert_allclose(x, [0, 0.26, momentum(0.26), -0.25], rtol=1e-15)


def test_a_grid_of_states_and_systems_is_nan_where_it_is_out_of_reach():
    x = at_energy(sweep(SYSTEM, coupling=[0, 1]), [[[0, 0.26, 0, -0.25]], [[0, 0.9, 0, -0.25]]], 1 / 8, 2)
    np.testing.assert_allclose(x[0, :, 2], momentum(0.26, coupling=np.arange(2)), rtol=1e-15)
    assert np.isnan(x[1]).all()


def test_a_state_on_the_edge_of_the_surface():
    assert at_energy(SYSTEM, [0.5, 0, 1, 0], 1 / 8, 2).tolist() == [0.5, 0, 0, 0]


@pytest.mark.parametrize(
    ("function", "energy", "solve_for", "root"),
    [
        pytest.param(lambda q, p: (p[0] - 3) ** 2, 4, 1, 5, id="the rising one of two positive roots"),
        pytest.param(lambda q, p: 1 / q[0] + p[0] ** 2, 4, 0, 0.25, id="a falling root beside a pole"),
        pytest.param(lambda q, p: p[0] ** 2 / 2e-30, 2e-20, 1, 2e-25, id="SI units"),
        pytest.param(lambda q, p: (p[0] ** 2 + (q[0] - 2) ** 2) / 2, 1e-4, 0, 2 + 2e-4**0.5, id="a narrow well"),
        pytest.param(lambda q, p: p[0] ** 2 - (q[0] - 2) ** 2, -1e-12, 0, 2 - 1e-6, id="a narrow crest"),
        pytest.param(
            lambda q, p: (q[0] - 5) ** 2 * (0.01 + (q[0] - 2) ** 2), 9.010006e-12, 0, 5 + 1e-6, id="the second well"
        ),
    ],
)
def test_which_root_is_taken(function, energy, solve_for, root):
    assert at_energy(Hamiltonian(function), [0, 0], energy, solve_for)[solve_for] == pytest.approx(root, 1e-14, 0)


def test_a_pole_is_not_taken_for_a_root():
    with pytest.raises(ValueError, match="No positive value"):
        at_energy(Hamiltonian(lambda q, p: 1 / (q[0] - 2) + p[0] ** 2), [0, 0], 0, 0)


def test_the_root_is_differentiable():
    def px(energy, coupling):
        return at_energy(models.HenonHeiles(coupling), [0, 0.26, 0, -0.25], energy, 2)[2]

    slopes = jax.jit(jax.grad(px, (0, 1)))(1 / 8, 1.0)
    np.testing.assert_allclose(slopes, np.array([1, 0.26**3 / 3]) / momentum(0.26), rtol=1e-14)


@pytest.mark.parametrize(
    ("system", "solve_for", "error", "message"),
    [
        (SYSTEM, 2, ValueError, "reaches the energy 0.125: with it at 0, H is 0.5"),
        (SYSTEM, 4, ValueError, "components are 0 to 3"),
        (SYSTEM, "pz", ValueError, "no such coordinate"),
        (models.Lorenz96(4), 2, TypeError, "needs a Hamiltonian"),
    ],
)
def test_a_bad_request_is_explained(system, solve_for, error, message):
    with pytest.raises(error, match=message):
        at_energy(system, [1, 0, 0, 0], 1 / 8, solve_for)
