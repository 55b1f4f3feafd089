"""The generalised alignment index of Skokos, Bountis and Antonopoulos (2007)."""

import math
from typing import ClassVar, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arguments import whole
from ...arrays import PerMember, Scalar, Triangle
from ...engine import Interval, Member, Options, Orbit, Run, analysis
from ...linalg import times
from ...systems import System
from ..display import Table, good
from .indicator import Gauge, Indicator, indicate, verdict_table


class Gali(Indicator):
    """GALI against time. It has the fields of `Indicator`, and these.

    Attributes:
        log_values, log_value: the natural logarithms of `values` and `value`, which go on where those underflow.
    """

    log_values: Float[Array, "... m"]
    log_value: Float[Array, "..."]

    def table(self) -> Table:
        name = f"GALI{self.settings['k']}"
        if (good(self, self.value) == 0).any():
            return verdict_table(self, f"log10 {name}", np.asarray(self.log_value) / math.log(10))
        return verdict_table(self, name, self.value)


class _Frame(NamedTuple):
    """The unit vectors, as an upper triangular matrix in the loop's basis, and the logarithm of its determinant."""

    vectors: Triangle
    log_volume: Scalar


class Volume(Gauge):
    """The logarithm of the volume spanned by k unit vectors that are never orthogonalised.

    Each interval's R carries their triangular coefficients on, and a triangular determinant is a product. So nearly
    parallel vectors are never subtracted, and the volume keeps its relative accuracy however small it gets.
    """

    falls: ClassVar[bool] = True

    @staticmethod
    def begin(run: Run, zero: PerMember) -> _Frame:
        return _Frame(run.each(np.eye(run.k, dtype=run.dtype)), zero)

    def measure(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[_Frame, Scalar]:
        r, (vectors, log_volume) = interval.r, orbit.memo.own
        vectors = times(r, vectors)
        shrink = 1 / jnp.sqrt(jnp.sum(vectors * vectors, 0))
        diagonal = jnp.where(np.eye(len(r), dtype=bool), r, 0).sum(0)
        log_volume += jnp.log((diagonal * shrink)[1:]).sum().astype(log_volume.dtype)
        return _Frame(vectors * shrink[None], log_volume), log_volume


@analysis()
def gali(  # type: ignore[misc]
    system: System,
    x0: ArrayLike,
    t: float,
    k: int = 2,
    *,
    threshold: float | None = None,
    transient: float = 0,
    samples: int | None = None,
    save_every: float | None = None,
    **options: Unpack[Options],
) -> Gali:
    """GALI of order `k`: the volume spanned by k unit tangent vectors, which start orthonormal.

    In chaos it falls like exp(-t Σ (λ1 - λj)), summed over j ≤ k. On a torus of n dimensions in a Hamiltonian of n
    degrees of freedom it stays level for k ≤ n, and falls like 1/t^(2(k - n)) beyond. The keywords are those of
    `sali`, except that by default there is no threshold.
    """
    order = whole(k, "k", least=2)
    with Run("gali", system, x0, options, vectors=order, finest={"t": t, "save_every": save_every}) as run:
        return indicate(Gali, run, Volume, t, threshold, transient, samples, save_every)
