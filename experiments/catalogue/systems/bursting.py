"""Flows that alternate between spikes and long quiet spells."""

import jax.numpy as jnp
from jax import Array

import jaxlyap as jl

from ..case import Case


def hindmarsh_rose(u: Array) -> Array:
    """Chaotic bursts."""
    x, y, z = u
    return jnp.array([y - x**3 + 3 * x**2 - z + 3.25, 1 - 5 * x**2 - y, 0.006 * (4 * (x + 1.6) - z)])


def chay(u: Array) -> Array:
    """Chaos in an excitable cell, in millivolts and seconds."""
    v, n, c = u
    am, bm = 0.1 * (25 + v) / (1 - jnp.exp(-0.1 * v - 2.5)), 4 * jnp.exp(-(v + 50) / 18)
    ah, bh = 0.07 * jnp.exp(-0.05 * v - 2.5), 1 / (1 + jnp.exp(-0.1 * v - 2))
    an, bn = 0.01 * (20 + v) / (1 - jnp.exp(-0.1 * v - 2)), 0.125 * jnp.exp(-(v + 30) / 80)
    inward = (am / (am + bm)) ** 3 * ah / (ah + bh) * (100 - v)
    dv = 1800 * inward + (1700 * n**4 + 11 * c / (1 + c)) * (-75 - v) + 7 * (-40 - v)
    return jnp.array([dv, 230 * (an * (1 - n) - bn * n), 0.27 * (inward - 3.3 / 18 * c)])


def hodgkin_huxley(u: Array) -> Array:
    """Regular spikes of the squid's axon at 10 µA/cm², in millivolts and milliseconds."""
    v, m, h, n = u
    return jnp.array(
        [
            10 - 120 * m**3 * h * (v - 115) - 36 * n**4 * (v + 12) - 0.3 * (v - 10.613),
            0.1 * (25 - v) / (jnp.exp((25 - v) / 10) - 1) * (1 - m) - 4 * jnp.exp(-v / 18) * m,
            0.07 * jnp.exp(-v / 20) * (1 - h) - h / (jnp.exp((30 - v) / 10) + 1),
            0.01 * (10 - v) / (jnp.exp((10 - v) / 10) - 1) * (1 - n) - 0.125 * jnp.exp(-v / 80) * n,
        ]
    )


def fitzhugh_rinzel(u: Array) -> Array:
    """Elliptic bursts, with a slow passage through a Hopf point."""
    v, w, y = u
    return jnp.array([v - v**3 / 3 - w + y + 0.3125, 0.08 * (0.7 + v - 0.8 * w), 1e-4 * (-0.775 - v - y)])


def beta_cell(u: Array) -> Array:
    """Square-wave bursts, in millivolts and milliseconds."""
    v, n, s = u
    m_open, n_open, s_open = 1 / (1 + jnp.exp((jnp.array([-20, -17, -38]) - v) / jnp.array([12, 5.6, 10])))
    dv = -3.6 * m_open * (v - 25) - (10 * n + 4 * s) * (v + 75)
    return jnp.array([dv / 20, 0.9 * (n_open - n) / 20, (s_open - s) / 35000])


def leech(u: Array) -> Array:
    """Bursts of a heart interneuron, in volts and seconds."""
    v, h, m = u

    def gate(slope: float, shift: float) -> Array:
        return 1 / (1 + jnp.exp(slope * (shift + v)))

    currents = 30 * m**2 * (v + 0.07) + 8 * (v + 0.046) + 200 * gate(-150, 0.0305) ** 3 * h * (v - 0.045)
    return jnp.array([-currents / 0.5, (gate(500, 0.0333) - h) / 0.0405, (gate(-83, 0.018 - 0.0222) - m) / 0.25])


def yamada(u: Array) -> Array:
    """Pulses of a laser with a saturable absorber. Between them the intensity is next to zero."""
    gain, loss, light = u
    rates = 0.04 * jnp.array([7 - gain - gain * light, 5.8 - loss - 1.8 * loss * light])
    return jnp.append(rates, (gain - loss - 1) * light)


def food_chain(u: Array) -> Array:
    """Chaotic bursts of three species."""
    x, y, z = u
    grazing, hunting = 5 * x * y / (1 + 3 * x), 0.1 * y * z / (1 + 2 * y)
    return jnp.array([x * (1 - x) - grazing, grazing - hunting - 0.4 * y, hunting - 0.01 * z])


CASES = [
    Case("hindmarsh-rose", "Hindmarsh and Rose 1984", jl.Flow(hindmarsh_rose), [-1, -5, 3], 2e4, 500, 100),
    Case("chay", "Chay 1985", jl.Flow(chay), [-45, 0.1, 0.48], 400, 20, 2),
    Case("hodgkin-huxley", "Hodgkin and Huxley 1952", jl.Flow(hodgkin_huxley), [0, 0.05, 0.6, 0.32], 3000, 100, 30),
    Case("fitzhugh-rinzel", "Rinzel 1987", jl.Flow(fitzhugh_rinzel), [-1, -0.3, 0.01], 3e4, 2000, 200, share=0.2),
    Case("beta-cell", "Sherman and Rinzel 1992", jl.Flow(beta_cell), [-55, 0.001, 0.17], 3e5, 1e4, 3000),
    Case("leech", "Shilnikov and Cymbalyuk 2005", jl.Flow(leech), [-0.045, 0.9, 0.1], 150, 5, 1.5),
    Case("yamada", "Yamada 1993", jl.Flow(yamada), [7, 5.8, 0.01], 2e4, 1000, 300, floor=1e-20),
    Case("food-chain", "Hastings and Powell 1991", jl.Flow(food_chain), [0.8, 0.2, 9], 3e4, 500, 100),
]
