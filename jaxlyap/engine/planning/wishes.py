"""What the user and the analysis ask of a run's steps, checked."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arguments import number, positive
from ...systems import Frozen, Map, System

#: The default `tol`, by the bytes in a number: about the precision to the power 0.6.
TOLERANCES = {8: 1e-9, 4: 1e-4}
#: A history is seldom held more accurately than this, so its steps needn't be.
_HISTORY_TOLERANCE = 1e-7


class Request(NamedTuple):
    """What an analysis asks of its steps."""

    #: Lengths of time that a chosen `dt` should divide, the one that matters most first.
    lengths: Sequence[float]
    #: The run's own length, and whether that was given or is a guess.
    duration: float
    bounded: bool
    #: Whether there are tangent vectors; and their number, unless it is left to the default.
    vectors: bool
    k: int | None
    #: Whether samples are saved at the default spacing.
    sampled: bool
    #: Whether steps that are chosen must follow the error.
    searched: bool
    #: Whether time goes backwards, whatever the sign of `dt`, and for a map too.
    backward: bool
    #: Whether the call is under `jit`, `vmap` or `grad`.
    traced: bool


class Recipe(NamedTuple):
    """The keyword `integrator`, taken apart. Settings keep it as text, such as "gbs10(tol=1e-09)"."""

    #: A scheme's name, a Diffrax solver, or None for the default.
    name: Any = None
    #: The error to keep to, even with a given `dt`.
    tol: float | None = None
    max_step: float | None = None
    #: Whether vectors that collapse within `tau` are orthonormalised more often.
    auto_qr: bool = False

    @classmethod
    def parse(cls, integrator: Any) -> "Recipe":
        if isinstance(integrator, Recipe):
            return integrator
        call = re.fullmatch(r"(\w+)\((.*)\)", integrator.replace(" ", "")) if isinstance(integrator, str) else None
        if call is None:
            return cls(integrator)
        fields: dict[str, Any] = {}
        for part in call[2].split(","):
            if part == "qr=auto":
                fields["auto_qr"] = True
            elif given := re.fullmatch(r"(tol|max_step)=(\d+\.?\d*(?:e[-+]?\d+)?)", part):
                fields[given[1]] = positive(float(given[2]), given[1])
            else:
                raise ValueError(
                    f"integrator is {integrator!r}, but only tol=, max_step= and qr=auto may follow a scheme's name, "
                    "as in 'dop853(tol=1e-9, max_step=0.01)'."
                )
        return cls(call[1], **fields)

    def __str__(self) -> str:
        extras = {"tol": self.tol, "max_step": self.max_step, "qr": "auto" if self.auto_qr else None}
        listed = ", ".join(f"{key}={value}" for key, value in extras.items() if value)
        return f"{self.name}({listed})" if listed else self.name


class Wishes(NamedTuple):
    """The user's keywords, or else the model's own. None is for what is left to be chosen."""

    recipe: Recipe
    dt: float | None
    #: None only if there is a `dt`.
    tol: float | None
    tau: float | None
    #: Whether `dt` and `tau` are the user's. A model's own may still be shortened.
    dt_given: bool
    tau_given: bool


def read_wishes(system: System, equations: Frozen, options: Mapping[str, Any], request: Request) -> Wishes:
    """Check the keywords that bear on the steps."""
    tau = options.get("tau", system.tau)
    tau = None if tau is None else positive(tau, "tau")
    recipe, given = Recipe.parse(options.get("integrator")), ("dt" in options, "tau" in options)
    if equations.kind is Map:
        dt = -1.0 if request.backward else 1.0
        if "tol" in options or number(options.get("dt", 1), "dt") not in (1, dt):
            raise ValueError(
                f"{system.name} is a map: it goes forwards, an iteration at a time, and takes no dt or tol."
            )
        return Wishes(recipe, dt, None, tau, *given)

    if "dt" in options and "tol" in options and recipe.name is None:
        raise ValueError("Give dt or tol, not both: without dt, the steps are chosen to meet tol.")
    tol = options.get("tol", recipe.tol)
    dt = options.get("dt", system.dt if tol is None else None)
    if dt is not None:
        dt = _checked_dt(dt, equations)
    elif tol is None:
        tol = TOLERANCES[equations.state.dtype.itemsize]
        tol = max(tol, _HISTORY_TOLERANCE) if equations.points else tol
    return Wishes(recipe, dt, None if tol is None else _checked_tol(tol, equations.state.dtype), tau, *given)


def _checked_dt(dt: float, equations: Frozen) -> float:
    dt = number(dt, "dt")
    if dt == 0:
        raise ValueError("dt is 0, but a step must have a length. Leave it out to have one chosen.")
    if equations.points and dt < 0:
        raise ValueError(f"dt is {dt:g}, but a delay equation can't be run backwards.")
    return dt


def _checked_tol(tol: float, dtype: np.dtype) -> float:
    tol, least = positive(tol, "tol"), 50 * np.finfo(dtype).eps
    if not least <= tol < 1:
        raise ValueError(f"tol is {tol:g}, but in {dtype} it must lie between {least:.0e} and 1.")
    return tol
