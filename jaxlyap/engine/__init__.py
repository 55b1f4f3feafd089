"""The one loop, and all that runs it: schedules, failure flags, tiles and devices, chunks and checkpoints."""

from .hardware.memory import check_fits, parse_bytes
from .loop import Interval, Member, Orbit, Probe
from .options import Options, Settings
from .run import Run
from .schedule import Schedule, every, logarithmic
from .status import Status
from .tape import Rewinder, Tape

__all__ = [
    "Interval",
    "Member",
    "Options",
    "Orbit",
    "Probe",
    "Rewinder",
    "Run",
    "Schedule",
    "Settings",
    "Status",
    "Tape",
    "check_fits",
    "every",
    "logarithmic",
    "parse_bytes",
]
