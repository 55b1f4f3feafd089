"""Every key of a job. Each is also a flag of the command, and those of an analysis are its function's keywords.

This is plain data, so that the help needn't wait for JAX. A test holds it to the functions' signatures.
"""

from typing import NamedTuple

from . import values as kinds


class Key(NamedTuple):
    kind: kinds.Kind
    help: str


MODEL = {
    "param": Key(kinds.PARAMETERS, "A parameter, as in rho=30. Repeat it for more."),
    "sweep": Key(kinds.AXES, "One system for each value, as in rho=20:30:11 or rho=20,28. Several are zipped."),
    "sequence": Key(kinds.TEXT, "For pbd: the bases, or a FASTA, GenBank or text file of one or more sequences."),
    "record": Key(kinds.TEXT, "The one sequence to take from that file, by name."),
    "kind": Key(kinds.TEXT, "What a function in a file is: hamiltonian (the default), flow, map or delay."),
    "driven": Key(kinds.SWITCH, "That function takes the time first."),
    "wrap": Key(kinds.INDICES, "The components of its state that are angles."),
    "shape": Key(kinds.INDICES, "The shape of its state, as in 32,3."),
    "complex": Key(kinds.SWITCH, "Its state is complex. Starts give the real parts, and then the imaginary ones."),
    "delays": Key(kinds.ARRAY, "The delays of f(x, past), as in 17 or 1,2.5."),
}

STARTS = {
    "x0": Key(kinds.ARRAY, "The start, as in 0,0.26,0.42,-0.25. By default the model's own."),
    "states": Key(kinds.PATH, "A file of starts, one a row: CSV, TSV, text or .npy."),
    "decimal": Key(kinds.TEXT, "That file's decimal mark, . or , if it could be either."),
    "encoding": Key(kinds.TEXT, "The encoding of that file or of a file of sequences, if it isn't Unicode."),
    "grid": Key(kinds.AXES, "Vary a coordinate of the start, as in y=-0.5:0.7:100. A second makes the vertical axis."),
    "energy": Key(kinds.NUMBER, "Put the starts at this energy."),
    "solve_for": Key(kinds.COORDINATE, "The component that is set to reach it. By default the first momentum."),
    "temperature": Key(kinds.NUMBER, "For pbd: thermal starts at this temperature, in K."),
    "energy_density": Key(kinds.NUMBER, "For chains: random starts with this energy per site."),
    "count": Key(kinds.WHOLE, "How many of those random starts."),
}

#: The keywords of the analyses.
_KEYWORDS = {
    "t": Key(kinds.NUMBER, "The length of the run. By default a few seconds' work for a built-in model, else 1000."),
    "transient": Key(kinds.NUMBER, "A time run first, and not counted. By default 0."),
    "samples": Key(kinds.WHOLE, "How many times to record."),
    "save_every": Key(kinds.NUMBER, "The time between samples."),
    "max_transient": Key(kinds.NUMBER, "Where an automatic transient gives up."),
    "centre_correction": Key(kinds.SWITCH_OR_GROUPS, "Keep the vectors of equal exponents orthonormal."),
    "retroactive": Key(kinds.SWITCH, "Take the forward transient from the past, so that the first sample is at x0."),
    "along_flow": Key(kinds.SWITCH, "Start the first zero exponent's vector along the flow."),
    "vectors": Key(kinds.SWITCH, "Keep the vectors (the default), or only what angles need."),
    "memory": Key(kinds.BYTES, "A bound on the working storage, such as 500MB."),
    "groups": Key(kinds.GROUPS, "Columns with equal exponents, as in 1,2 or [[1,2],[3,4]]."),
    "threshold": Key(kinds.NUMBER, "The value at which an orbit stops."),
    "indicator": Key(kinds.TEXT, "sali, gali, megno, fli, ftle, or exponent for the largest one. By default sali."),
    "backward": Key(kinds.SWITCH, "Follow the orbits into the past."),
    "window": Key(kinds.NUMBER, "The length of a window. By default t/50."),
    "stride": Key(kinds.NUMBER, "The time from one window's start to the next. By default a window."),
    "n": Key(kinds.WHOLE, "How many crossings. By default 1000."),
    "coordinate": Key(kinds.COORDINATE, "The coordinate that is fixed on the section. By default 0."),
    "value": Key(kinds.NUMBER, "Its value there. By default 0."),
    "direction": Key(kinds.WHOLE, "1 where it rises, -1 where it falls, 0 for both. By default 1."),
    "t_max": Key(kinds.NUMBER, "The longest time to run. By default 1000 n."),
    "period": Key(kinds.NUMBER, "In place of a surface, take the state at each multiple of this time."),
    "segments": Key(kinds.WHOLE, "How many pieces of the orbit are shot separately. By default 16, or each iterate."),
    "max_iterations": Key(kinds.WHOLE, "Where Newton's method gives up. By default 100."),
    "along": Key(kinds.SWITCH, "The starts are one guess: states evenly spaced in time along the orbit."),
    "k": Key(kinds.WHOLE, "How many tangent vectors."),
    "dt": Key(kinds.NUMBER, "The time step; negative to run backwards. By default the model's own, else from tol."),
    "integrator": Key(kinds.TEXT, "A scheme's name, such as aba864, gauss8 or dop853."),
    "tol": Key(kinds.NUMBER, "Choose the step for this relative error."),
    "tau": Key(kinds.NUMBER, "The time between orthonormalisations."),
    "t0": Key(kinds.NUMBER, "The time of the start."),
    "key": Key(kinds.WHOLE, "The seed of the random vectors, and of random starts."),
    "basis": Key(kinds.ARRAY, "The starting vectors as the columns of a matrix, as in [[1],[0]]. By default random."),
    "dtype": Key(kinds.TEXT, "float64 or float32."),
    "progress": Key(kinds.SWITCH, "Show a bar. By default one appears in a terminal after 2 s."),
    "distributed": Key(kinds.SWITCH, "Share the orbits among processes. On by itself under srun with several tasks."),
}

OUTPUT = {
    "out": Key(kinds.PATH, "Save the result: NetCDF-4, or a table if the name ends in .csv."),
    "plot": Key(kinds.PATH, "Draw the result: .png, .pdf or .svg."),
    "json": Key(kinds.SWITCH, "Print the result as one JSON object."),
    "checkpoint": Key(kinds.PATH, "A file from which the same command goes on after an interruption."),
}


class Verb(NamedTuple):
    """An analysis of the command. It calls the package's function of the same name."""

    summary: str
    keys: dict[str, Key]


def _verb(summary: str, names: str, **own: Key) -> Verb:
    """A verb with these keywords. `own` describes those by which it means something else than the others do."""
    return Verb(summary, {name: own.get(name, _KEYWORDS[name]) for name in names.split()})


#: The keywords of an analysis that follows an orbit, of one that carries vectors along it too, and of an indicator.
_ORBIT = "dt integrator tol tau t0 key dtype progress distributed"
_TANGENT = "dt integrator tol tau t0 key basis dtype progress distributed"
_INDICATOR = f"threshold transient samples save_every {_TANGENT}"

VERBS = {
    "trajectory": _verb("States along an orbit.", f"t save_every transient {_ORBIT}"),
    "spectrum": _verb("Lyapunov exponents, with error bars.", f"t transient samples k {_TANGENT}"),
    "clvs": _verb(
        "Covariant Lyapunov vectors, and their exponents.",
        f"t transient max_transient save_every centre_correction retroactive along_flow vectors memory k {_TANGENT}",
        transient=Key(kinds.LENGTHS, "One length, forward,backward, or auto. By default auto."),
    ),
    "convergence": _verb(
        "How fast two copies of the vectors meet.",
        f"t groups transient centre_correction samples memory k {_TANGENT}",
        samples=Key(kinds.WHOLE, "How many times to record. By default 200."),
    ),
    "sali": _verb(
        "The smaller alignment index.",
        f"t {_INDICATOR}",
        threshold=Key(kinds.NUMBER, "The value at which an orbit stops. By default 1e-14."),
    ),
    "gali": _verb(
        "The generalised alignment index of order k.",
        f"t k {_INDICATOR}",
        k=Key(kinds.WHOLE, "How many tangent vectors. By default 2."),
    ),
    "megno": _verb("The mean exponential growth factor of nearby orbits.", f"t {_INDICATOR}"),
    "fli": _verb("The fast Lyapunov indicator.", f"t {_INDICATOR}"),
    "ftle": _verb(
        "Finite-time Lyapunov exponents, forwards or backwards.",
        f"t backward transient k {_TANGENT}",
        t=Key(kinds.NUMBER, "The time over which the exponents are taken. By default 10."),
    ),
    "windowed": _verb("The largest exponent over windows of time.", f"t window stride transient {_TANGENT}"),
    "section": _verb("A Poincaré section.", f"n coordinate value direction t_max period transient {_ORBIT}"),
    "periodic-orbit": _verb(
        "Periodic orbits from guesses, with their Floquet multipliers.",
        f"period segments along max_iterations k {_ORBIT}",
        period=Key(kinds.ARRAY, "A guess of the period. It is kept for a map, a forcing, or H with no --energy."),
    ),
    "instantaneous": _verb(
        "Instantaneous exponents and vectors at the starts.",
        "t k dtype",
        t=Key(kinds.NUMBER, "The time, for a driven system. By default 0."),
    ),
    "chaos-map": _verb(
        "An indicator over a grid of starts or parameters.", f"t indicator threshold transient backward k {_TANGENT}"
    ),
}


def tables(verb: str) -> dict[str, dict[str, Key]]:
    """The four tables of a job, with their keys."""
    return {"model": MODEL, "starts": STARTS, "analysis": VERBS[verb].keys, "output": OUTPUT}
