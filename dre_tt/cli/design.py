"""The commands that lead from a large model to a controller. The docstrings are their help."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..balancing.truncation import balanced_truncation
from ..base.arrays import dense
from ..base.atomic import replacing
from ..base.errors import InputError
from ..driver.familiar import lqr
from ..driver.solve import solve
from ..estimation.kalman import kalman
from ..io.export.gains import export_gains
from ..output_feedback import design
from ..problem import shapes
from ..problem.problem import Problem
from . import commands


def reduce(options: Namespace) -> None:
    """Reduce a model by balanced truncation, and write it as a .mat file."""
    import scipy.io

    _check_output(options, ".mat")
    problem = commands.contents_of(options).problem(unbounded=True)
    reduced = balanced_truncation(problem, options.order, tol=options.tol, kind=options.kind, **_noise(options))
    with replacing(options.output) as file:
        scipy.io.savemat(file, _variables(reduced.problem))
    print("singular values:", *(f"{value:.6g}" for value in reduced.singular_values[: reduced.problem.n + 1]))
    commands.say(
        f"Wrote {options.output}: order {reduced.problem.n} of {problem.n}, error bound {reduced.error_bound:.3g}."
    )


def compensator(options: Namespace) -> None:
    """Design a controller from the outputs to the inputs of a model, test it on that model, and write a C header."""
    _check_output(options, ".h")
    plant, noise = commands.contents_of(options).problem(unbounded=True).replace(t_final=np.inf), _noise(options)
    if not (plant.dt or options.period):
        raise InputError("--period is missing; give the time between two steps of the controller.")
    model = plant
    if options.order is not None:
        reduced = balanced_truncation(plant, options.order, kind="lqg", **noise)
        model = reduced.problem
        noise["G"] = None if noise["G"] is None else reduced.left.T @ shapes.port("G", noise["G"], plant.n, axis=0)
    parts = _regulator(model, commands.matrix_of(options.integral)), kalman(model, **noise)
    made = design.compensator(
        *parts, dt=options.period, limits=commands.matrix_of(options.limits), current=options.current
    )
    for name, loop, on in [("design model", made, None), ("full model", design.compensator(*parts), plant)][
        : 1 + (model is not plant)
    ]:
        pole = loop.poles(on)[0]
        if (abs(pole) >= 1) if loop.dt else (pole.real >= 0):
            remedy = "use a higher --order" if on else "use a shorter --period"
            raise InputError(f"The loop with the {name} is unstable, with a pole at {pole:.6g}; {remedy}.")
        commands.say(f"The least stable pole with the {name} is {pole:.6g}.")
    export_gains(made, options.output, dtype=options.dtype)
    commands.say(f"Wrote {options.output}: {made}.")


def _regulator(model: Problem, integral: Any) -> Any:
    """The regulator for the model. If `integral` is given, each output gets an integrator with that weight."""
    if integral is None:
        return solve(model)
    weights = Problem(np.zeros((model.p, model.p)), np.ones(model.p), Q=integral, t_final=1.0).Q
    C, N = dense(model.C), dense(model.N)
    Q = np.block([[C.T @ model.Q @ C, np.zeros(C.T.shape)], [np.zeros(C.shape), dense(weights)]])
    N = np.vstack([C.T @ N, 0 * N])
    return lqr(model.A, model.B, (Q + Q.T) / 2, model.R, N, E=model.E, dt=model.dt, integral_action=C)


def _noise(options: Namespace) -> dict[str, Any]:
    """G, W and V from the command's options."""
    return {name: commands.matrix_of(getattr(options, name)) for name in "GWV"}


def _check_output(options: Namespace, suffix: str) -> None:
    """Raise an InputError unless --output has this suffix, and can be written."""
    if Path(options.output).suffix.lower() != suffix:
        raise InputError(f"--output is {options.output}; end its name with {suffix}.")
    commands.check_output(options.output, options.file)


def _variables(problem: Problem) -> dict[str, Any]:
    """The variables of a reduced model's file. The weights are those before D was folded in, as a reader does that."""
    variables = {name: dense(getattr(problem, name)) for name in ("A", "B", "C", "Q", "R", "N", "Qf", "Cf")}
    variables["D"] = D = np.zeros((problem.p, problem.m)) if problem.D is None else problem.D
    variables["N"] = N = variables["N"] - variables["Q"] @ D
    variables["R"] = variables["R"] - D.T @ variables["Q"] @ D - D.T @ N - N.T @ D
    optional = {"t_final": 0 if problem.steady else problem.t_final, "Ts": problem.dt, "indefinite": problem.indefinite}
    return variables | {name: float(value) for name, value in optional.items() if value}
