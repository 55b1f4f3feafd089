"""Reading and writing files."""

from ..engine.storage.files import check_writable
from .inputs.read_sequences import read_sequences
from .inputs.read_states import read_states
from .results.layout import named, to_xarray
from .results.load import load
from .results.save import save
from .results.snapshot import Snapshot

__all__ = ["Snapshot", "check_writable", "load", "named", "read_sequences", "read_states", "save", "to_xarray"]
