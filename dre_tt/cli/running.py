"""The commands that run a solution or a record. The docstrings are their help."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..control.trajectory import Trajectory
from ..estimation.records.estimate import estimate as estimate_record
from ..io.export.gains import write_rows, writing
from ..io.records import read_table
from . import commands


def simulate(options: Namespace) -> None:
    """Run the closed loop of a saved solution, write its states, inputs and outputs, and print its cost."""
    _check(options.output, options.file)
    run: Trajectory = commands.simulated(commands.saved_solution(options.file), options)
    _write(options.output, run.times, {"x": run.states, "u": run.inputs, "y": run.outputs})
    print(f"cost {run.cost:.6g}", file=sys.stdout if options.output else sys.stderr)


def estimate(options: Namespace) -> None:
    """Filter and smooth a record, write the states with their standard deviations, and print the log-likelihood."""
    _check(options.output, options.file, options.data)
    contents = commands.contents_of(options)
    problem, table = contents.problem(unbounded=True), read_table(options.data.expanduser())
    if table.shape[1] - 1 not in (problem.p, problem.p + problem.m):
        raise InputError(
            f"{options.data} has {table.shape[1]} columns; give the time, {problem.p} outputs, and then no inputs or "
            f"all {problem.m}."
        )
    noise = {name: commands.matrix_of(getattr(options, name)) for name in ("G", "W", "V", "P0", "Z0", "x0")}
    times, outputs, inputs = table[:, 0], *np.hsplit(table[:, 1:], [problem.p])
    found = estimate_record(problem, outputs, inputs if inputs.size else None, times=times, rtol=options.rtol, **noise)
    columns = {kind: getattr(found, kind) for kind in ("filtered", "smoothed")}
    variances = {f"{kind}_sd": getattr(found, f"{kind}_variance") for kind in columns}
    _write(options.output, times, columns | variances)
    print(f"log-likelihood {found.log_likelihood:.9g}", file=sys.stdout if options.output else sys.stderr)


def _check(output: str | None, *sources: Path) -> None:
    if output is not None:
        if Path(output).suffix.lower() != ".csv":
            raise InputError(f"--output is {output}; end its name with .csv.")
        for source in sources:
            commands.check_output(output, source)


def _write(output: str | None, times: Array, columns: dict[str, Any]) -> None:
    """A name that ends in _sd has variances, whose roots are written."""

    def row(j: int) -> Iterable[Array]:
        return (np.sqrt(part[j].clip(0)) if name.endswith("_sd") else part[j] for name, part in columns.items())

    names = ["t", *(f"{name}_{j + 1}" for name, part in columns.items() for j in range(part.shape[1]))]
    with writing(output) if output else nullcontext(sys.stdout) as file:
        write_rows(file, names, (np.hstack([t, *row(j)]) for j, t in enumerate(times)))
    if output:
        commands.say(f"Wrote {output}.")
