"""Diffrax's solvers (Kidger 2021), for flows that are stiff or need a step that adapts. Diffrax is optional."""

import sys
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arguments import positive, whole
from ..arrays import Integer, Scalar, State, Vectors
from ..linalg import positive_qr
from ..systems import System
from ..tracing import Count, repeat
from .base import Advanced, Integrator, time_after
from .tangent import push

#: The default rtol and atol, by the size of a float in bytes.
_TOLERANCES = {8: (1e-10, 1e-12), 4: (1e-5, 1e-7)}


def is_diffrax_solver(value: Any) -> bool:
    """Whether `value` is one of Diffrax's solvers, without importing Diffrax."""
    return "diffrax" in sys.modules and isinstance(value, sys.modules["diffrax"].AbstractSolver)


class Adaptive(Integrator):
    """A Diffrax solver, choosing its own steps within each `dt`. `integrator=solver` is short for `Adaptive(solver)`.

    The error of the tangent vectors is controlled with that of the state. They start each `dt` orthonormal and keep
    their length, with their growth carried as a logarithm, so one that shrinks stays accurate. If they align within
    one `dt` until what parts them is near the tolerance, the step counts as not converged.

    Args:
        solver: such as `diffrax.Tsit5()`, or `diffrax.Kvaerno5()` for a stiff flow. One that has no error estimate
            takes steps of `dt`.
        rtol, atol: the tolerances; by default 1e-10 and 1e-12, or 1e-5 and 1e-7 in float32.
        controller: a Diffrax step size controller, in place of the tolerances. Its clock starts at 0 in each `dt`.
        max_steps: the most steps within one `dt`. An orbit that needs more fails as not converged.
    """

    solver: Any = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    controller: Any = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        solver: Any,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        controller: Any = None,
        max_steps: int = 4096,
    ) -> None:
        if not is_diffrax_solver(solver):
            raise TypeError(f"solver is {solver!r}, but it must be a Diffrax solver, such as diffrax.Tsit5().")
        import diffrax

        self.name = type(solver).__name__
        if solver.term_structure is not diffrax.AbstractTerm:
            raise TypeError(f"{self.name} needs its equation in several terms. Use a solver for one, such as Tsit5.")
        if controller is not None and not isinstance(controller, diffrax.AbstractStepSizeController):
            raise TypeError(f"controller is {controller!r}, but it must be one of Diffrax's, such as a PIDController.")
        if (rtol, atol) != (None, None):
            if controller is not None:
                raise ValueError("A controller has its own tolerances, so rtol and atol can't be given too.")
            if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
                raise ValueError(f"{self.name} has no error estimate, so it can't keep to rtol or atol. Try Tsit5.")
        self.solver, self.controller, self.max_steps = solver, controller, whole(max_steps, "max_steps")
        self.rtol = None if rtol is None else positive(rtol, "rtol", or_zero=True)
        self.atol = None if atol is None else positive(atol, "atol")
        self.order = solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
        self.evaluations = getattr(getattr(solver, "tableau", None), "num_stages", 1)

    @property
    def fusable(self) -> bool:
        """Whether its steps are arithmetic and loops alone. Diffrax's are not."""
        return False

    plain = fusable  # its name in release 0.1

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        import diffrax

        controller = self._controller(x.dtype)
        rtol = getattr(controller, "rtol", 0)

        def field(elapsed: Scalar, y: tuple[Array, ...], start: Scalar) -> tuple[Array, ...]:
            x, u, _ = y
            rate, pushed = push(lambda x: system.right_side(x, time_after(start, 1, elapsed)), x, u)
            growth = (u * pushed).sum(0) / (u * u).sum(0)
            return rate, pushed - u * growth[None], growth

        def step(i: Integer, before: Advanced) -> Advanced:
            x, w, converged = before
            h = jnp.asarray(dt, x.dtype)
            # An orbit that has failed is not integrated: it would use up max_steps every time.
            alive = converged & jnp.isfinite(x).all() & jnp.isfinite(w).all()
            q, r = positive_qr(w)
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(field),
                self.solver,
                t0=jnp.zeros_like(h),
                t1=jnp.where(alive, h, 0),
                dt0=h,
                y0=(x, q, jnp.zeros(len(r), x.dtype)),
                args=time_after(t, i, dt),
                stepsize_controller=controller,
                adjoint=diffrax.ForwardMode() if steps.most is None else diffrax.DirectAdjoint(),
                max_steps=self.max_steps,
                throw=False,
            )
            x, u, growth = (values[0] for values in solution.ys)
            solved = solution.result == diffrax.RESULTS.successful
            apart = (jnp.diagonal(positive_qr(lax.stop_gradient(u))[1]) > min(1e3 * rtol, rtol**0.5)).all()
            return Advanced(x, (u * jnp.exp(growth)[None]) @ r, converged & solved & apart)

        return repeat(step, Advanced(x, w, np.True_), steps)

    def _controller(self, dtype: np.dtype) -> Any:
        import diffrax

        if self.controller is not None:
            return self.controller
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            return diffrax.ConstantStepSize()
        rtol, atol = _TOLERANCES[dtype.itemsize]
        return diffrax.PIDController(rtol if self.rtol is None else self.rtol, self.atol or atol)
