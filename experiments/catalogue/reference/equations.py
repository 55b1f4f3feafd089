"""A case's right side and its derivatives, by plain JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..case import Case

#: A map's slope below this counts as zero, and is replaced by it.
LEAST_SLOPE = 1e-14


class Equations:
    """A `mode` picks a smooth piece: the signs of the surfaces, then a time inside the present tick."""

    def __init__(self, case: Case) -> None:
        self.case, self.n = case, len(case.x0)
        self.periods = dict(case.system.wrap)
        self._linear = jax.jit(self._linearised)
        self._normals = jax.jit(jax.jacfwd(lambda *a: jnp.array(case.jumps.surfaces(*a)), (0, 1)))

    def _field(self, t: Any, x: Any, mode: Any) -> Any:
        system, jumps = self.case.system, self.case.jumps
        if jumps:
            return jnp.array(jumps.piece(t, x, mode[:-1], mode[-1]))
        value = lambda x: system.formula(*system.arguments(x, t))  # noqa: E731
        if system.kind is not jl.Hamiltonian:
            return value(x)
        by_q, by_p = jnp.split(jax.grad(value)(x), 2)
        return jnp.concatenate([by_p, -by_q])

    def _linearised(self, packed: Any) -> Any:
        t, x, mode = packed[0], packed[1 : self.n + 1], packed[self.n + 1 :]
        return jnp.vstack([self._field(t, x, mode), jax.jacfwd(self._field, 1)(t, x, mode)])

    def __call__(self, t: float, x: np.ndarray, mode: Any = ()) -> tuple[np.ndarray, np.ndarray]:
        """The right side and its Jacobian."""
        both = np.asarray(self._linear(np.concatenate([[t], x, mode])))
        return both[0], both[1:]

    def saltation(self, t: float, x: np.ndarray, before: np.ndarray, after: np.ndarray, surface: int) -> np.ndarray:
        """The matrix that carries tangent vectors across a surface (Aizerman and Gantmacher 1958)."""
        drift, normal = (np.asarray(part)[surface] for part in self._normals(t, x, before[-1]))
        old, new = self(t, x, before)[0], self(t, x, after)[0]
        if (normal @ old + drift) * (normal @ new + drift) <= 0:
            raise RuntimeError(f"SciPy's orbit slides at t = {t:g}.")
        return np.eye(self.n) + np.outer(new - old, normal) / (normal @ old + drift)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        x = np.array(x, float)
        for index, period in self.periods.items():
            x[..., index] %= period
        return x
