"""Measures dre_tt and its peers in one run: time, peak memory, stored size and gain error."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks import report
from benchmarks.cases import Case, suites

SCRIPTS = Path(__file__).resolve().parent
TTPY_PYTHON = SCRIPTS.parent / ".venv-ttpy" / "bin" / "python"


def measured(case: Case, mess: Path | None, cache: str) -> dict[str, Any]:
    if case.solver.startswith("mess") and not mess:
        return {"skipped": "no --mess folder"}
    python = TTPY_PYTHON if case.solver == "newton-ttpy" and TTPY_PYTHON.exists() else sys.executable
    arguments = ["-m", "benchmarks.measure", json.dumps(asdict(case)), str(mess and mess.resolve()), cache]
    run = subprocess.run([str(python), *arguments], cwd=SCRIPTS, capture_output=True, text=True)
    if run.returncode:
        return {"skipped": (run.stderr.strip().splitlines() or [f"exit status {run.returncode}"])[-1][:120]}
    return json.loads(run.stdout.splitlines()[-1])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="all cases: about half an hour, and up to 8 GB")
    parser.add_argument("--only", nargs="+", choices=list(suites(True)), help="run these suites only")
    parser.add_argument("--mess", type=Path, help="the folder of your copy of M-M.E.S.S. 3.0; needs Octave")
    parser.add_argument("--files", nargs="+", type=Path, default=[], help="problems of your own, with t_final in them")
    parser.add_argument("--peer", choices=["chandrasekhar", "flow-steps"], help="to run on those files too")
    parser.add_argument("--unchecked", action="store_true", help="skip their references, which take far longer")
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder (default: results)")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)

    solvers = ["projection", *filter(None, [options.peer])]
    chosen = {suite: cases for suite, cases in suites(options.full).items() if suite in (options.only or [suite])}
    chosen["files"] = [
        Case(solver, str(path.resolve()), 0, checked=not options.unchecked)
        for path in options.files
        for solver in solvers
    ]
    jobs, rows = [(suite, case) for suite, cases in chosen.items() for case in cases], []
    with tempfile.TemporaryDirectory() as cache:
        for number, (suite, case) in enumerate(jobs, 1):
            print(f"[{number}/{len(jobs)}] {suite}: {case.solver} on {case.model}({case.points})", file=sys.stderr)
            rows.append({"suite": suite} | asdict(case) | measured(case, options.mess, cache))
            report.write(rows, options.output)
    print(report.table(rows))


if __name__ == "__main__":
    main()
