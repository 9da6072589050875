"""The commands' arguments and help."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from . import commands, design, running

EXAMPLES = {
    "samples": "dre-tt samples",
    "solve": "dre-tt solve model.mat --t-final 10 --R 1e-4 --Q 1,1,0 --output solution.npz",
    "info": "dre-tt info model.mat\n  dre-tt info solution.npz",
    "gain": "dre-tt gain solution.npz --time 0\n  dre-tt gain solution.npz --output gains.mat\n"
    "  dre-tt gain solution.npz --output rig.h",
    "simulate": "dre-tt simulate solution.npz --x0 1,0 --output run.csv",
    "estimate": "dre-tt estimate model.mat data.csv --W 1 --V 0.01 --P0 10 --output states.csv",
    "reduce": "dre-tt reduce model.mat --order 20 --output small.mat",
    "compensator": "dre-tt compensator model.mat --R 0.1 --V 0.01 --period 0.001 --limits -5,5 --output rig.h",
    "plot": "dre-tt plot solution.npz --output solution.png",
    "demo": "dre-tt demo",
}


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see '{self.prog} --help'.\n")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The options in the words of a command line. A value may begin with a minus sign."""
    joined: list[str] = []
    for word in words:  # argparse would take a matrix such as -1;0 for a flag
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return parser().parse_args(joined)


def parser() -> argparse.ArgumentParser:
    """The parser for all commands."""
    layout = argparse.RawDescriptionHelpFormatter
    top = _Parser(
        prog="dre-tt",
        description="The finite-horizon optimal feedback u = -K(t) x for E x' = A x + B u, y = C x.",
        epilog="examples:\n  " + "\n  ".join(EXAMPLES.values()),
        formatter_class=layout,
    )
    top.add_argument("--version", action="version", version=f"dre-tt {__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], None], file_help: str = "") -> argparse.ArgumentParser:
        sub = choices.add_parser(
            run.__name__,
            help=run.__doc__,
            description=run.__doc__,
            formatter_class=layout,
            epilog=f"example:\n  {EXAMPLES[run.__name__]}",
        )
        sub.set_defaults(run=run)
        if file_help:
            sub.add_argument("file", type=Path, metavar="FILE", help=file_help)
        return sub

    solve = command(commands.solve, "a file of matrices, a folder or archive of them, or one of name.A, name.B, ...")
    info = command(commands.info, "a saved solution, or a problem as for solve")
    estimate = command(running.estimate, "a model, as for solve")
    reduce, compensator = (command(run, "a model, as for solve") for run in (design.reduce, design.compensator))
    for sub in (solve, info, estimate, reduce, compensator):
        sub.add_argument("--dt", type=float, metavar="T", help="the sampling time of a discrete system")
        sub.add_argument("--t-final", type=float, metavar="T", help="the horizon, or inf; options override the file")
        for name in "ABCE":
            sub.add_argument(f"--{name}", metavar="NAME", help=f"the file or variable that holds {name}")
    for sub in (solve, info, reduce, compensator):
        sub.add_argument("--indefinite", action="store_true", default=None, help="allow weights of either sign")
        for name, meaning in {"Q": "output", "R": "input", "N": "cross", "Qf": "terminal"}.items():
            text = f"{meaning} weight: 2, a diagonal 1,2, '2,1;1,2', or a file or variable"
            sub.add_argument(f"--{name}", metavar="W", help=text)
    solve.add_argument("--state-weights", action="store_true", help="Q, N and Qf weigh the state, and not y = C x")
    solve.add_argument("--steps", type=float, default=1000, metavar="N", help="equal time steps (default 1000)")
    solve.add_argument("--rtol", type=float, default=1e-6, metavar="X", help="accuracy of the gain (default 1e-6)")
    solve.add_argument(
        "--method",
        choices=commands.METHODS,
        default="projection",
        help="projection (default) and newton-exact are exact in time; hold keeps u constant on each step; "
        "the others use implicit Euler",
    )
    solve.add_argument("--solver", choices=commands.SOLVERS, default="auto", help="for the sparse systems")
    solve.add_argument("-o", "--output", required=True, help="the .npz file to write")

    samples = command(commands.samples)
    samples.add_argument("-o", "--output", default="samples", help="the folder to create (default samples)")
    gain = command(commands.gain, "a saved solution")
    gain.add_argument("-t", "--time", metavar="T", help="one time, several as 0,1,2, or adaptive (default: the grid)")
    gain.add_argument(
        "--rtol", type=float, default=1e-3, metavar="X", help="of a header or adaptive times (default 1e-3)"
    )
    gain.add_argument("-o", "--output", help="a .mat, .csv or .h file (default: CSV on standard output)")

    simulate, plot = command(running.simulate, "a saved solution"), command(commands.plot, "a saved solution")
    for sub in (simulate, plot):
        sub.add_argument(
            "--x0", required=sub is simulate, metavar="X", help="the state to simulate from: 1,0 or a file"
        )
        sub.add_argument("--target", metavar="Y", help="desired outputs, in the same way")
        sub.add_argument("--t-final", type=float, metavar="T", help="how long to run, if the horizon is infinite")
        sub.add_argument("--steps", type=float, default=1000, metavar="N", help="of that run (default 1000)")
    plot.add_argument("--entries", metavar="I,J", help="entries of K to draw, from 1, like '1,1;1,2'")
    plot.add_argument("-o", "--output", help="a .png, .pdf or .svg file (default: FILE with the suffix .png)")

    estimate.add_argument(
        "data", type=Path, metavar="DATA", help="columns t, outputs and any inputs; empty cells are gaps"
    )
    estimate.add_argument("--time", metavar="NAME", help="the column of the time, by its name or its number from 1")
    estimate.add_argument("--outputs", metavar="A,B", help="the columns of the outputs, in the same way")
    estimate.add_argument("--inputs", metavar="U", help="the columns of the inputs, or '' for none")
    meanings = {"G": "where the noise acts (default B)", "W": "its intensity or covariance (default 1)"}
    meanings |= {"V": "the covariance of a sample (default 1)", "x0": "the first state's mean (default 0)"}
    meanings |= {"P0": "its covariance is Z0 P0 Z0' (default 0)", "Z0": "see --P0 (default the identity)"}
    for name, meaning in meanings.items():
        estimate.add_argument(f"--{name}", metavar="M", help=f"{meaning}: numbers or a file")
    estimate.add_argument("--rtol", type=float, default=1e-6, metavar="X", help="accuracy (default 1e-6)")
    for sub in (simulate, estimate):
        sub.add_argument("-o", "--output", help="a .csv file (default: standard output)")
    _add_design_options(reduce, compensator)
    demo = command(commands.demo)
    demo.add_argument("-o", "--output", default="demo.png", help="the figure to write (default demo.png)")
    demo.add_argument("--quick", action="store_true", help="coarser meshes and fewer steps")
    return top


def _add_design_options(reduce: argparse.ArgumentParser, compensator: argparse.ArgumentParser) -> None:
    """Add the options of the commands `reduce` and `compensator`."""
    noise = {
        "G": "where the noise acts (default B)",
        "W": "its intensity (default 1)",
        "V": "that of the sensors' noise",
    }
    for sub in (reduce, compensator):
        sub.add_argument("--order", type=float, metavar="N", help="the number of states to keep")
        for name, meaning in noise.items():
            sub.add_argument(f"--{name}", metavar="M", help=f"for the filter, {meaning}: numbers or a file")
    reduce.add_argument("--tol", type=float, metavar="X", help="in place of --order, the largest error bound")
    reduce.add_argument("--kind", choices=("lyapunov", "lqg"), default="lyapunov", help="lqg takes unstable models too")
    reduce.add_argument("-o", "--output", required=True, help="the .mat file to write")
    compensator.add_argument("--period", type=float, metavar="T", help="between two steps, for a continuous model")
    compensator.add_argument("--limits", metavar="LOW,HIGH", help="of the inputs; for each its own as '-1,-2;1,2'")
    compensator.add_argument("--integral", metavar="W", help="adds an integrator on each output, with this weight")
    compensator.add_argument(
        "--current", action="store_true", help="use each reading at once, if the model is discrete"
    )
    compensator.add_argument("--dtype", choices=("float64", "float32"), default="float64", help="of the C code")
    compensator.add_argument("-o", "--output", required=True, help="the .h file to write")
