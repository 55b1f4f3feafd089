"""Long-time derivatives against slopes that are known: by rescaling, from Chirikov's ln(K/2), or from a linear map."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlyap as jl
from experiments.gradients.slopes import quartic, standard_map


def scaling(x, factors):
    return factors * x


def diagonal(first, second=0.25):
    """The exponents are the factors' logarithms. The vectors turn to the axes at once if the factors are far apart."""
    return jl.Map(scaling, jnp.array([first, second], float)), np.zeros(2)


def assert_recovers(result, exact):
    assert result.gradient == pytest.approx(float(exact), rel=0.1)
    assert abs(result.gradient - exact) <= 3 * result.stderr <= 0.15 * abs(exact)


def test_the_standard_map_has_the_slope_one_over_K():
    result = jl.sensitivity(standard_map, 50, 1000)
    assert result.value == pytest.approx(np.log(25), rel=0.01)
    assert_recovers(result, 1 / 50)


@pytest.mark.slow
def test_windows_of_one_iteration_find_that_slope_too():
    """The angles stay evenly spread whatever K is, so there is next to no slow response to miss."""
    result = jl.sensitivity(standard_map, 50, 100, method="windows")
    assert result.settings["window"] == 1
    assert result.gradient == pytest.approx(1 / 50, rel=0.1)


@pytest.mark.slow
def test_error_bars_match_the_scatter_between_keys():
    results = [jl.sensitivity(standard_map, 1000, 100, members=64, key=key) for key in range(16)]
    misses = [(result.gradient - 1 / 1000) / result.stderr for result in results]
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.6


@pytest.mark.slow
def test_a_quartic_potential_at_fixed_energy_has_the_slope_of_its_scaling_law():
    result = jl.sensitivity(quartic, 1.0, 1000, dt=0.1)
    assert result.settings["orbits"] > 5 * 64
    assert_recovers(result, result.value / 4)
    assert 0 < result.step_error < 1e-3


def saddle(q, p, mass):
    return p @ p / (2 * mass) - q @ q / 2


@pytest.mark.slow
def test_both_methods_find_the_mass_law_at_a_saddle():
    """The orbit stands still, so even a window long enough to be warned of is exact."""

    def make(mass, key):
        return jl.Hamiltonian(saddle, mass), np.zeros(2)

    differences = jl.sensitivity(make, 1.0, 32, dt=0.1, members=2)
    with pytest.warns(jl.LyapunovWarning, match="Take a shorter window") as caught:
        windows = jl.sensitivity(make, 1.0, 32, dt=0.1, members=2, window=16)
    assert len(caught) == 1
    np.testing.assert_allclose([differences.value, windows.value], 1, rtol=1e-6)
    np.testing.assert_allclose([differences.gradient, windows.gradient], -1 / 2, rtol=1e-4)


@pytest.fixture(scope="module")
def of_a_pytree():
    theta = {"first": 4, "rest": (np.array([0.5, -0.5]), "a label"), "unused": 0.0}

    def make(theta, key):
        return diagonal(theta["first"], theta["rest"][0].prod())

    return jl.sensitivity(make, theta, 100, of=lambda exponents: exponents[0] - 2 * exponents[1], members=2)


def test_any_function_of_the_exponents_by_any_pytree(of_a_pytree):
    result = of_a_pytree
    np.testing.assert_allclose(result.exponents, [np.log(4), -np.log(4)])
    assert result.value == pytest.approx(3 * np.log(4))
    assert jax.tree.structure(result.gradient) == jax.tree.structure(result.stderr)
    assert result.gradient["rest"][1] is None
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.gradient)), [1 / 4, -4, 4, 0], atol=1e-7)


def test_the_result_is_shown_drawn_saved_and_loaded(of_a_pytree, tmp_path):
    assert ["first", "0.25"] in [line.split()[:2] for line in repr(of_a_pytree).splitlines()]
    ax = of_a_pytree.plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["first", "rest.0[0]", "rest.0[1]", "unused"]
    np.testing.assert_allclose(np.array(ax.containers[0][0].get_ydata(), float), [1 / 4, -4, 4, 0], atol=1e-7)
    plt.close(ax.figure)
    of_a_pytree.save(tmp_path / "slopes.nc")
    assert eqx.tree_equal(jl.load(tmp_path / "slopes.nc"), of_a_pytree)


@pytest.mark.parametrize("theta", [0.0, 1e-9, -3.0])
def test_a_parameter_at_or_near_zero_or_negative(theta):
    result = jl.sensitivity(lambda theta, key: diagonal(8 + theta), theta, 100, members=2)
    assert result.gradient == pytest.approx(1 / (8 + theta), rel=0.01)


def test_the_step_shrinks_to_keep_clear_of_a_kink():
    """Below 4 the other factor is the larger."""
    result = jl.sensitivity(lambda a, key: diagonal(a, 4), 4.5, 1000, transient=2000, members=2)
    assert 2 * result.step < 0.55
    assert result.gradient == pytest.approx(1 / 4.5, rel=1e-3)


def refusing(a, key):
    if a > 4.1:
        raise ValueError("a is too large")
    return diagonal(a)


def test_the_step_shrinks_to_keep_within_the_range_of_make():
    assert jl.sensitivity(refusing, 4.0, 100, members=2).gradient == pytest.approx(1 / 4)
    with pytest.warns(jl.LyapunovWarning, match="step may be too long"):
        assert np.isnan(jl.sensitivity(refusing, 4.0, 100, members=2, step=1).gradient)


def test_a_fixed_step_counts_its_truncation_as_error():
    result = jl.sensitivity(lambda a, key: diagonal(a), 4.0, 100, members=2, step=1)
    assert result.step == 1
    assert 1e-4 < abs(result.gradient - 1 / 4) < result.stderr < 0.01


def test_failed_orbits_are_left_out_with_a_warning():
    def make(a, key):
        return diagonal(a)[0], [[0, 0], [0, 0], [0, 0], [1e300, 0]]

    with pytest.warns(jl.LyapunovWarning, match="1 of 4 orbits failed"):
        assert jl.sensitivity(make, 4.0, 100, members=4).gradient == pytest.approx(1 / 4)
    with pytest.warns(jl.LyapunovWarning, match="The results are NaN"):
        result = jl.sensitivity(lambda a, key: (diagonal(a)[0], [1e300, 0]), 4.0, 100, members=2)
    assert not result.ok
    assert np.isnan([result.value, result.gradient, result.stderr]).all()


def test_a_system_may_depend_on_the_key():
    def disordered(a, key):
        return diagonal(4 * a ** jax.random.uniform(key, minval=0.5, maxval=1.5))

    result = jl.sensitivity(disordered, 2.0, 100, members=8)
    assert result.value_stderr > 0.01
    assert result.gradient == pytest.approx((float(result.value) - np.log(4)) / np.log(2) / 2)


@pytest.mark.slow
def test_a_window_alone_chooses_windows_for_a_network(tmp_path):
    network = eqx.nn.MLP(2, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))

    def exponent(network):
        return 2 + network(jnp.ones(2))

    result = jl.sensitivity(lambda network, key: diagonal(jnp.exp(exponent(network))), network, 20, members=2, window=1)
    expected = eqx.filter_grad(exponent)(network)
    assert eqx.tree_equal(result.gradient, expected, atol=1e-9)
    result.save(tmp_path / "network.nc")
    np.testing.assert_array_equal(
        jl.load(tmp_path / "network.nc").gradient["layers.0.weight"], result.gradient.layers[0].weight
    )


@pytest.mark.slow
def test_windows_cover_the_times_of_the_run_and_no_others():
    data = jnp.asarray(np.random.default_rng(0).uniform(1, 2, 60))

    def make(a, key):
        return jl.Map(lambda n, x: x * jnp.exp(a * data[n]), driven=True), np.zeros(1)

    result = jl.sensitivity(make, 1.0, 50, transient=10, members=2, window=2)
    assert result.gradient == pytest.approx(float(data[10:].mean()), rel=1e-9)
    with pytest.raises(ValueError, match="reads outside an array"):
        jl.sensitivity(make, 1.0, 52, transient=10, members=2, window=2)


@pytest.mark.slow
def test_windows_land_on_jumps():
    """The rate is a for 0.33 of every period, and else 1."""

    def make(a, key):
        return jl.Flow(lambda t, x: jnp.where(t % 1 < 0.33, a, 1) * x, driven=True), np.ones(1)

    result = jl.sensitivity(make, 0.5, 4, transient=0, members=2, window=0.5, dt=0.125, integrator="rk4")
    assert result.gradient == pytest.approx(0.33, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, 30, 300])
def test_windows_refine_their_steps_until_they_repeat_the_growth(speed):
    """A spiral that widens at the rate a. Steps of RK4 that are too long for its turning would shrink it."""

    def make(a, key):
        return jl.Flow(lambda x: a * x + speed * (1 + a) * jnp.array([-x[1], x[0]])), np.zeros(2)

    result = jl.sensitivity(make, 0.5, 4, members=2, window=1, dt=0.01, integrator="dop853(tol=1e-9)")
    assert result.gradient == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"make": jl.models.StandardMap()}, TypeError, "must be a function make"),
        ({"make": lambda K, key: jl.models.StandardMap(K)}, TypeError, r"must return \(system, x0\)"),
        ({"theta": "K"}, ValueError, "holds no real number"),
        ({"theta": np.nan}, ValueError, "not finite"),
        ({"t": 0}, ValueError, "t is 0"),
        ({"method": "window"}, ValueError, "'windows'"),
        ({"method": "windows", "step": 1}, ValueError, "step belongs to"),
        ({"step": [1, 2]}, ValueError, "pytree like theta"),
        ({"members": 1}, ValueError, "members"),
        ({"of": 0}, TypeError, "function of the exponents"),
        ({"of": lambda exponents: exponents, "k": 1}, TypeError, "one real number"),
        ({"member": 8}, TypeError, "'members'"),
    ],
)
def test_bad_arguments_are_explained(changes, error, message):
    with pytest.raises(error, match=message):
        jl.sensitivity(**{"make": standard_map, "theta": 50, "t": 100} | changes)


def test_a_transform_is_refused():
    with pytest.raises(ValueError, match="concrete values"):
        jax.grad(lambda K: jl.sensitivity(standard_map, K, 100).value)(50.0)
