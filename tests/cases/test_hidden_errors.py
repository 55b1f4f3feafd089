"""Errors that the start of a run doesn't meet: close passages, kinks and brief pulses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxlyap as jl
from tests.cases import systems


@pytest.mark.slow
def test_hydrogen_in_a_field():
    """heyoka gives 0.006 to 0.008, which is the ln(t) / t of a regular orbit."""

    def H(q, p):
        return p @ p / 2 - 1 / jnp.sqrt(q @ q) + 0.01 / q[0] ** 2 + 0.05 * q[0] ** 2

    result = jl.spectrum(jl.Hamiltonian(H), [1, 0.3, -0.1, 0.2], 1000, k=1)
    assert 0.005 < result.exponents[0] < 0.009
    assert result.energy_error < 1e-9


@pytest.mark.slow
def test_a_comets_megno():
    kepler = jl.Hamiltonian(lambda q, p: p @ p / 2 - 1 / jnp.linalg.norm(q))
    x0, w, times = np.array([1.999, 0, 0, np.sqrt(0.001 / 1.999)]), np.array([0.6, -0.2, 0.2, 0.8]), np.arange(629.0)
    result = jl.megno(kepler, x0, 628, basis=w)
    growth = np.log(np.linalg.norm(jax.jvp(lambda x: _kepler(x, times), (x0,), (w,))[1], axis=1))
    y = np.append(0, np.cumsum((times[1:] + times[:-1]) * np.diff(growth)) / times[1:])
    exact = np.trapezoid(y) / 628  # on its way up to 2
    assert result.value == pytest.approx(exact, abs=0.01) and 1.8 < exact < 2 and not result.chaotic


def _kepler(x, times):
    """States by Gauss's f and g functions, for an orbit near that of e = 0.999 and period 2π from its far end."""
    q, p = x[:2], x[2:]
    r = jnp.linalg.norm(q)
    a = 1 / (2 / r - p @ p)
    c, s = 1 - r / a, q @ p / a**0.5
    u = np.array([brentq(lambda u, t=t: u + 0.999 * np.sin(u) - t, t - 1, t + 1, xtol=1e-14) for t in times])
    for _ in range(2):
        u -= (u - c * jnp.sin(u) + s * (1 - jnp.cos(u)) - times / a**1.5) / (1 - c * jnp.cos(u) + s * jnp.sin(u))
    now = a * (1 - c * jnp.cos(u) + s * jnp.sin(u))
    f, g = 1 - a / r * (1 - jnp.cos(u)), times - a**1.5 * (u - jnp.sin(u))
    df, dg = -(a**0.5) * jnp.sin(u) / (r * now), 1 - a / now * (1 - jnp.cos(u))
    return jnp.hstack([jnp.outer(f, q) + jnp.outer(g, p), jnp.outer(df, q) + jnp.outer(dg, p)])


@pytest.mark.slow
def test_a_light_body_keeps_its_orbit():
    masses, g = [1, 9.5e-4, 1e-15], 4 * np.pi**2
    speeds = -np.sqrt(g * (1 + masses[1]) / 5.2), np.sqrt(g * 0.1 / 1.9 / 1.4)
    x0 = systems.barycentric(masses, [[0, 0], [-5.2, 0], [1.4 * 1.9, 0]], [[0, v] for v in (0, *speeds)])
    q, p = jl.spectrum(systems.gravity(masses, 2), x0, 200, k=1).state.reshape(2, 3, 2)
    velocity = p[2] / masses[2] - p[0]
    assert 1 / (2 / np.linalg.norm(q[2] - q[0]) - velocity @ velocity / g) == pytest.approx(1.4, abs=0.003)


@pytest.mark.slow
def test_a_cellular_network():
    weights = np.array([[1.24, -3.21, -3.21], [-3.21, 1.1, -4.4], [-3.21, 4.4, 1]])
    result = jl.spectrum(jl.Flow(lambda x: weights @ jnp.clip(x, -1, 1) - x), [-0.266, -0.368, -0.073], 960)
    np.testing.assert_allclose(result.exponents, [0.12, 0, -0.61], atol=0.05)


@pytest.mark.slow
def test_a_start_on_a_kink():
    jerk = jl.Flow(lambda x: [x[1], x[2], -0.6 * x[2] - x[1] + abs(x[0]) - 1])
    np.testing.assert_allclose(jl.spectrum(jerk, [0, 0, 0], 1e4).exponents, [0.039, 0, -0.639], atol=0.006)


@pytest.mark.slow
def test_the_swinging_atwood_machine_near_its_pivot():
    def H(q, p):
        return p[0] ** 2 / 22 + p[1] ** 2 / (2 * q[0] ** 2) + q[0] * (10 - jnp.cos(q[1]))

    result = jl.spectrum(jl.Hamiltonian(H), [1, 0.3, 0, 0], 300)
    assert abs(result.exponents.sum()) < 1e-5 and result.energy_error < 1e-8


@pytest.mark.slow
def test_a_rotor_kicked_by_narrow_pulses():
    """The standard map at K = 10 has 1.62. The runs are short, since kicks weaken once p has wandered far."""

    def H(t, q, p):
        pulse = jnp.exp(-(((t % 1 - 0.5) / 0.002) ** 2) / 2) / (0.002 * np.sqrt(2 * np.pi))
        return p[0] ** 2 / 2 + 10 * jnp.cos(q[0]) * pulse

    result = jl.spectrum(jl.Hamiltonian(H, driven=True), [[q, 0.5] for q in np.linspace(1, 2, 12)], 150, transient=5)
    assert result.mean().exponents[0] == pytest.approx(1.62, abs=0.08)


PULSED = jl.Flow(lambda t, x: -x * (0.1 + jnp.where((t % 10 > 5) & (t % 10 < 5.02), 50, 0)), driven=True)


@pytest.mark.slow
def test_a_brief_square_pulse():
    assert jl.spectrum(PULSED, 1.0, 100).exponents[0] == pytest.approx(-0.2, rel=1e-6)


def test_a_given_step_that_can_miss_a_smooth_pulse_warns():
    system = jl.Flow(lambda t, x: -x * (0.1 + 50 * jnp.exp(-(((t % 10 - 5.03) / 0.002) ** 2))), driven=True)
    with pytest.warns(jl.LyapunovWarning, match="pulses that a step of 0.5 can miss"):
        jl.spectrum(system, 1.0, 100, dt=0.5)


@pytest.mark.parametrize(("integrator", "dt"), [("rk4", 0.05), ("rk4", 0.1), ("dop853", 0.2)])
def test_a_step_that_is_far_too_long_warns(integrator, dt):
    """In most runs. The check looks at one interval of a chaotic orbit, and another failure may come first."""
    with pytest.warns(jl.LyapunovWarning) as caught:
        for nudge in 1e-12 * np.arange(40):
            jl.spectrum(jl.Flow(systems.lorenz), [1, 1, 20 + nudge], 100, dt=dt, integrator=integrator)
    assert sum("shorter dt" in str(warning.message) for warning in caught) > 20


def test_an_orbit_whose_steps_mean_nothing_isnt_ok():
    """RK4 at its stability limit damps by nothing, where the flow damps by e to the 2.78 in a step."""
    with pytest.warns(jl.LyapunovWarning, match="dt is far too long"):
        result = jl.spectrum(jl.Flow(lambda x: -x), 1.0, 100, dt=2.78, integrator="rk4")
    assert result.status == jl.Status.INACCURATE and np.isnan(result.exponents).all()


def test_step_error_is_the_error_of_a_given_step():
    """A step of RK4 turns an oscillator by h⁵/120 too little, and one of half the length by a sixteenth of that."""
    result = jl.spectrum(jl.Flow(lambda x: [x[1], -x[0]]), [1, 0], 100, dt=0.1, integrator="rk4")
    assert 0.6 < result.step_error / (10 * 0.1**5 / 120) < 1.1
    assert np.isnan(jl.spectrum(jl.models.HenonMap(), [0, 0], 10).step_error)
