"""Judge default calls of `spectrum` on systems from the literature. The exit status is 1 if any fails."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

from . import report
from .judge import judge
from .systems import KINDS


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.catalogue", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"systems, or any of {', '.join(KINDS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("results/catalogue"), help="default: %(default)s")
    arguments = parser.parse_args(argv)
    cases = [(kind, case) for kind, members in KINDS.items() for case in members]
    known = [*KINDS, *(case.name for _, case in cases)]
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"no system or kind is named {', '.join(unknown)}. Choose from {', '.join(known)}.")
    chosen = [(kind, case) for kind, case in cases if {kind, case.name} & set(arguments.names or KINDS)]

    arguments.out.mkdir(parents=True, exist_ok=True)
    failed, records = [], {}
    with (arguments.out / "catalogue.md").open("w", encoding="utf-8") as table:

        def say(line: str) -> None:
            for file in (sys.stdout, table):
                print(line, file=file, flush=True)

        say(report.header())
        for kind, case in chosen:
            verdict = judge(case)
            say(report.row(case.name, kind, verdict))
            failed += [] if verdict.passed else [case.name]
            records[case.name] = {"kind": kind, "source": case.source, "passed": verdict.passed} | asdict(verdict)
            (arguments.out / "catalogue.json").write_text(json.dumps(records, indent=1, default=str), encoding="utf-8")
        say(f"\n{len(chosen) - len(failed)} of {len(chosen)} pass." + f" Failed: {' '.join(failed)}" * bool(failed))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
