"""Steps, with their tangent maps."""

from .adaptive import Adaptive
from .base import Advanced, Integrator
from .choice import NAMES, candidates, choose, controlled
from .runge_kutta import RungeKutta

__all__ = ["NAMES", "Adaptive", "Advanced", "Integrator", "RungeKutta", "candidates", "choose", "controlled"]
