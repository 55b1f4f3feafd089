"""The mean exponents of an ensemble, with error bars from the scatter between its orbits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...arguments import is_traced
from ...engine import Settings
from ..display import Table, system_labels
from ..result import Result, as_result
from .error_bars import root

_MOST_EXPONENTS = 4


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
        notes = [f"left out: {total - count.sum()} of {total} orbits, which failed"] * bool(count.sum() < total)
        notes += ["from one orbit, stderr is that orbit's own, which can be too small"] * bool((count == 1).any())
        if not count.ndim:
            rows = [(str(i), f"{exponents[i]:.6g}", f"± {bar:.1e}") for i, bar in enumerate(bars)] * bool(count)
            return Table(("", "mean", "stderr"), rows, [f"orbits: {count}", *notes])
        columns = system_labels(self) or {"system": [str(i) for i in range(count.size)]}
        pairs = np.stack([exponents, bars], -1).reshape(count.size, -1, 2)
        for i in range(min(pairs.shape[1], _MOST_EXPONENTS)):
            columns[f"exponent {i}"] = [f"{value:.6g} ± {bar:.1e}" for value, bar in pairs[:, i]]
        columns["orbits"] = [str(n) for n in count.flat]
        return Table(list(columns), list(zip(*columns.values(), strict=True)), notes)


def mean_of(result: Any) -> Mean:
    """The mean of a spectrum or of CLVs over all the ensemble's axes but that of the swept systems."""
    settings = dict(result.settings)
    if "part" in settings:
        raise ValueError(
            "This is one process's part of the ensemble, so its mean would leave out the others' orbits. Save the "
            "result in every process, and take the mean of what jl.load gives."
        )
    xp: Any = jnp if is_traced(result) else np
    swept = settings.get("swept", ())
    systems = np.shape(result.parameters[swept[0]])[:1] if swept else ()
    if np.ndim(result.times) > 1 and swept:
        raise ValueError("This sweep has come out of vmap, which adds axes to its systems. Call mean() inside vmap.")
    if systems != np.shape(result.ok)[-1:]:  # the names are those of starts
        settings.pop("names", None)
    ok, status = (xp.asarray(field).reshape(-1, *systems) for field in (result.ok, result.status))
    values, own = (xp.asarray(field).reshape(*ok.shape, -1) for field in (result.exponents, result.stderr))
    count, used = ok.sum(0), ok[..., None]
    n, crushed = count[..., None].astype(values.dtype), (used & (values == -np.inf)).sum(0)
    finite = used & (values != -np.inf)
    wide = xp.where(finite, values, 0).astype(jax.dtypes.canonicalize_dtype(np.float64))
    mean = wide.sum(0) / xp.maximum(n, 1)
    scatter = root((xp.where(finite, wide - mean, 0) ** 2).sum(0) / xp.maximum(n * (n - 1), 1), xp)
    stderr = xp.where(n == 1, xp.where(used, own, 0).sum(0), scatter)
    stderr = xp.where((crushed > 0) & (crushed < n), np.inf, stderr)
    rates = {"exponents": xp.where(crushed > 0, -np.inf, mean), "stderr": stderr}
    fields = {name: xp.where(n > 0, rate, np.nan).astype(values.dtype) for name, rate in rates.items()}
    fields |= {"count": count, "ok": count > 0, "status": status.min(0)}
    settings["orbits"] = ok.size
    return Mean(**jax.tree.map(as_result, fields), parameters=result.parameters, settings=Settings(settings))
