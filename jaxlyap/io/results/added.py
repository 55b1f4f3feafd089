"""Fields that a result has gained since some files were saved.

Such a field is declared `eqx.field(default=None, kw_only=True)`, and so is None in a result from an earlier file,
unless a rule here computes it from what the file has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...analysis import Result
from .layout import replaced


def _undecided(result: Any) -> Any:
    """No orbit is, if each has failed, is chaotic or has reached its threshold. Any other's growth wasn't saved."""
    unsettled = np.asarray(result.ok) & ~np.asarray(result.chaotic) & np.isinf(np.asarray(result.stop_time))
    return None if unsettled.any() else unsettled


#: By a field's name, its value for a result that lacks it; or None, if that can't be known.
RULES: dict[str, Callable[[Any], Any]] = {"undecided": _undecided}


def completed(result: Result) -> Result:
    """A whole result from a file, with the missing fields that can be computed."""
    for name, rule in RULES.items():
        if type(result).__module__.startswith("jaxlyap.") and getattr(result, name, False) is None:
            result = replaced(result, **{name: rule(result)})
    return result
