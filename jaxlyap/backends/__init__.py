"""Run a traced function of one member over an ensemble, as native code or by XLA. Knows nothing of dynamics."""

from .asked import asked_plan
from .brief import brief_jit
from .cpu import backend_for, size_class
from .member import Signature, Traced, trace
from .xla import hasty_jit, inside_jit

__all__ = [
    "Signature",
    "Traced",
    "asked_plan",
    "backend_for",
    "brief_jit",
    "hasty_jit",
    "inside_jit",
    "size_class",
    "trace",
]
