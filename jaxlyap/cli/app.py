"""The verbs of the command. Each imports what it needs, so that the help loads neither JAX nor NumPy."""

import inspect
from json import dumps
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Group, Parameter

from .. import __version__
from .jobs.keys import VERBS
from .jobs.values import parse
from .mistakes import check_start
from .verbs import make_verb

_HELP = """Lyapunov spectra, covariant Lyapunov vectors and chaos indicators.

Try: jaxlyap clvs henon-heiles --plot clvs.png"""
Switch = Annotated[bool, Parameter(negative=(), show_default=False)]


def dispatch(arguments: list[str]) -> int:
    """Parse the arguments and call their verb."""
    app = App(name="jaxlyap", help=_HELP, version=f"jaxlyap {__version__}", help_format="plaintext")
    analyses, others = Group("Analyses", sort_key=0), Group("Models and files", sort_key=1)
    app["--help"].group = app["--version"].group = Group("Options", sort_key=2)
    for place, verb in enumerate(VERBS):
        # Only the verb that is called needs its flags.
        function = make_verb(verb) if verb in arguments else lambda: None
        app.command(function, name=verb, help=VERBS[verb].summary, group=analyses, sort_key=place)
    functions: tuple[Any, ...] = (models, run, show, plot, check)
    for place, function in enumerate(functions):
        app.command(function, group=others, sort_key=place)
    check_start(arguments, list(app))
    command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
    return command(*bound.args, **bound.kwargs) or 0


def models() -> None:
    """List the built-in models, with their coordinates and parameters."""
    from ..arguments import listed
    from ..models import MODELS

    for name, model in MODELS.items():
        system = model()
        state = listed(system.coordinates or ())
        title = (model.__doc__ or "").splitlines()[0].partition("). ")[0].removesuffix(").")  # up to its citation
        parameters = [_with_default(p.name, p.default) for p in inspect.signature(model).parameters.values()]
        print(f"{name:22}{title}).")
        print(f"{'':22}{system.kind.__name__} of ({state}); dt={system.dt:g}, tau={system.tau:g}")
        print(f"{'':22}parameters: {' '.join(parameters)}\n")


def _with_default(name: str, value: Any) -> str:
    """A parameter as --param would set it to this value. Long text, such as a sequence, is left out."""
    import numpy as np

    if value is None or (isinstance(value, str) and len(value) > 12):
        return name
    if isinstance(value, str | bool):
        return f"{name}={str(value).lower()}"
    return f"{name}=" + ",".join(f"{x:.6g}" for x in np.atleast_1d(value))


def check(*, json: Switch = False) -> int:
    """Run known answers on every device, and time them. Paste the output into a bug report.

    Args:
        json: print one JSON object.
    """
    from .check import as_lines, report
    from .environment import keep_compilations

    keep_compilations()
    found = report()
    print(dumps(found) if json else "\n".join(as_lines(found)))
    return int(not found["ok"])


def run(job: Path, /) -> int:
    """Run a job file.

    Args:
        job: a TOML file with the tables [model], [starts], [analysis] and [output], whose keys are the flags' names.
    """
    from .execute import execute
    from .jobs.job import read_job

    return execute(read_job(job), job)


def show(file: Path, /, *, json: Switch = False) -> None:
    """Print a saved result, or how far a checkpoint's run has come.

    Args:
        file: a result that --out saved, or a checkpoint.
        json: print it as one JSON object.
    """
    from ..io import load
    from . import output

    output.show(load(file), json)


def plot(
    file: Path,
    /,
    *,
    out: Annotated[Path | None, Parameter(alias="--plot")] = None,
    member: str | None = None,
    coordinates: str | None = None,
) -> None:
    """Draw a saved result.

    Args:
        file: a result that --out saved.
        out: the figure. By default the result's name, ending in .png.
        member: the index of the one orbit to draw, as in 3, or 3,0 for an ensemble of two axes.
        coordinates: the plane in which to draw states, as in y,py.
    """
    from ..io import load
    from . import output

    result = load(file)
    out = (out or file.with_suffix(".png")).expanduser()
    output.check_figure(out)
    if out.resolve() == file.resolve():
        raise ValueError(f"The figure would replace the result, {file}. Give --out another name.")
    given = {"member": member, "coordinates": coordinates}
    output.save_figure(result, out, **{name: parse(text) for name, text in given.items() if text is not None})
    print(out)
