"""Compare the largest exponent's error bars with an ensemble's scatter: `python -m experiments.calibration`."""

import numpy as np

import jaxlyap as jl

ORBITS = 256


def row(title: str, system: jl.System, x0: np.ndarray, t: float, **options: object) -> str:
    """One line of the table in docs/errors.md."""
    result = jl.spectrum(system, x0, t, k=1, samples=0, **options)
    exponents, bars = np.asarray(result.exponents)[:, 0], np.asarray(result.stderr)[:, 0]
    covered = np.mean(np.abs(exponents - exponents.mean()) < 2 * bars)
    scatter = exponents.std(ddof=1)
    ratios = f"{np.sqrt(np.mean(bars**2)) / scatter:.2f} | {np.median(bars) / scatter:.2f}"
    return f"| {title} | {t:g} | {exponents.mean():.4f} | {scatter:.4f} | {ratios} | {covered:.0%} |"


def main() -> None:
    noise = np.random.default_rng(0).normal(size=(ORBITS, 4))
    lorenz, galaxy = jl.models.Lorenz63(), jl.models.HenonHeiles()
    print("| system | t | mean | scatter | rms bar / scatter | median bar / scatter | within two bars |")
    print("|---" * 7 + "|")
    print(row("Hénon map", jl.models.HenonMap(), 1e-3 * noise[:, :2], 1e4, transient=200))
    print(row("Lorenz 63", lorenz, lorenz.initial_state() + noise[:, :3], 1e3, transient=100))
    for pair, t, dt in (("AT", 1e3, 0.025), ("GC", 4e3, 0.0125)):
        chain = jl.models.PBD(pair[0] * 40)
        starts = chain.initial_state(count=ORBITS // 4)
        print(row(f"DNA, 40 {pair} sites", chain, starts, t, transient=100, dt=dt, integrator="srkn11b"))
    starts = jl.at_energy(galaxy, galaxy.initial_state() + 1e-6 * noise, 1 / 8, "px")
    for t in (1e3, 1e4, 1e5, 1e6):
        print(row("Hénon-Heiles", galaxy, starts, t, transient=1e3, dt=0.5, integrator="srkn14a"))


if __name__ == "__main__":
    main()
