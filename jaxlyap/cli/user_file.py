"""Taking a function or a system from the user's own Python file."""

import sys
import types
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path
from typing import Any

from ..arguments import nearest
from ..systems import System
from .mistakes import MODULE


def read_object(path: Path, name: str) -> Any:
    """Run a file, and return what it calls `name`. It can import the files beside it."""
    source = path.read_bytes()
    # Python itself refuses UTF-16, which PowerShell writes.
    text = source.decode("utf-16", "replace") if source.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else source
    try:
        code = compile(text, str(path), "exec", dont_inherit=True)
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno or 1}: {type(error).__name__}: {error.msg}.") from None
    except ValueError as error:
        raise ValueError(f"{path} isn't Python source: {error}.") from None
    module = sys.modules[MODULE] = types.ModuleType(MODULE)
    module.__file__ = str(path)
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        exec(code, vars(module))
    except SystemExit:
        raise ValueError(f'{path} exits while it is read. Put its script under if __name__ == "__main__".') from None
    if name not in vars(module):
        own = [key for key, value in vars(module).items() if _is_own(value)]
        fault = f"{path} defines no {name!r}." if name else f"Say which object to take, as in {path}:H."
        raise ValueError(f"{fault} {nearest(name, own)}")
    found = vars(module)[name]
    if not (callable(found) or isinstance(found, System)):
        raise TypeError(f"{name} in {path} is of type {type(found).__name__}, but it must be a function or a system.")
    return found


def _is_own(value: Any) -> bool:
    return isinstance(value, System) or (callable(value) and getattr(value, "__module__", None) == MODULE)
