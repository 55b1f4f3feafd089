"""The job files in examples/ run, shortened and with schemes that compile quickly, from another folder."""

import re
import shutil
from pathlib import Path

import pytest

import jaxlyap as jl
from jaxlyap.cli.jobs.job import read_job

EXAMPLES = Path(__file__).parents[2] / "examples"
#: The ensemble of each job. A section leaves out the forbidden points of its grid.
SHAPES = {"dna.toml": (2, 3), "pendulum.toml": (4,), "sweep.toml": (3, 3)}
SHAPES["section.toml"] = (
    sum(py**2 / 2 + (y / 10) ** 2 / 2 - (y / 10) ** 3 / 3 < 1 / 8 for y in range(-4, 7) for py in (0, 0.15, 0.3)),
)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.toml")))
def test_a_job_runs(command, name):
    job = Path(shutil.copytree(EXAMPLES, "copy"), name)
    text = re.sub(r"(?m)^(t|n|transient|count) = .*", r"\1 = 2", job.read_text(encoding="utf-8"))
    text = text.replace("1:200:200", "1:28:3")
    text = text.replace("[analysis]", f"[analysis]\nintegrator = '{'rk4' if 'lorenz' in text else 'saba2'}'")
    job.write_text(text.replace(f"{job.stem}.csv", f"{job.stem}.nc"), encoding="utf-8")
    sequences = job.with_name("sequences.fasta")
    sequences.write_text(re.sub("([ACGT]{4})[ACGT]+", r"\1", sequences.read_text()))
    assert command(f"run {job}").err == ""
    assert all(path.parent == job.parent and path.exists() for path in read_job(job).output.values())
    result = jl.load(job.with_suffix(".nc"))
    assert result.ok.shape == SHAPES[name] and result.ok.all()


def test_the_lines_in_the_model_file(call):
    text = Path(shutil.copy(EXAMPLES / "pendulum.py", ".")).read_text(encoding="utf-8")
    calls = [call(line.removeprefix("jaxlyap ")) for line in text.splitlines() if line.startswith("jaxlyap ")]
    assert [float(system.energy([0, 1])) for system, _, _ in calls] == pytest.approx([0.5 - 1.3] * 2)
