import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxlyap as jl
from jaxlyap.analysis.result import finish
from jaxlyap.engine import Probe, Run, analysis


class Peak(jl.Result):
    rate: Float[Array, "..."]


class Largest(Probe):
    def update(self, member, orbit, interval):
        elapsed = interval.steps.n * abs(member.setup.dt)
        return jnp.maximum(orbit.memo, jnp.log(interval.r[0, 0]) / elapsed)


@analysis(without=["k"])
def peak(system, x0, t, **options):
    with Run("peak", system, x0, options, vectors=1) as run:
        schedule = run.schedule(run.steps(t, "t"))
        orbit, _ = run.advance(Largest(), run.start(memo=run.each(-np.inf)), schedule)
        return finish(Peak, run, orbit, {}, rate=run.masked(orbit.memo, orbit))


print(peak(jl.Map(lambda x: 4 * x * (1 - x)), 0.3, t=1e4).rate)  # ln 4
