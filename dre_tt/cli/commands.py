"""What each command does. The docstrings are the commands' help."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import models, plots
from ..base.atomic import replacing, require_writable
from ..base.errors import InputError
from ..driver import Method, solve_nested
from ..driver import solve as solve_problem
from ..io.export import export_gains, write_csv
from ..io.reader import read_problem
from ..io.sources import read_matrix
from ..newton.method import NewtonKleinman
from ..newton.ttpy_amen import TtpyAmen
from ..projection.method import Projection
from ..solution.solution import Solution, load

METHODS: dict[str, Callable[[], Method]] = {
    "projection": Projection,
    "projection-euler": lambda: Projection(scheme="euler"),
    "newton": NewtonKleinman,
    "newton-exact": lambda: NewtonKleinman(scheme="exact"),
    "newton-ttpy": lambda: NewtonKleinman(TtpyAmen()),
}
FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "eps")


def say(message: str) -> None:
    print(message, file=sys.stderr)


def solve(options: Namespace) -> None:
    """Solve the problem in a file, and save the solution."""
    _check_output(options.output, options.file)
    if Path(options.output).suffix.lower() in (".mat", ".csv"):
        raise InputError(
            f"--output is {options.output}, but a solution is an .npz file; 'dre-tt gain' exports from that."
        )
    given = vars(options)
    overrides = {name: _weight(name, given[name]) for name in ("Q", "R", "N", "Qf") if given[name] is not None}
    if options.t_final is not None:
        overrides["t_final"] = options.t_final
    problem = read_problem(options.file, **overrides)
    solution = solve_problem(problem, METHODS[options.method](), steps=options.steps, rtol=options.rtol)
    solution.save(options.output)
    say(f"Wrote {options.output}: {solution}, in {solution.report.seconds:.2f} s.")


def info(options: Namespace) -> None:
    """Describe a saved solution, and how it was found."""
    _describe(load(options.file))


def gain(options: Namespace) -> None:
    """Print or export K(t), at one time or at all."""
    if options.output is None:
        write_csv(load(options.file), sys.stdout, options.time)
    else:
        _check_output(options.output, options.file)
        export_gains(load(options.file), options.output, options.time)
        say(f"Wrote {options.output}.")


def plot(options: Namespace) -> None:
    """Draw the gains, the singular values and the convergence of a saved solution."""
    solution = load(options.file)
    output = options.output or str(options.file.with_suffix(".png"))
    _check_figure(output, options.file)
    history = [plots.newton_history] if len(solution.report.steps) > 1 else []
    _draw(solution, [plots.gains, plots.singular_values, *history], output)


def demo(options: Namespace) -> None:
    """Run the first experiment of Breiten, Dolgov and Stoll: the heat equation, nested from n = 289 to 1089."""
    _check_figure(options.output)
    points, steps = ([5, 9], 50) if options.quick else ([17, 33], 1000)
    solution = solve_nested(*models.hierarchy(models.heat, points), steps=steps, rtol=1e-5)
    _describe(solution)
    _draw(solution, [plots.newton_history, plots.ranks], options.output)


def _describe(solution: Solution) -> None:
    problem, full = solution.problem, 8 * len(solution.times) * solution.problem.n**2
    print(f"states {problem.n}, inputs {problem.m}, outputs {problem.p}")
    print(f"horizon {problem.t_final:g}, in {len(solution.times) - 1} steps")
    print(solution.report)
    print(f"ranks: {solution.ranks.time} in time, {solution.ranks.space} in space")
    print(f"storage: {solution.nbytes / 1e6:,.2f} MB, against {full / 1e6:,.2f} MB for the full tensor")


def _draw(solution: Solution, panels: Sequence[Callable[..., Any]], output: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5 * len(panels), 3.6), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        panel(solution, ax)
    with replacing(output) as file:
        figure.savefig(file, format=Path(output).suffix[1:].lower(), dpi=110)
    say(f"Wrote {output}.")


def _check_figure(output: str, source: Path | None = None) -> None:
    if Path(output).suffix[1:].lower() not in FIGURE_FORMATS:
        raise InputError(f"--output is {output}; end its name with .{', .'.join(FIGURE_FORMATS)}.")
    _check_output(output, source)


def _check_output(output: str, source: Path | None) -> None:
    require_writable(output)
    if source and source.exists() and os.path.exists(output) and source.samefile(output):
        raise InputError(f"--output is {output}, the input file itself; choose another name.")


def _weight(name: str, text: str) -> Any:
    try:
        rows = [[float(cell) for cell in row.replace(",", " ").split()] for row in text.strip("[] ").split(";")]
    except ValueError:
        if not os.path.isfile(text):
            raise InputError(
                f"--{name} is {text!r}; give a number, a diagonal 1,2, a matrix '2,1;1,2' or a file."
            ) from None
        return read_matrix(Path(text))
    return rows[0] if len(rows) == 1 else rows
