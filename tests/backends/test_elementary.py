"""The compiler's elementary functions, against the C library's in a wider type."""

import itertools
import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from jax import lax

from jaxlyap.backends.ir import rules
from jaxlyap.backends.native import elementary
from jaxlyap.backends.native.kernel import Kernel
from jaxlyap.backends.native.llvm import Value, Writer

COUNT = 20_000
TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
SPECIAL = np.array([0, TINY, 1e-200, 0.25, 0.5, 1, 1.5, 2, 3, 1024, 2**53 - 1, 2**53, 1e200, HUGE, np.inf, np.nan])
SPECIAL = np.concatenate([SPECIAL, -SPECIAL])
EXPONENTS = [n / 2 for n in range(-8, 11)] + [-16, -15.5, -7, 12, 15.5, 16, 17, 1 / 3, np.inf, np.nan]
DIVISORS = [1, 2, -4, 0.5, 3, 2 * np.pi, -0.1, 1e-300, 2.0**1023, 0, np.inf, np.nan]

REFERENCES = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("asin", "acos", "atan")},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}

needs_wide_reals = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="long double is no wider than double")


@pytest.fixture(autouse=True)
def _quiet(monkeypatch):
    monkeypatch.setenv("JAXLYAP_CACHE", "off")
    with np.errstate(all="ignore"):
        yield


def compiled(function, *arguments):
    """The results in 8 lanes, which must have the bits of those in 1."""
    closed = jax.make_jaxpr(function)(*(x[0] for x in arguments))
    assert closed.in_avals[0].dtype == arguments[0].dtype
    alone, together = (Kernel(closed, [True] * len(arguments), n)(arguments, len(arguments[0]))[0] for n in (1, 8))
    assert_identical(alone, together)
    return together


def assert_identical(found, expected):
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(np.signbit(found) & ~np.isnan(found), np.signbit(expected) & ~np.isnan(expected))


def flushed(x):
    return np.where(abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x).astype(x.dtype)


def largest_error(found, exact):
    """In ulp. Zeros, infinities and NaNs must be just those, but for a rounding at either end of the range."""
    limits, rounded = np.finfo(found.dtype), flushed(exact.astype(found.dtype))
    underflows = (abs(rounded) == limits.tiny) & (found == 0)
    ordinary = (np.isfinite(rounded) | (abs(found) == limits.max)) & (rounded != 0)
    assert_identical(found[~ordinary], rounded[~ordinary])
    ulp = np.ldexp(np.longdouble(1), np.frexp(exact)[1] - limits.nmant - 1)
    return float(np.max((abs(found - exact) / ulp)[ordinary & ~underflows], initial=0))


def wide(*arrays):
    return [x.astype(np.longdouble) for x in arrays]


def signed(rng, sizes):
    return sizes * rng.choice([-1, 1], len(sizes))


def of_any_size(rng, low=-1022, high=1024):
    return signed(rng, np.ldexp(rng.uniform(1, 2, COUNT), rng.integers(low, high, COUNT)))


def near(rng, centres):
    """At, next to and ever further from these numbers."""
    centres = rng.choice(np.asarray(centres, float), COUNT)
    return signed(rng, centres * (1 + of_any_size(rng, -56, -3)))


def arguments(rng):
    """Shuffled, so that ordinary lanes have extreme neighbours."""
    half_pi = 2 * np.arctan(np.longdouble(1))
    quarter_turns = (np.round(of_any_size(rng, 0, 42)) * half_pi).astype(float)
    closest = np.outer([45.553093477052, 14461176.67027838], [1, 2, 4]).ravel()  # within 1e-17 of multiples of π/2
    seams = [0.5, 0.625, 1, 2, 0.5**0.5, 2**0.5, 2**0.5 - 1, 1 - 0.5**0.5, 20, 2**40, 2**64]
    seams += [*(np.arange(1, 9) * np.pi / 4), *(np.arange(1, 9) * np.log(2) / 2), 53 * np.log(2), 27 * np.log(2)]
    ends = [np.log(HUGE), np.log(HUGE) + np.log(2), -np.log(TINY), 709, 710, 1022, 1023, 1024]
    spread = [rng.uniform(-size, size, COUNT) for size in (1, 4, 40, 1100)]
    parts = [SPECIAL, closest, quarter_turns, near(rng, seams), near(rng, ends), *spread]
    return rng.permutation(np.concatenate([*parts, of_any_size(rng), of_any_size(rng, -60, 60)]))


def pairs(rng, *more):
    """All pairs of special values, pairs of any sizes, and more."""
    special = np.array(list(itertools.product(SPECIAL, repeat=2))).T
    both = np.concatenate([special, (of_any_size(rng), of_any_size(rng)), *more], axis=1)
    return flushed(rng.permutation(both, axis=1))


def test_every_function_of_the_graph_is_there():
    assert set(elementary.FUNCTIONS) == rules.FUNCTIONS | {"rem"}


@needs_wide_reals
@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 2), (np.float32, 0.501)])
@pytest.mark.parametrize("name", REFERENCES)
def test_functions_of_one_argument(name, dtype, bound):
    x = flushed(arguments(np.random.default_rng(0)).astype(dtype))
    assert largest_error(compiled(getattr(lax, name), x), REFERENCES[name](*wide(x))) <= bound


@pytest.mark.parametrize("name", ["asinh", "acosh", "atanh", "cbrt", "erf", "erfc"])
def test_functions_of_the_c_library(name):
    x = np.linspace(0.05, 0.95, 19) + (name == "acosh")
    np.testing.assert_allclose(compiled(getattr(lax, name), x), [getattr(math, name)(v) for v in x], rtol=1e-15)


@needs_wide_reals
@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 2), (np.float32, 0.501)])
def test_atan2(dtype, bound):
    rng = np.random.default_rng(1)
    sizes = [of_any_size(rng, *ends) for ends in ((-3, 3), (-1022, -1018), (1020, 1024))]
    alike = [(size * ratio, size) for size in sizes for ratio in (near(rng, [0.5, 1, 2]), of_any_size(rng, -4, 4))]
    y, x = flushed(pairs(rng, *alike).astype(dtype))
    assert largest_error(compiled(lax.atan2, y, x), np.arctan2(*wide(y, x))) <= bound


@needs_wide_reals
@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 2), (np.float32, 0.501)])
def test_any_power(dtype, bound):
    rng = np.random.default_rng(2)
    bases = [abs(of_any_size(rng)), rng.uniform(0.5, 2, COUNT), abs(near(rng, [1, 0.5**0.5, 2**0.5]))]
    logarithms = [rng.uniform(-720, 720, COUNT), rng.uniform(-3, 3, COUNT), near(rng, [np.log(HUGE), np.log(TINY)])]
    whole = rng.uniform(-9, 9, COUNT), rng.integers(-300, 300, COUNT)
    x, y = flushed(pairs(rng, whole, *((x, size / np.log(x)) for x in bases for size in logarithms)).astype(dtype))
    assert largest_error(compiled(lax.pow, x, y), np.power(*wide(x, y))) <= bound


def test_powers_that_are_floats_are_exact():
    cases = [(x, n, x**n) for x in range(-40, 41) for n in range(11) if abs(x**n) < 2**53]
    cases += [(x * x, 0.5, x) for x in range(200)] + [(2, n, 2.0**n) for n in range(-1021, 1024)]
    x, y, expected = np.array(cases, float).T
    assert_identical(compiled(lax.pow, x, y), expected)
    whole = np.arange(-1022.0, 1025)
    assert_identical(compiled(lax.exp2, whole), np.ldexp(1.0, whole.astype(int)))


@needs_wide_reals
@pytest.mark.parametrize("exponent", EXPONENTS)
def test_constant_exponents(exponent):
    rng = np.random.default_rng(3)
    reach = 1 / max(1, abs(exponent)) if np.isfinite(exponent) else 1
    ends = signed(rng, 2 ** (reach * signed(rng, rng.uniform(950, 1030, COUNT))))
    x = flushed(np.concatenate([SPECIAL, of_any_size(rng), rng.uniform(1, 4, COUNT), near(rng, [1, 2]), ends]))
    exact = np.power(*wide(x, np.full_like(x, exponent)))
    assert largest_error(compiled(lambda x: lax.pow(x, float(exponent)), x), exact) <= 2


@needs_wide_reals
@pytest.mark.parametrize("base", [2.0, 10.0, 1.0, 0.0, -3.0])
def test_constant_bases(base):
    y = np.concatenate([SPECIAL, np.arange(-330, 330, 0.25)])
    assert largest_error(compiled(lambda y: lax.pow(base, y), y), np.power(*wide(np.full_like(y, base), y))) <= 2


def multiples(rng, y):
    """At and next to whole and half-whole multiples."""
    return np.round(of_any_size(rng, 0, 56)) / 2 * y * (1 + rng.integers(-2, 3, COUNT) * 2.0**-52)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_remainders_are_exact(dtype):
    rng = np.random.default_rng(4)
    divisors = [of_any_size(rng, -3, 3), of_any_size(rng), near(rng, [1, 2])]
    dividends = [(x, y) for y in divisors for x in (multiples(rng, y), y * of_any_size(rng, -3, 55))]
    x, y = flushed(pairs(rng, *dividends).astype(dtype))
    found = compiled(lax.rem, x, y)
    assert_identical(flushed(found), flushed(np.fmod(x, y)))
    for i in np.flatnonzero(np.isfinite(y) & (abs(found) > np.finfo(dtype).tiny))[:200]:
        assert Fraction(float(abs(found[i]))) == Fraction(float(abs(x[i]))) % Fraction(float(abs(y[i])))


@pytest.mark.parametrize("divisor", DIVISORS)
def test_constant_divisors(divisor):
    rng = np.random.default_rng(5)
    x = flushed(np.concatenate([SPECIAL, of_any_size(rng), of_any_size(rng, -3, 55), multiples(rng, divisor)]))
    assert_identical(flushed(compiled(lambda x: lax.rem(x, float(divisor)), x)), flushed(np.fmod(x, divisor)))


@pytest.mark.parametrize("name", ["atan2", "pow", "rem"])
@pytest.mark.parametrize("owned", [(True, False), (False, True)])
def test_an_argument_that_all_lanes_share(name, owned):
    function, own = getattr(lax, name), np.concatenate([SPECIAL, np.linspace(-7, 7, 29)])
    kernel = Kernel(jax.make_jaxpr(function)(own[0], own[0]), owned, 8)
    shared = np.repeat([-3, 0, 0.7, 1e300], len(own))
    expected = compiled(function, *(np.tile(own, 4) if is_own else shared for is_own in owned))
    found = [kernel([own if is_own else x for is_own in owned], len(own))[0] for x in shared[:: len(own)]]
    assert_identical(np.concatenate(found), expected)


def test_a_sine_and_its_cosine_share_their_work():
    writer = Writer()
    x = Value(writer, "%x", np.dtype(float), 8)
    elementary.FUNCTIONS["sin"](x)
    lines = len(writer.lines)
    elementary.FUNCTIONS["cos"](x)
    assert len(writer.lines) == lines
