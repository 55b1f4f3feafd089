"""Reading, rewriting and building traced JAX programs (jaxprs). Knows nothing of dynamics."""

from .bounds import index_out_of_bounds
from .dependence import dependence
from .interpret import equations
from .loops import Count, repeat
from .program import Program
from .scalars import scalar_cost, scalarise
from .sharing import computed_once
from .switches import Followed, Switches, has_switches, mode_of, switched

__all__ = [
    "Count",
    "Followed",
    "Program",
    "Switches",
    "computed_once",
    "dependence",
    "equations",
    "has_switches",
    "index_out_of_bounds",
    "mode_of",
    "repeat",
    "scalar_cost",
    "scalarise",
    "switched",
]
