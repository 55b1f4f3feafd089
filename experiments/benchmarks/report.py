"""The measurements as Markdown tables and as a figure."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from .cases import CASES, Case
from .measure import Measurement
from .settings import SETTINGS, Setting

_PEERS = ("heyoka", "heyoka+ginelli", "lyapax", "pynamicalsys")


@dataclass(frozen=True)
class Row:
    """A measurement, or in `note` the reason that there is none."""

    case: str
    tool: str
    setting: Setting
    result: Measurement | None
    note: str = ""


@dataclass(frozen=True)
class CheckRow:
    name: str
    title: str
    limit: float
    value: float | None
    note: str


def faults(case: Case, result: Measurement) -> list[str]:
    """What is wrong with a run's answer. Every comparison is written so that a NaN fails it."""
    problem, found = case.problem, []
    if not result.error <= problem.slack * problem.error:
        found.append("error too large")
    if result.largest is not None and problem.largest is not None:
        settled = result.t * problem.largest >= 100  # a shorter run's exponent is still far from its limit
        if not abs(result.largest / problem.largest - 1) <= (0.5 if settled else 10):
            found.append("wrong largest exponent")
    if result.total is not None and not abs(result.total - problem.total) <= 1e-3 * max(1, abs(problem.total)):
        found.append("wrong sum of exponents")
    if result.covariance_error is not None and not result.covariance_error <= 1e-6:
        found.append("vectors not covariant")
    return found


def table(head: list[str], lines: Iterable[list[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [head, ["---"] * len(head), *lines])


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def comparison(name: str, rows: list[Row]) -> list[str]:
    """One case's last four cells: the ratio to the fastest peer, the target, the verdict, and the assisted ratio."""
    case, results = CASES[name], {row.tool: row.result for row in rows if row.result}
    ours = results.pop("jaxlyap", None)
    peers = {tool: result.cost for tool, result in results.items() if "+" not in tool}
    assisted = [result.cost for tool, result in results.items() if "+" in tool]
    if ours is None or not peers:
        return ["", number(case.target), "not measured", ""]
    fastest = min(peers, key=peers.__getitem__)
    ratio, problems = peers[fastest] / ours.cost, faults(case, ours)
    if case.target is not None and ratio < case.target:
        problems.append("too slow")
    if case.compile_limit is not None and ours.compile_seconds >= case.compile_limit:
        problems.append(f"compiling over {case.compile_limit:g} s")
    verdict = "no: " + ", ".join(problems) if problems else "yes" if case.target else ""
    if absent := [row.tool for row in rows if not row.result and "+" not in row.tool]:
        verdict += f" (without {', '.join(absent)})"
    against_assisted = number(min(assisted) / ours.cost) if assisted else ""
    return [f"{number(ratio)} ({fastest})", number(case.target), verdict.strip(), against_assisted]


def summary(rows: list[Row]) -> str:
    tools = [tool for tool in SETTINGS if any(row.tool == tool for row in rows)]
    lines = []
    for name in dict.fromkeys(row.case for row in rows):
        own = [row for row in rows if row.case == name]
        costs = {row.tool: number(row.result.cost) if row.result else row.note.partition(":")[0] for row in own}
        lines.append([f"{name}: {CASES[name].title}", *(costs.get(tool, "") for tool in tools), *comparison(name, own)])
    return table(["case", *tools, "times faster", "target", "met", "times faster than a + column"], lines)


def lead(rows: list[Row]) -> str:
    """The range and the geometric mean of jaxlyap's lead over the fastest peer. heyoka may have a CLV pass."""
    ours = {row.case: row.result.cost for row in rows if row.tool == "jaxlyap" and row.result}
    peers = [(row.case, row.result.cost) for row in rows if row.result and row.tool in _PEERS and row.case in ours]
    ratios = [min(cost for case, cost in peers if case == name) / ours[name] for name in dict(peers)]
    if not ratios:
        return ""
    low, high, mean = map(number, (min(ratios), max(ratios), geometric_mean(ratios)))
    return f"Lead over the best peer in {len(ratios)} cases: {low} to {high} times, and {mean} in the geometric mean."


def details(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        if (result := row.result) is None:
            return [*[""] * 6, row.note]
        figures = [f"{result.t:g}", number(result.cost), f"{result.error:.1e}", number(result.largest)]
        resources = [f"{result.compile_seconds:.1f}", f"{result.megabytes:.0f}"]
        return [*figures, *resources, ", ".join(faults(CASES[row.case], result))]

    head = ["case", "tool", "setting", "t", "time", "error", "largest exponent", "compiling, s", "peak MB", "faults"]
    return table(head, ([row.case, row.tool, str(row.setting), *cells(row)] for row in rows))


def checks(rows: list[CheckRow]) -> str:
    def verdict(row: CheckRow) -> str:
        if row.value is None:
            return "not measured"
        return "yes" if row.value <= row.limit else "no"

    lines = ([f"{r.name}: {r.title}", number(r.value), number(r.limit), verdict(r), r.note] for r in rows)
    return table(["check", "value", "at most", "met", "from"], lines)


def markdown(machine: dict[str, str], rows: list[Row], check_rows: list[CheckRow]) -> str:
    parts = [", ".join(f"{name} {value}" for name, value in machine.items())]
    if rows:
        legend = (
            "Times are microseconds per time unit per orbit, without compiling. The error is the relative error of the"
            " energy or, for Lorenz, of the state after one time unit. A + column is a peer given the splitting scheme"
            " or the CLV algorithm that it lacks."
        )
        parts += [legend, summary(rows), lead(rows), details(rows)]
    if check_rows:
        parts.append(checks(check_rows))
    return "\n\n".join(parts) + "\n"


def draw(rows: list[Row], path: Path) -> None:
    """Error against cost: a panel for each case, and a line through each tool's settings."""
    names = list(dict.fromkeys(row.case for row in rows))
    figure = Figure(figsize=(5.5 * len(names), 4.4), layout="constrained")
    for name, ax in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        for i, (tool, marker) in enumerate(zip(SETTINGS, cycle("oxs^PvD"))):
            own = sorted((row for row in rows if (row.case, row.tool) == (name, tool)), key=lambda r: r.setting.step)
            if points := [(row.result.cost, row.result.error) for row in own if row.result]:
                ax.loglog(*zip(*points, strict=True), marker=marker, color=f"C{i}", label=tool)
        ax.axhline(CASES[name].problem.error, color="0.5", linestyle=":", label="error asked for")
        ax.set(title=f"{name}: {CASES[name].title}", xlabel="µs per time unit", ylabel="largest relative energy error")
        ax.grid(alpha=0.25)
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=150)
