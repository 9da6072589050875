"""What each command does. The docstrings are the commands' help."""

import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import models, plots
from ..base.atomic import note_reading, replacing, require_writable
from ..base.errors import InputError
from ..control.tracking.controller import track
from ..control.trajectory import Trajectory
from ..driver.newton import NewtonKleinman
from ..driver.solve import Method, solve_nested
from ..driver.solve import solve as solve_problem
from ..io import saved
from ..io.export.gains import export_gains, write_csv
from ..io.formats.containers import matrix_in
from ..io.formats.entry import Entry
from ..io.formats.tables import Table
from ..io.names import OVERRIDES
from ..io.reader import Contents
from ..io.records.roles import read_series
from ..output_feedback.simulation import simulate
from ..problem.problem import Problem
from ..projection.method import Projection
from ..solution.archive import is_solution
from ..solution.solution import Solution
from ..spacetime.amen.external import TtpyAmen
from ..sparse.automatic import Automatic
from ..sparse.cholesky import Cholmod
from ..sparse.direct import SuperLU
from ..sparse.multigrid import Multigrid

METHODS: dict[str, Callable[..., Method]] = {
    "projection": Projection,
    "projection-euler": partial(Projection, scheme="euler"),
    "hold": partial(Projection, scheme="hold"),
    "newton": NewtonKleinman,
    "newton-exact": partial(NewtonKleinman, scheme="exact"),
    "newton-ttpy": partial(NewtonKleinman, TtpyAmen()),
}
SOLVERS = {"auto": Automatic, "superlu": SuperLU, "cholmod": Cholmod, "multigrid": Multigrid}
SAMPLES = Path(__file__).parents[1] / "samples"
FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "eps")


def say(message: str) -> None:
    """Print a message to standard error."""
    print(message, file=sys.stderr)


def solve(options: Namespace) -> None:
    """Solve the problem in a file, and save the solution."""
    check_output(options.output, options.file)
    if Path(options.output).suffix.lower() in (".mat", ".csv"):
        raise InputError(
            f"--output is {options.output}, but a solution is an .npz file; 'dre-tt gain' exports from that."
        )
    contents, method = contents_of(options), METHODS[options.method](solver=SOLVERS[options.solver]())
    contents = contents.on_the_state() if options.state_weights else contents
    problem = contents.problem()
    say(f"Read {options.file}:\n{contents}")
    check_output(options.output)
    solution = solve_problem(problem, method, steps=options.steps, rtol=options.rtol)
    solution.save(options.output)
    say(f"Wrote {options.output}: {solution!r}, in {solution.report.seconds:.2f} s.")


def info(options: Namespace) -> None:
    """Describe a problem as it would be read, or a saved solution and how it was found."""
    if is_solution(options.file):
        _describe(getattr(found := saved.load(options.file), "dual", found))
    else:
        print(contents := contents_of(options))
        _sizes(problem := contents.problem(unbounded=True))
        print(problem.structure, end="\n" * bool(problem.structure))


def samples(options: Namespace) -> None:
    """Copy the sample problems to a new folder."""
    if os.path.lexists(options.output):
        raise InputError(f"--output is {options.output}, which exists; choose a new name.")
    shutil.copytree(SAMPLES, options.output)
    say(f"Wrote {', '.join(sorted(os.listdir(SAMPLES)))} to {options.output}.")


def gain(options: Namespace) -> None:
    """Print or export the gain: at some times, at all, or as a C header."""
    times = _typed(options.time)
    times = times[0] if isinstance(times, list) and len(times) == 1 else times
    if options.output is None:
        write_csv(saved.load(options.file), sys.stdout, times, options.rtol)
    else:
        check_output(options.output, options.file)
        export_gains(saved.load(options.file), options.output, times, rtol=options.rtol)
        say(f"Wrote {options.output}.")


def plot(options: Namespace) -> None:
    """Draw the gains, the singular values and the convergence of a saved solution, or entries of K, or a simulation."""
    solution = saved_solution(options.file)
    output = options.output or str(options.file.with_suffix(".png"))
    _check_figure(output, options.file)
    entries = np.atleast_2d(_typed(options.entries)) if options.entries else np.zeros((0, 2))
    if entries.dtype != float or entries.shape[1] != 2 or (entries % 1).any():
        raise InputError(f"--entries is {options.entries!r}; write pairs of an input and a state, like '1,1;1,2'.")
    panels: list[Callable[..., Any]] = [partial(plots.gains, entries=(entries.astype(int) - 1).tolist())]
    if options.x0 is not None:
        run = simulated(solution, options)
        panels += [lambda _, ax, what=what: plots.trajectory(run, ax, what=what) for what in ("outputs", "inputs")]
    elif not len(entries):
        panels += [plots.singular_values] * (not solution.history.gain_alone)
        panels += [plots.newton_history] * (len(solution.report.steps) > 1)
    _draw(solution, panels, output)


def simulated(solution: Solution, options: Namespace) -> Trajectory:
    """The run of a solution that the command's options ask for: from --x0, and towards --target if that is given."""
    x0, controller = matrix_of(options.x0), solution
    if options.target is not None:
        controller = track(solution, output=_target(options.target, solution))  # type: ignore[assignment]
    x0 = np.full(solution.problem.n, np.ravel(x0)[0]) if np.size(x0) == 1 else x0
    return simulate(controller, x0, t_final=options.t_final, steps=options.steps)


def _target(option: str, solution: Solution) -> Any:
    """A record of the desired outputs, or else plain numbers: one row, or one for each time of the grid."""
    is_file = isinstance(_typed(option), str) and not solution.problem.steady
    if is_file and (series := read_series(Path(option).expanduser(), solution.problem.p, solution.times)):
        say(f"Read {option}: {series.description}")
        return series.outputs
    return matrix_of(option)


def matrix_of(option: str | None) -> Any:
    """The numbers in an option, or in the file that it names."""
    if not isinstance(value := _typed(option), str):
        return value
    found = matrix_in(Entry(Path(value).expanduser()))
    return found.values if isinstance(found, Table) else found


def demo(options: Namespace) -> None:
    """Run the first experiment of Breiten, Dolgov and Stoll: the heat equation, nested from n = 289 to 1089."""
    _check_figure(options.output)
    points, steps = ([5, 9], 50) if options.quick else ([17, 33], 1000)
    solution = solve_nested(*models.hierarchy(models.heat, points), steps=steps, rtol=1e-5)
    _describe(solution)
    _draw(solution, [plots.newton_history, plots.ranks], options.output)


def saved_solution(path: Path) -> Solution:
    """The solution in a file, which the command then cannot write over. An estimator is refused."""
    note_reading(path)
    if not isinstance(solution := saved.load(path), Solution):
        raise InputError(f"{path} holds an estimator, not a feedback; read it in Python, with dre_tt.load.")
    return solution


def contents_of(options: Namespace, also: Sequence[str] = ()) -> Contents:
    """The contents of the command's model file, with the values of its options in the place of the file's."""
    given = {name: value for name, value in vars(options).items() if name in OVERRIDES and value is not None}
    return Contents.at(options.file.expanduser(), {name: _typed(value) for name, value in given.items()}, also)


def _sizes(problem: Problem) -> None:
    """Print the numbers of states, inputs and outputs."""
    print(f"states {problem.n}, inputs {problem.m}, outputs {problem.p}")


def _describe(solution: Solution) -> None:
    """Print the sizes, the horizon and the report of a solution, and its ranks where they are cheap to find."""
    problem, full = solution.problem, 8 * len(solution.times) * solution.problem.n**2
    _sizes(problem)
    print("infinite horizon" if problem.steady else f"horizon {problem.t_final:g}, in {len(solution.times) - 1} steps")
    print(solution.report)
    if solution.history.large:  # its tensor would take long to build
        return
    print(f"ranks: {solution.ranks.time} in time, {solution.ranks.space} in space")
    print(f"storage: {solution.nbytes / 1e6:,.2f} MB, against {full / 1e6:,.2f} MB for the full tensor")


def _draw(solution: Solution, panels: Sequence[Callable[..., Any]], output: str) -> None:
    """Write one figure with a panel for each of these functions of `plots`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5 * len(panels), 3.6), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(solution, ax)
    with replacing(output) as file:
        figure.savefig(file, format=Path(output).suffix[1:].lower(), dpi=110)
    say(f"Wrote {output}.")


def _check_figure(output: str, source: Path | None = None) -> None:
    """Raise an InputError unless the output has the suffix of a figure, and can be written."""
    if Path(output).suffix[1:].lower() not in FIGURE_FORMATS:
        raise InputError(f"--output is {output}; end its name with .{', .'.join(FIGURE_FORMATS)}.")
    check_output(output, source)


def check_output(output: str | None, source: Path | None = None) -> None:
    """Refuse early what cannot be written. Writing itself refuses any file that the command has read by then."""
    if output is None:
        return
    require_writable(output)
    if source and source.exists() and os.path.exists(output) and source.samefile(output):
        raise InputError(f"--output is {output}, the input file itself; choose another name.")


def _typed(value: Any) -> Any:
    """The numbers in an option. Other text stays, as the name of a file or variable."""
    try:
        rows = [[float(cell) for cell in row.replace(",", " ").split()] for row in value.strip("[] ").split(";")]
    except (AttributeError, ValueError):
        return value
    if len({*map(len, rows)}) > 1 or not rows[0]:
        raise InputError(f"The matrix {value!r} has empty or unequal rows; write one like '2,1;1,2'.")
    return rows[0] if len(rows) == 1 else rows
