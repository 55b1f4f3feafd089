"""The shape that a function of one member takes on a GPU."""

from typing import NamedTuple

from ...backends import Traced, asked_plan
from ...backends.ir.translate import objection
from ..plan import Plan
from . import threads

#: A tile of this many numbers fills a GPU and about fits its cache. Library calls need some hundreds of members to
#: fill it, and get them within the second bound. All are estimates, never timed.
_GPU_TILE, _LARGEST_GPU_TILE, _GPU_MEMBERS = 2**20, 2**24, 256


class Way(NamedTuple):
    """Tiles of `width` members, under `vmap` or with a thread for each in one kernel. `Way(width)` is the plain way."""

    width: int
    plan: Plan = Plan()
    threads: bool = False


def gpu_width(members: int, numbers: int) -> int:
    """The tile for a device's share of members that hold so many numbers each.

    It is a power of two, and no wider than fills the device: so that few sizes compile, and finished tiles drop out.
    """
    full = max(_GPU_TILE // numbers, min(_GPU_MEMBERS, _LARGEST_GPU_TILE // numbers), 1)
    wanted = max(members, threads.BLOCK if numbers * threads.BLOCK**2 <= _GPU_TILE * 4 else 1)
    return min(1 << (wanted - 1).bit_length(), 1 << (full.bit_length() - 1))


def gpu_way(traced: Traced, width: int, most_steps: int, *, rows: bool = False) -> Way:
    """The fastest way known for a GPU. With `rows`, the function is one that `threads` can take."""
    if asked_plan() == "plain":
        return Way(width)
    scalar = traced.suits_scalars and objection(traced.closed.jaxpr) is None
    plan = Plan(householder=False, most_steps=most_steps, scalar_steps=scalar)
    return Way(width, plan, threads=scalar and rows and width % threads.BLOCK == 0)
