"""The mean exponents of an ensemble, with error bars from the scatter between its orbits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...arguments import is_traced
from ...debugging import public
from ...engine import Settings
from ..by_system import Systems
from ..display import ONE_ORBIT, Table, with_bars
from ..result import Result, as_result
from .error_bars import mean_and_bar


class Mean(Result):
    """What `mean()` gives. Its axis `...` is that of the swept systems, if there are any; `ok` is False for no orbits.

    Attributes:
        exponents: the mean over the orbits that didn't fail.
        stderr: their standard deviation over √count. From one orbit it is that orbit's own bar. It is 0 where every
            orbit has an exponent of -inf, and inf where only some do.
        count: the number of those orbits.
    """

    exponents: Float[Array, "... k"]
    stderr: Float[Array, "... k"]
    count: Int[Array, "..."]

    def heading(self) -> str:
        return f"Mean exponents of {self.settings.get('system', 'a system')}"

    def table(self) -> Table:
        exponents, bars, count = (np.asarray(field) for field in (self.exponents, self.stderr, self.count))
        total = self.settings.get("orbits", 0)
        notes = [f"left out: {total - count.sum()} of {total} orbits, which failed"] if count.sum() < total else []
        if (count == 1).any():
            notes.append(ONE_ORBIT)
        if not count.ndim:
            rows = [(str(i), f"{exponents[i]:.6g}", f"± {bar:.1e}") for i, bar in enumerate(bars)]
            return Table(("", "mean", "stderr"), rows if count else [], [f"orbits: {count}", *notes])
        systems, pairs = Systems(self), np.stack([exponents, bars], -2).reshape(count.size, 2, -1)
        label = systems.label if systems.count == count.size else lambda i: {"system": str(i)}
        cells = [label(i) | with_bars(*pair) for i, pair in enumerate(pairs)]
        return Table([*cells[0], "orbits"], [[*row.values(), str(count.flat[i])] for i, row in enumerate(cells)], notes)


@public
def mean_of(result: Any) -> Mean:
    """The mean of a spectrum or of CLVs over all the ensemble's axes but that of the swept systems."""
    settings = dict(result.settings)
    if "part" in settings:
        raise ValueError(
            "This is one process's part of the ensemble, so its mean would leave out the others' orbits. Save the "
            "result in every process, and take the mean of what jl.load gives."
        )
    xp = jnp if is_traced(result) else np
    swept = settings.get("swept", ())
    systems = np.shape(result.parameters[swept[0]])[:1] if swept else ()
    if np.ndim(result.times) > 1 and swept:
        raise ValueError("This sweep has come out of vmap, which adds axes to its systems. Call mean() inside vmap.")
    if systems != np.shape(result.ok)[-1:]:  # the names are those of starts
        settings.pop("names", None)
    ok, status = (xp.asarray(field).reshape(-1, *systems) for field in (result.ok, result.status))
    values, own = (xp.asarray(field).reshape(*ok.shape, -1) for field in (result.exponents, result.stderr))
    (mean, bar), count = mean_and_bar(values, own, ok, xp), ok.sum(0)
    fields = {"exponents": mean, "stderr": bar, "count": count, "ok": count > 0, "status": status.min(0)}
    settings["orbits"] = ok.size
    return Mean(**as_result(fields), parameters=result.parameters, settings=Settings(settings))
