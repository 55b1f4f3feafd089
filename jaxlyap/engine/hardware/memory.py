"""Amounts of memory: as users write them, and whether they fit."""

import math
import re

from ...arguments import positive
from .limits import machine_bytes

#: How many copies of one orbit's vectors a run holds at the least, as it draws and orthonormalises them.
_COPIES = 6
#: The share of the memory that arrays may fill. The rest is an allowance for Python and the libraries.
_USABLE = 0.9
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_bytes(amount: str | float, name: str = "memory") -> float:
    """Bytes, from a number of them or from text such as "500MB" or "2 GiB"."""
    if not isinstance(amount, str):
        return positive(amount, name)
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*([kmgt]i?|)b?\s*", amount.lower())
    if match is None:
        raise ValueError(f"{name} is {amount!r}, but it must be a number of bytes, or text such as '500MB' or '2GB'.")
    return positive(float(match[1]) * _UNITS[match[2]], name)


def format_bytes(count: float) -> str:
    """Bytes as short text."""
    power = min(5, int(math.log10(max(count, 1)) / 3))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def check_fits(
    count: float, remedy: str = "Save less often, take fewer orbits or vectors, or stream it to a file with out=."
) -> None:
    """Refuse an output of this many bytes if it can't be held."""
    if count > _USABLE * machine_bytes():
        raise ValueError(
            f"The output would take {format_bytes(count)}, but there is {format_bytes(machine_bytes())} of memory. "
            + remedy
        )


def check_vectors(length: int, k: int, orbits: int = 1, itemsize: int = 8) -> None:
    """Refuse `k` tangent vectors of this length for each orbit, if they can't be held."""
    each = float(length) * k * itemsize
    least, room = each * max(_COPIES, orbits), _USABLE * machine_bytes()
    if least > room:
        many, fewer = (f" for each of {orbits:,} orbits", ", or fewer orbits") if orbits > 1 else ("", "")
        most = int(room * k / least / _COPIES)
        remedy = f"Give a smaller k, such as k={min(most, 10)}" if most else "Take a smaller system"
        raise ValueError(
            f"The state has N = {length:,} components, so k = {k:,} tangent vectors take {format_bytes(each)}{many}. "
            f"A run needs at least {format_bytes(least)}, but there is {format_bytes(machine_bytes())} of memory. "
            f"{remedy}{fewer}."
        )
