"""Maps whose slope is zero somewhere, and sections that lose no crossing."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxlyap as jl

pytestmark = pytest.mark.filterwarnings("error")
SUPERSTABLE = jl.Map(lambda x: 1.5 * x - 0.5 * x**3)


def test_a_start_at_the_top_of_the_logistic_map():
    """The cycle of two has the multiplier 4 + 2r - r²."""
    result = jl.spectrum(jl.Map(lambda x: 3.2 * x * (1 - x)), 0.5, 1000, transient=1000)
    assert result.exponents[0] == pytest.approx(np.log(4 + 6.4 - 3.2**2) / 2)


def test_only_the_window_with_a_zero_slope_has_it():
    values = jl.windowed(jl.Map(lambda x: 3.2 * x * (1 - x)), 0.5, 200, 50).values
    np.testing.assert_allclose(values, [-np.inf, *[np.log(0.16) / 2] * 3])


def test_a_start_where_a_delayed_map_is_singular():
    result = jl.spectrum(jl.Map(lambda z: [z[1], 0.87 * z[1] + 0.75 - z[0] ** 2]), [0, 0.1], 1e5, transient=100)
    np.testing.assert_allclose(result.exponents, [0.130, -0.117], atol=0.008)


def test_a_superstable_orbit():
    result = jl.spectrum(SUPERSTABLE, 0.5, 100)
    assert result.ok and result.exponents[0] == -np.inf


FLATTENED = jl.Map(lambda x: [1.5 * x[0] - 0.5 * x[0] ** 3, 0.5 * x[1], 0.25 * x[2]])


@pytest.mark.parametrize("name", ["spectrum", "clvs"])
def test_it_leaves_the_other_exponents_as_they_are(name):
    result = getattr(jl, name)(FLATTENED, [0.5, 1, 1], 100, transient=100)
    assert result.ok
    np.testing.assert_allclose(result.exponents, [np.log(0.5), np.log(0.25), -np.inf])


@pytest.mark.parametrize("name", ["megno", "fli", "sali"])
def test_no_indicator_calls_it_chaotic(name):
    both = jl.Map(lambda x: 1.5 * x - 0.5 * x**3)
    result = getattr(jl, name)(both, [0.5, 0.7], 100)
    assert result.ok and not np.isnan(result.value) and not result.chaotic and not result.undecided


def test_a_map_that_escapes_says_so():
    with pytest.warns(jl.LyapunovWarning, match="It escaped") as caught:
        assert jl.spectrum(jl.models.HenonMap(a=2), [0, 0], 100).status == jl.Status.NOT_FINITE
    assert "tau" not in str(caught[0].message)


@pytest.mark.parametrize("w", [10.0, 20.0])
def test_a_section_of_phases_that_turn_fast(w):
    def turning(theta, w):
        return jnp.array([w, w + 1]) + 0.1 * jnp.sin(theta[::-1] - theta)

    result = jl.section(jl.Flow(turning, params=w, wrap={0: 2 * np.pi, 1: 2 * np.pi}), [0, 1], 5)
    events = [lambda t, theta, n=n: theta[0] - 2 * np.pi * n for n in range(1, 6)]
    truth = solve_ivp(lambda t, theta: turning(theta, w), (0, 40 / w), [0, 1.0], events=events, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(result.times, np.ravel(truth.t_events), rtol=1e-8)


@pytest.mark.parametrize("given", [{}, {"dt": 0.3}])
@pytest.mark.parametrize("level", [0.99, 0.9999])
def test_a_section_near_a_turning_point(level, given):
    oscillator = jl.Hamiltonian(lambda q, p: (p @ p + q @ q) / 2)
    result = jl.section(oscillator, [1, 0], 50, 0, level, **given)
    np.testing.assert_allclose(result.times, 2 * np.pi * np.arange(1, 51) - np.arccos(level), atol=1e-4)
