"""What a spectrum says of its attractor: the Kaplan-Yorke dimension and the entropy. Exponents may be -inf."""

import math
from types import ModuleType

import numpy as np

from ...arrays import PerMember
from .batches import LONG

#: Shear stretches a vector like t. This power leaves a margin.
SHEAR_POWER = 1.5
#: A rate that is steady to one part in this many is no power law's.
_STEADY = 1000


def kaplan_yorke(exponents: PerMember, stderr: PerMember, length: int, xp: ModuleType) -> PerMember:
    """j + (λ1 + ... + λj) / |λ(j+1)| for the last j whose sum isn't negative: each exponent adds a share of 0 to 1."""
    known = (exponents.sum(-1) < 0) | (exponents.shape[-1] == length)
    # The zero exponents of a cycle or a torus may come out just below zero, and each would cost up to a dimension.
    # In chaos a positive exponent outweighs them, and they are left alone.
    noise = 2 * stderr + _round_off(exponents, xp)
    chaotic = (exponents > noise).any(-1, keepdims=True)
    exponents = xp.where(~chaotic & (-exponents < noise), xp.maximum(exponents, 0), exponents)
    ordered = -xp.sort(-exponents, axis=-1)
    crushed = ordered == -np.inf
    ordered = xp.where(crushed, 0, ordered)
    before = xp.cumsum(ordered, axis=-1) - ordered
    shares = xp.where(ordered >= 0, 1, xp.clip(before / xp.where(ordered < 0, -ordered, 1), 0, 1))
    return xp.where(known, xp.where(crushed, 0, shares).sum(-1), np.nan)


def entropy(
    exponents: PerMember, stderr: PerMember, length: int, t: float, transient: float, xp: ModuleType
) -> PerMember:
    """The sum of the exponents that are above zero by two standard errors, beyond what a power of time would give."""
    # What a power law gains within the first batch is in the error bar already.
    shear = SHEAR_POWER * math.log((transient + t) / max(transient, t / LONG)) / t
    noise = xp.where(xp.isnan(stderr), shear, 2 * stderr + xp.minimum(shear, _STEADY * stderr))
    positive = exponents > noise + _round_off(exponents, xp)
    known = ~positive.all(-1) | (exponents.shape[-1] == length)
    return xp.where(known, xp.where(positive, exponents, 0).sum(-1), np.nan)


def _round_off(exponents: PerMember, xp: ModuleType) -> PerMember:
    sizes = xp.where(exponents == -np.inf, 0, abs(exponents))
    return 16 * np.finfo(exponents.dtype).eps * sizes.max(-1, keepdims=True)
