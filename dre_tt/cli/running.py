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
from ..io.records.roles import read_record
from . import commands


def simulate(options: Namespace) -> None:
    """Run the closed loop of a saved solution, write its states, inputs and outputs, and print its cost."""
    _check(options.output)
    run: Trajectory = commands.simulated(commands.saved_solution(options.file), options)
    _write(options.output, run.times, {"x": run.states, "u": run.inputs, "y": run.outputs})
    print(f"cost {run.cost:.6g}", file=sys.stdout if options.output else sys.stderr)


def estimate(options: Namespace) -> None:
    """Filter and smooth a record, write the states with their standard deviations, and print the log-likelihood."""
    _check(options.output)
    names = ("G", "W", "V", "P0", "Z0")
    given = {name: commands.matrix_of(value) for name in names if (value := getattr(options, name)) is not None}
    contents = commands.contents_of(options, also=names).without_weights()
    problem, noise = contents.problem(unbounded=True), contents.extras | given
    record = read_record(options.data.expanduser(), problem.p, problem.m, options.time, options.outputs, options.inputs)
    commands.say(f"Read {options.data}: {record.description}")
    if from_file := [name for name in contents.extras if name not in given]:
        commands.say(f"Took {', '.join(from_file)} from {options.file}.")
    commands.check_output(options.output)
    times, x0 = record.times, commands.matrix_of(options.x0)
    found = estimate_record(problem, record.outputs, record.inputs, times=times, x0=x0, rtol=options.rtol, **noise)
    columns = {kind: getattr(found, kind) for kind in ("filtered", "smoothed")}
    variances = {f"{kind}_sd": getattr(found, f"{kind}_variance") for kind in columns}
    _write(options.output, times, columns | variances)
    print(f"log-likelihood {found.log_likelihood:.9g}", file=sys.stdout if options.output else sys.stderr)


def _check(output: str | None) -> None:
    """Raise an InputError unless the output, if one is given, is a CSV file that can be written."""
    if output is not None and Path(output).suffix.lower() != ".csv":
        raise InputError(f"--output is {output}; end its name with .csv.")
    commands.check_output(output)


def _write(output: str | None, times: Array, columns: dict[str, Any]) -> None:
    """A name that ends in _sd has variances, whose square roots are written."""

    def row(j: int) -> Iterable[Array]:
        return (np.sqrt(part[j].clip(0)) if name.endswith("_sd") else part[j] for name, part in columns.items())

    names = ["t", *(f"{name}_{j + 1}" for name, part in columns.items() for j in range(part.shape[1]))]
    with writing(output) if output else nullcontext(sys.stdout) as file:
        write_rows(file, names, (np.hstack([t, *row(j)]) for j, t in enumerate(times)))
    if output:
        commands.say(f"Wrote {output}.")
