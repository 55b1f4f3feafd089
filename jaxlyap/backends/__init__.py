"""Run a traced function of one member over an ensemble, by our own machine code or by XLA. Knows nothing of dynamics."""

from .cpu import Backend
from .member import Signature, Traced, trace
from .xla import hasty_jit, inside_jit

__all__ = ["Backend", "Signature", "Traced", "hasty_jit", "inside_jit", "trace"]
