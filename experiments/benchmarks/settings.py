"""Every tool's setting in every case: the fastest found that keeps to the problem's error.

A tool can't do a case that it doesn't list. A shorter run keeps the setting that the case's full length needs.
The error-against-cost figure shows the neighbouring settings.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Setting:
    method: str
    step: float  # dt, or the tolerance of an adaptive method
    t: float | None = None  # a shorter run than the case's, for a slow tool
    lanes: int = 1  # heyoka's batch size: over orbits in an ensemble, else over the tangent vectors

    def __str__(self) -> str:
        return f"{self.method} {self.step:.3g}" + (f", {self.lanes} lanes" if self.lanes > 1 else "")


SETTINGS: dict[str, dict[str, Setting]] = {
    "jaxlyap": {
        **dict.fromkeys(["A", "B", "C", "A10", "B10"], Setting("srkn14a", 1 / 3)),
        **dict.fromkeys(["D1", "D2"], Setting("srkn11b", 0.1 / 4)),
        **dict.fromkeys(["L1", "L256"], Setting("dop853", 0.5 / 7)),
        "L96": Setting("dop853", 0.5 / 7),
        **dict.fromkeys(["E1", "E64", "G1", "G64", "H1", "O64", "R64"], Setting("tol", 1e-9)),
        **dict.fromkeys(["P1", "P256"], Setting("aba864", 0.025)),
    },
    "plain": {
        "P1": Setting("aba864", 0.025, t=1e3),
        "P256": Setting("aba864", 0.025, t=10),
    },
    "heyoka": {
        **dict.fromkeys(["A", "A10"], Setting("taylor", 1e-10)),
        **dict.fromkeys(["B", "B10"], Setting("taylor", 1e-10, t=2e3, lanes=8)),
        "C": Setting("lyapynov", 1e-10),
        "D1": Setting("taylor", 1e-7),
        "D2": Setting("compact", 1e-6, t=50, lanes=8),
        "L1": Setting("taylor", 1e-4),
        "L256": Setting("taylor", 1e-4, t=300, lanes=8),
        "L96": Setting("taylor", 1e-4, t=500, lanes=8),
        "E1": Setting("taylor", 1e-11),
        "E64": Setting("taylor", 1e-10, lanes=8),
        "G1": Setting("taylor", 1e-9, lanes=2),
        "G64": Setting("taylor", 1e-9, lanes=8),
        "H1": Setting("taylor", 1e-9),
        "O64": Setting("taylor", 1e-8, lanes=8),
        "R64": Setting("taylor", 1e-10, lanes=8),
    },
    "lyapax": {
        **dict.fromkeys(["A", "A10"], Setting("rk6", 1 / 56, t=1e4)),
        **dict.fromkeys(["B", "B10"], Setting("rk6", 1 / 56, t=200)),
        "D1": Setting("rk6", 0.1 / 10),
        "D2": Setting("rk6", 0.1 / 10, t=30),
        "L1": Setting("rk6", 0.5 / 13, t=1e4),
        "L256": Setting("rk6", 0.5 / 13, t=100),
        "L96": Setting("rk6", 0.5 / 13, t=100),
    },
    # Two peers with the numerical method itself supplied from here. They are shown, but the targets aren't set on them.
    "heyoka+ginelli": {"C": Setting("taylor", 1e-10)},
    "lyapax+splitting": {
        **dict.fromkeys(["A", "A10"], Setting("srkn14a", 1 / 3, t=5e4)),
        **dict.fromkeys(["B", "B10"], Setting("srkn14a", 1 / 3, t=1e3)),
        "D1": Setting("srkn11b", 0.1 / 4),
        "D2": Setting("srkn11b", 0.1 / 4, t=50),
    },
    "pynamicalsys": {
        **dict.fromkeys(["A", "C", "A10"], Setting("svy4", 1 / 140, t=1e3)),
        **dict.fromkeys(["B", "B10"], Setting("svy4", 1 / 140, t=10)),
        "D1": Setting("svy4", 0.1 / 38, t=50),
        "D2": Setting("svy4", 0.1 / 38, t=10),
        "L1": Setting("rk45", 1e-6, t=1e3),
        "L256": Setting("rk45", 1e-6, t=10),
        "L96": Setting("rk45", 1e-6, t=50),
    },
}

CURVES = ("A", "D1")


def neighbours(setting: Setting, tau: float) -> list[Setting]:
    """A coarser and a finer setting, for the figure. Fixed steps still divide tau."""
    if setting.method in ("taylor", "compact"):
        return [replace(setting, step=setting.step * factor) for factor in (1e2, 1e-2)]
    steps = round(tau / setting.step)
    return [replace(setting, step=tau / n) for n in (-(-steps // 2), steps * 2)]
