"""Steps, with their tangent maps."""

from .adaptive import Adaptive
from .base import Advanced, Integrator
from .choice import NAMES, candidates, choose, controlled

__all__ = ["NAMES", "Adaptive", "Advanced", "Integrator", "candidates", "choose", "controlled"]
