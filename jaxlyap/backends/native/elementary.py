"""Elementary functions of float64."""

import functools
from collections.abc import Callable

from ..ir.rules import FUNCTIONS as NAMES
from .llvm import Value, library

FUNCTIONS: dict[str, Callable[..., Value]] = {name: functools.partial(library, name) for name in NAMES}
FUNCTIONS["rem"] = functools.partial(library, "fmod")
FUNCTIONS["logistic"] = lambda x: 1 / (1 + library("exp", -x))
