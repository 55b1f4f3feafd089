import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlyap.backends.staged import scalarise
from jaxlyap.integrators.fixed_point import fixed_point
from jaxlyap.systems import Flow, Hamiltonian
from jaxlyap.tracing import equations
from tests.integrators.stepping import COUPLED, X0, stepper


def pade(a):
    """The matrix of one gauss4 step of x' = a x, with dt = 1."""
    one = np.eye(len(a))
    return np.linalg.solve(one - a / 2 + a @ a / 12, one + a / 2 + a @ a / 12)


@jax.jit
def linear_step(a, x):
    return stepper(Flow(lambda x, a: a @ x, params=a), 2, "gauss4")(x, np.eye(2), 1.0, 1)


@pytest.mark.parametrize(
    ("a", "x"),
    [
        pytest.param([[0, 1], [-4, 0]], [1, 0.3], id="slow convergence"),
        pytest.param([[0, 1e14], [-1e-14, 0]], [1e-10, 0], id="units far apart"),
        pytest.param([[0.01, 0], [0, -1.5]], [1e6, 1e-9], id="a small fast part beside a large slow one"),
        pytest.param([[0, 1], [-1, 0]], [0, 0], id="an equilibrium"),
    ],
)
def test_every_component_is_solved_to_round_off(a, x):
    a, x = np.array(a, float), np.array(x, float)
    end = linear_step(a, x)
    assert end.converged
    np.testing.assert_allclose(end.x, pade(a) @ x, rtol=1e-14)
    np.testing.assert_allclose(end.w, pade(a), rtol=1e-14)


@pytest.mark.parametrize(
    ("rate", "x"),
    [
        pytest.param(3.6, [1, 1], id="slow divergence"),
        pytest.param(1e5, [1, 1], id="overflow"),
        pytest.param(10, [1, 0], id="in the tangent vectors alone"),
        pytest.param(1, [1, np.nan], id="NaN"),
    ],
)
def test_a_step_that_does_not_converge_says_so(rate, x):
    assert not linear_step(np.diag([-0.1, -rate]), np.array(x, float)).converged


def test_a_failure_is_remembered_and_stays_in_its_own_lane():
    """The step is too long only while t < 1, and only for the second orbit."""
    system = Flow(lambda t, x: jnp.array([0, -jnp.where(t < 1, x[0], 0.1) * x[1]]), driven=True)
    advance = stepper(system, 2, "gauss2")
    ends = jax.jit(jax.vmap(scalarise(lambda x: advance(x, np.zeros((2, 0)), 1.0, 3, 0.0))))(
        np.array([[0.1, 1], [2.1, 1]])
    )
    assert ends.converged.tolist() == [True, False]
    assert ends.x[0, 1] == pytest.approx((0.95 / 1.05) ** 3, rel=1e-15)


def test_noise_from_cancellation_is_taken_for_round_off():
    def g(z):
        return 0.3 - 0.5 * (jax.lax.optimization_barrier(z + 1e4) - 1e4)

    z, converged = jax.jit(jax.vmap(lambda c: fixed_point(lambda z: c + g(z), jnp.zeros(1))))(np.linspace(0, 1, 50))
    assert converged.all()
    np.testing.assert_allclose(z[:, 0], (0.3 + np.linspace(0, 1, 50)) / 1.5, rtol=0, atol=1e-11)


def test_derivatives_of_a_fixed_point_that_is_guessed_exactly():
    """z = c + z²/4 has z = 2 - 2 √(1 - c). Differentiating the iterations would see only the first of them."""

    def root(c):
        return fixed_point(lambda z: c + z**2 / 4, jnp.ones(1))[0][0]

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(root)))(0.75)
    assert (slope, curvature) == pytest.approx((2, 4), rel=1e-14)


def test_the_gradient_of_a_vectors_growth():
    def growth(g, most):
        system = Hamiltonian(lambda q, p, g: (1 + g * q[0] ** 2) * p[0] ** 2 / 2 + q[0] ** 2 / 2, params=g)
        return jnp.log(jnp.linalg.norm(stepper(system, 2, "gauss4", most)(X0[:2], np.eye(2, 1), 0.3, 5).w))

    forward = jax.jit(lambda g: jax.jvp(lambda g: growth(g, None), (g,), (1.0,)))
    difference = (forward(0.5 + 1e-5)[0] - forward(0.5 - 1e-5)[0]) / 2e-5
    assert forward(0.5)[1] == pytest.approx(float(difference), rel=1e-8)
    assert jax.jit(jax.grad(lambda g: growth(g, 6)))(0.5) == pytest.approx(float(forward(0.5)[1]), rel=1e-13)


def test_a_scalarised_step_is_arithmetic_and_loops_alone():
    advance = stepper(COUPLED, 4, "gauss2")
    program = jax.make_jaxpr(scalarise(lambda x, w, n: advance(x, w, 0.1, n)))(X0, np.eye(4), 3).jaxpr
    used = {eqn.primitive.name for eqn in equations(program)}
    assert "while" in used
    assert not used & {"scatter", "scatter-add", "dynamic_update_slice", "custom_linear_solve", "lu", "dot_general"}
