"""Steps, with their tangent maps."""

from .adaptive import Adaptive
from .base import Advanced, Integrator
from .choice import NAMES, candidates, choose
from .runge_kutta import RungeKutta
from .tableaux import PAIRS

__all__ = ["NAMES", "PAIRS", "Adaptive", "Advanced", "Integrator", "RungeKutta", "candidates", "choose"]
