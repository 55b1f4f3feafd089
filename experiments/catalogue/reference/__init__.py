"""What SciPy and NumPy find, from a system's own function and none of jaxlyap's numerics."""

from .equations import Equations
from .survey import Survey, survey
from .tangent import Passage, passage

__all__ = ["Equations", "Passage", "Survey", "passage", "survey"]
