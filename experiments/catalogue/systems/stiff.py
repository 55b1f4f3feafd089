"""Flows whose fastest decay is far quicker than their motion, yet within reach of an explicit scheme."""

import jax.numpy as jnp
from jax import Array

import jaxlyap as jl

from ..case import Case


def oregonator(u: Array) -> Array:
    """Relaxation oscillations of the Belousov-Zhabotinsky reaction, in Tyson's scaling."""
    x, y, z = u
    q, f = 8e-4, 2 / 3
    return jnp.array([(q * y - x * y + x * (1 - x)) / 4e-2, (-q * y - x * y + f * z) / 4e-4, x - z])


def van_der_pol(u: Array) -> Array:
    """A relaxation cycle of period 163."""
    x, v = u
    return jnp.array([v, 100 * (1 - x**2) * v - x])


def brusselator(u: Array) -> Array:
    """A relaxation cycle, at ten times the B of the Hopf point."""
    x, y = u
    return jnp.array([1 - 21 * x + x**2 * y, 20 * x - x**2 * y])


def peroxidase(u: Array) -> Array:
    """Chaos in an enzyme reaction."""
    a, b, x, y = u
    first, second, third = 0.35 * b * x, 250 * x**2, 0.035 * a * b * y
    radicals = [first - 2 * second + 3 * third - 20 * x + 1e-5, 2 * second - third - 5.35 * y]
    return jnp.array([0.8 - 0.1 * a - third, 0.825 - first - third, *radicals])


def gyorgyi_field(u: Array) -> Array:
    """Chaos in the Belousov-Zhabotinsky reaction at a low flow rate, in moles per litre and seconds."""
    x, z, v = u
    a, m, h, c, flow = 0.1, 0.25, 0.26, 8.33e-4, 3.5e-4
    r6, r7 = 666.7 * 0.09 * z * v, 0.3478 * 0.23 * m * z
    y = r6 / (4e6 * h * x + 2 * a * h**2 + flow)
    r1, r2, r3 = 4e6 * h * x * y, 2 * a * h**2 * y, 3000 * x**2
    r4, r5 = 55.2 * a**0.5 * h**1.5 * (c - z) * jnp.sqrt(x), 7000 * x * z
    return jnp.array([r2 - r1 - 2 * r3 + (r4 - r5) / 2, r4 - r5 - r6 - r7, 2 * r1 + r2 + r3 - r6]) - flow * u


def autocatalator(u: Array) -> Array:
    """Chaos in cubic autocatalysis with feedback."""
    a, b, c = u
    return jnp.array([0.154 * (65 + c) - a - a * b**2, (a + a * b**2 - b) / 5e-3, (b - c) / 2e-2])


def robertson(u: Array) -> Array:
    """Three reactions that run down slowly, and conserve mass."""
    a, b, c = u
    return jnp.array([-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2])


def hires(u: Array) -> Array:
    """A plant's response to strong light. The last two components have a constant sum."""
    y1, y2, y3, y4, y5, y6, y7, y8 = u
    binding = 280 * y6 * y8 - 1.81 * y7
    return jnp.array(
        [
            -1.71 * y1 + 0.43 * y2 + 8.32 * y3 + 0.0007,
            1.71 * y1 - 8.75 * y2,
            -10.03 * y3 + 0.43 * y4 + 0.035 * y5,
            8.32 * y2 + 1.71 * y3 - 1.12 * y4,
            -1.745 * y5 + 0.43 * y6 + 0.43 * y7,
            -280 * y6 * y8 + 0.69 * y4 + 1.71 * y5 - 0.43 * y6 + 0.69 * y7,
            binding,
            -binding,
        ]
    )


def lengyel_epstein(x: Array) -> Array:
    """The chlorite-iodide-malonic acid reaction at rest, where only the tangent vectors can limit the step."""
    u, v = x
    rate = u * v / (1 + u**2)
    return jnp.array([10 - u - 4 * rate, 500 * (u - rate)])


CASES = [
    Case("oregonator", "Field and Noyes 1974", jl.Flow(oregonator), [0.1, 1, 0.1], 100, 10, 6, share=0.5),
    Case("van-der-pol", "van der Pol 1926", jl.Flow(van_der_pol), [2, 0], 2000, 200, 100, share=0.5),
    Case("brusselator", "Prigogine and Lefever 1968", jl.Flow(brusselator), [1, 1], 4000, 200, 120, share=0.5),
    Case("peroxidase", "Olsen 1983", jl.Flow(peroxidase), [6, 58, 0.01, 0.01], 3000, 200, 20),
    Case("gyorgyi-field", "Györgyi and Field 1992", jl.Flow(gyorgyi_field), [1e-7, 7e-6, 1.2e-3], 2e4, 1e3, 150),
    Case("autocatalator", "Peng, Scott and Showalter 1990", jl.Flow(autocatalator), [0.01, 15, 15], 50, 2, 0.3),
    Case("robertson", "Robertson 1966", jl.Flow(robertson), [1, 0, 0], 40, 1, 5, share=1),
    Case("hires", "Schäfer 1975", jl.Flow(hires), [1, 0, 0, 0, 0, 0, 0, 0.0057], 320, 2, 20, share=1),
    Case("lengyel-epstein", "Lengyel and Epstein 1991", jl.Flow(lengyel_epstein), [1, 1], 200, 20, 2, rests=True),
]
