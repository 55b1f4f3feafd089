"""Reading, rewriting and building traced JAX programs (jaxprs). Knows nothing of dynamics."""

from .batches import over_batch
from .bounds import index_out_of_bounds
from .cost import scalar_cost
from .derivatives.dependence import dependence
from .derivatives.marks import seeded
from .derivatives.mending import mended
from .derivatives.sparse import jacobian_product
from .fallback import attempt
from .interpret import equations
from .loops import Count, repeat
from .overruns import overrun
from .program import Program, raw
from .switches.rules import mode_of
from .switches.walk import Followed, Switches, has_switches, has_tails, hides_switches, switched

__all__ = [
    "Count",
    "Followed",
    "Program",
    "Switches",
    "attempt",
    "dependence",
    "equations",
    "has_switches",
    "has_tails",
    "hides_switches",
    "index_out_of_bounds",
    "jacobian_product",
    "mended",
    "mode_of",
    "over_batch",
    "overrun",
    "raw",
    "repeat",
    "scalar_cost",
    "seeded",
    "switched",
]
