"""Functions of one small array that between them use most kinds of operation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

X = np.array([0.3, -1.2, 0.7, 2.1, -0.4, 1.5])
MATRIX = np.random.default_rng(0).normal(size=(6, 6))
PLACES = np.array([4, 0, 0, 5])

#: Functions whose dependence is followed element by element.
FOLLOWED = {
    "slices": lambda x: jnp.concatenate([x[::-2] * x[:3], jnp.roll(x, 2)[1:], jnp.tile(x[:2], 2)]),
    "pads": lambda x: lax.pad(x, x[2], [(-1, 2, 1)]) ** 2,
    "shapes": lambda x: (x.reshape(2, 3).T[:, :, None] * x[None, None, :2]).sum(1).ravel(),
    "indices": lambda x: x[PLACES] * x[-1],
    "the gradient of indices": jax.grad(lambda x: (x[PLACES] ** 3).sum()),
    "updates": lambda x: x.at[1].set(x[3] ** 2).at[PLACES].add(jnp.sin(x[:4])),
    "products": lambda x: jnp.einsum("bi,bj->bij", x.reshape(2, 3), x.reshape(2, 3)).ravel(),
    "contractions": lambda x: (x.reshape(3, 2) @ x[:2]) * x[2],
    "choices": lambda x: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), jnp.clip(x, -2, 1)),
    "custom rules": lambda x: jax.nn.softplus(x) + jax.nn.relu(x),
    "integers": lambda x: x * (jnp.arange(6) % 4 + 1) ** 2 / (jnp.arange(6) // 2 + 1),
}
#: Functions whose dependence is overestimated, mostly by an operation that is taken to couple all that enters it.
OTHERS = {
    "reductions": lambda x: jnp.stack([x.max(), x[:3].prod(), x[2:].min(), (x > 0).all() * x[0]]),
    "multiples": lambda x: jnp.concatenate([x / 2 + 0.5 * x + 3 * (-2 * x[::-1]), 2 * x + -2 * x]),
    "a matrix": lambda x: jnp.tanh(MATRIX @ x),
    "a solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "an FFT": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    "a sort and a running sum": lambda x: jnp.cumsum(jnp.sort(x)),
    "an index that is data": lambda x: x[jnp.argmax(x)] * x,
    "a scan": lambda x: jnp.append(*lax.scan(lambda c, v: (jnp.sin(c * v), c[0]), x[:2], x, reverse=True)),
    "a while loop": lambda x: lax.while_loop(lambda v: v @ v < 100, lambda v: 2 * v + x[::-1], x),
    "a branch": lambda x: lax.cond(x[0] > 0, lambda: jnp.roll(x, 1) ** 2, lambda: jnp.zeros(6)),
    "vmap of a while loop": jax.vmap(lambda v: lax.while_loop(lambda u: u * u < 9, lambda u: 2 * u, v)),
    "a function applied in place": lambda x: x * jnp.ones(6).at[PLACES].apply(jnp.sin),
    "a branch by platform": lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    "a product of flags": lambda x: x * ((x > 0) @ (x > 2)),
    "a large array": lambda x: jnp.sin(x[:, None] * jnp.arange(100.0)[None]).sum(1),
}
FUNCTIONS = FOLLOWED | OTHERS
