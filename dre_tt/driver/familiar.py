"""The calls of MATLAB and python-control for a regulator. Each returns a `Solution`, which unpacks as theirs do."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base import convert
from ..base.arrays import dense, symmetrised
from ..base.errors import InputError
from ..base.limits import require_memory
from ..dense.discrete.zero_order_hold import held_step
from ..problem import shapes
from ..problem.problem import Problem, with_outputs_left_out
from ..problem.stacks import is_stack
from ..problem.systems import is_system, matrices_of
from ..solution.solution import Solution
from .solve import solve


def lqr(
    *arguments: Any,
    t_final: Any = None,
    E: Any = None,
    Qf: Any = None,
    N: Any = None,
    integral_action: Any = None,
    **options: Any,
) -> Solution:
    """`lqr(A, B, Q, R, N=None)` or `lqr(system, Q, R, N=None)`, where Q, N and Qf weigh the state, as in MATLAB.

    On an infinite horizon the result unpacks into the gain, the Riccati solution and the poles of the closed loop.

    Parameters
    ----------
    *arguments
        The matrices, or a model of python-control, scipy.signal or pyMOR and the weights. They may be named too.
    t_final : float, optional
        By default infinite, or for stacks of matrices their number of steps times `dt`.
    integral_action : matrix, optional
        A matrix C, as in python-control. Integrators with z' = Cx, or z₊ = z + Cx, follow the state, and the weights
        are those of both.
    E, Qf, N, **options
        Those of `Problem` and of `solve`.

    Examples
    --------
    >>> K, S, poles = lqr([[0, 1], [0, 0]], [0, 1], np.eye(2), 1)
    >>> K.round(4)
    array([[1.    , 1.7321]])
    """
    return solve(_problem("lqr", arguments, options, t_final, E, Qf, N, integral_action), **options)


def dlqr(*arguments: Any, dt: float | None = None, **options: Any) -> Solution:
    """As `lqr`, for the discrete system x₊ = Ax + Bu. Its period is `dt`, or that of the model, or else one."""
    dt = None if dt is None else convert.positive("dt", dt)
    model = options.get("system", arguments[0] if arguments else None)
    if not is_system(model):
        return lqr(*arguments, dt=dt or 1.0, **options)
    if (period := getattr(model, "dt", getattr(model, "sampling_time", 0))) == 0 or (period is None and dt is None):
        raise InputError("system is continuous, but dlqr is for a discrete one; use lqrd to sample it, or lqr.")
    return lqr(*arguments, dt=dt or (1.0 if period is True else None), **options)


def lqrd(*arguments: Any, dt: float, **options: Any) -> Solution:
    """As `lqr` for a continuous plant and cost, but with an input that is held over each period `dt`.

    The plant and the cost are sampled exactly, so the result is that of a discrete problem.
    """
    if options.get("integral_action") is not None:
        raise InputError("integral_action is not for lqrd; sample the plant, and use dlqr.")
    given = [options.pop(name, None) for name in ("t_final", "E", "Qf", "N", "integral_action")]
    problem, dt = _problem("lqrd", arguments, options, *given), convert.positive("dt", dt)
    if problem.dt or problem.varying or problem.constraints:
        raise InputError(
            "lqrd needs a continuous plant with constant matrices and a regular E; use Projection('hold')."
        )
    require_memory(30 * problem.n**2, f"Sampling a plant of {problem.n} states", "use Projection('hold')")
    n, (Q, N, R) = problem.n, map(dense, (problem.Q, problem.N, problem.R))
    A, B = np.hsplit(la.solve(dense(problem.E), np.hstack([dense(problem.A), dense(problem.B)])), [n])
    step, cost = held_step(A, B, np.block([[Q, N], [N.T, R]]), dt)
    if not np.isfinite(cost).all():
        raise InputError(f"dt is {dt:g}, over which the plant grows beyond the range of double precision; shorten it.")
    weights = {"Q": symmetrised(cost[:n, :n]), "N": cost[:n, n:], "R": symmetrised(cost[n:, n:]), "Qf": problem.Qf}
    sampled = Problem(
        step[:, :n], step[:, n:], **weights, dt=dt, t_final=problem.t_final, indefinite=problem.indefinite
    )
    return solve(sampled, **options)


def _problem(caller: str, arguments: tuple[Any, ...], options: dict[str, Any], *named_values: Any) -> Problem:
    """Takes the arguments of `Problem` out of the `options`."""
    t_final, E, Qf, N, integral_action = named_values
    modelled = "system" in options or (bool(arguments) and is_system(arguments[0]))
    names = ["system", "Q", "R", "N"] if modelled else ["A", "B", "Q", "R", "N"]
    given = dict(zip(names, arguments, strict=False))
    named = {name: options.pop(name) for name in names if name in options} | ({} if N is None else {"N": N})
    if len(arguments) > len(names) or given.keys() & named.keys() or {*names[:-1]} - {*given, *named}:
        raise InputError(f"{caller} takes {', '.join(names[:-1])} and perhaps N, each once, and then options by name.")
    given |= named | {name: options.pop(name) for name in ("breaks", "dt", "indefinite") if name in options}
    outputs = None
    if modelled:
        matrices = matrices_of(given.pop("system"), given.pop("dt", None))[0]
        outputs = matrices["C"]
        given = {name: value for name, value in matrices.items() if name != "C"} | given
    if t_final is None and not any(map(is_stack, given.values())):
        if Qf is not None:
            raise InputError("Qf is given without t_final; give the horizon at which it acts, or leave Qf out.")
        t_final = np.inf
    given |= {} if E is None else {"E": E}
    if integral_action is not None:
        given |= _with_integrators(given, integral_action)
    problem = Problem(**given, Qf=Qf, t_final=t_final)
    return problem if outputs is None else with_outputs_left_out(problem, outputs)


def _with_integrators(given: dict[str, Any], outputs: Any) -> dict[str, Any]:
    """A, B and E for the state [x; z]."""
    if any(callable(given.get(name)) or is_stack(given.get(name)) for name in "ABE"):
        raise InputError("integral_action needs constant A, B and E; append the integrators to them yourself.")
    plant = Problem(given["A"], given["B"], E=given.get("E"), t_final=1.0)
    C = sp.csc_array(shapes.port("integral_action", outputs, plant.n, axis=1))
    unit = sp.eye_array(C.shape[0])
    A = sp.block_array([[plant.A, None], [C, unit * bool(given.get("dt"))]])
    return {"A": A, "B": np.pad(dense(plant.B), ((0, C.shape[0]), (0, 0))), "E": sp.block_diag([plant.E, unit])}
