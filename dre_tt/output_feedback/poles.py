"""The poles of a plant in a loop with a linear controller."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from ..base.arrays import Array, dense, finite_eigenvalues
from ..base.errors import ConvergenceError, InputError
from ..base.threads import serial_blas
from ..problem.folding import FreePart
from ..problem.problem import Problem
from ..projection.stability.mode_search import Loop, ModeSearch, budget
from ..sparse.automatic import Automatic
from ..sparse.shifted import ShiftedSystems, woodbury
from ..standard_form.form import StandardForm

LARGEST_DENSE = 600  # states, up to which all poles are computed,
LARGEST_SAMPLED = 2500  # or for a continuous plant that must be sampled first
MOST_SEARCHES = 20
FEW = 8  # poles near each shift


class LinearController(NamedTuple):
    """ξ' = Aξ + B [y; r] and u = Cξ + D [y; r]. With a period `dt`, the first gives the next state."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None


def closed_loop_poles(controller: LinearController, plant: Problem) -> Array:
    """The least stable first."""
    if plant.varying:
        raise InputError("plant has matrices that vary, and so has no poles; pass its matrices at one time.")
    A, E, B = plant.A, plant.E, dense(plant.B)
    C, D = dense(plant.C), np.zeros((plant.p, plant.m)) if plant.D is None else plant.D
    if controller.dt and not plant.dt:
        A, E, B, C, D = _sampled(plant, D, controller.dt)
    # The loop is E x' = (A − left · right) x. Its inputs are u and y, which solve u = Cc ξ + Dc y and y = C x + D u.
    order, (p, m) = len(controller.A), D.shape
    A, E = sp.block_diag([A, controller.A], "csc"), sp.block_diag([E, sp.eye_array(order)], "csc")
    left, coupling = (
        la.block_diag(B, controller.B[:, :p]),
        np.block([[np.eye(m), -controller.D[:, :p]], [-D, np.eye(p)]]),
    )
    right = -la.solve(coupling, np.block([[np.zeros((m, C.shape[1])), controller.C], [C, np.zeros((p, order))]]))
    if A.shape[0] - order > LARGEST_DENSE and bool(controller.dt) == bool(plant.dt):
        poles = _least_stable(Problem(A, left, right, E=E, dt=controller.dt, t_final=np.inf), left, right)
    else:
        finite = order + (plant.constraints.free if plant.constraints else plant.n)
        poles = finite_eigenvalues(dense(A) - left @ right, E, finite)
    return poles[np.argsort(-np.abs(poles) if controller.dt else -poles.real, kind="stable")]


def explicit(plant: Problem) -> tuple[Array, Array, Array, Array]:
    """Dense A, B and C of x' = Ax + Bu on the free part of a constant plant, and what its constraints add to D."""
    if not plant.constraints:
        A, B = np.hsplit(la.solve(dense(plant.E), np.hstack([dense(plant.A), dense(plant.B)])), [plant.n])
        return A, B, dense(plant.C), np.zeros((plant.p, plant.m))
    free = FreePart(plant.A, plant.E, plant.constraints)
    columns = la.svd(free.solved(dense(plant.E)))[0][:, : plant.constraints.free]
    A, B = (columns.T @ free.solved(dense(M)) for M in (plant.A @ columns, plant.B))
    return A, B, dense(free.outputs(plant.C)) @ columns, free.feed_through(plant.C, plant.B, "input")


def _sampled(plant: Problem, D: Array, dt: float) -> tuple[Array, ...]:
    """The matrices of a continuous plant whose input is held for the period dt."""
    if plant.n > LARGEST_SAMPLED:
        raise InputError(
            f"plant has {plant.n} states, over the limit of {LARGEST_SAMPLED} up to which it can be sampled. Take the "
            "poles of the same compensator without dt, and simulate the sampled one."
        )
    A, B, C, passed = explicit(plant)
    step = la.expm(dt * np.pad(np.hstack([A, B]), ((0, plant.m), (0, 0))))[: len(A)]
    return step[:, : len(A)], np.eye(len(A)), step[:, len(A) :], C, D + passed


def _least_stable(problem: Problem, left: Array, right: Array) -> Array:
    """The poles near the slowest rate, by shift and invert. A random test then finds any that are less stable."""
    form = StandardForm.of(problem.replace(B=np.zeros(problem.n), C=np.zeros(problem.n), R=1.0))
    pencil, clock = form.pencil, form.clock
    loop = Loop(pencil.equations[:, None] * left, right * pencil.states)
    with serial_blas(), np.errstate(all="ignore"), pencil.shifted(Automatic(), transposed=True) as systems:
        poles = _near(form, systems, loop, clock.pole(1e-7 * (1 / clock.step if clock.discrete else pencil.fastest)))
        # A search ends at the first poles that it finds, so it is repeated beyond them until it finds none.
        for _ in range(MOST_SEARCHES):
            least = clock.growth(poles).max()
            beyond = ModeSearch(form, systems, loop, least + 0.02 * abs(least)).run(budget(pencil.n))
            if beyond.complete and not beyond.values:
                return poles
            if not beyond.values:
                break
            for value in beyond.values:
                found = _near(form, systems, loop, (value if value.imag else value.real) * (1 + 1e-4))
                for pole in np.append(found, found.conj()):
                    if np.abs(poles - pole).min() > 1e-8 * abs(pole):
                        poles = np.append(poles, pole)
    raise ConvergenceError("The search for the least stable poles ran out of work; simulate the loop instead.")


def _near(form: StandardForm, systems: ShiftedSystems, loop: Loop, shift: complex) -> Array:
    """The few poles of the closed loop that are nearest to the shift, by shift-and-invert Arnoldi."""
    solved_gain, n = systems.solve(shift, loop.K.T), form.pencil.n

    def inverse(vector: Array) -> Array:
        return woodbury(systems.solve(shift, form.pencil.Et @ vector.reshape(n, 1)), solved_gain, loop.B.T)

    operator = LinearOperator((n, n), inverse, dtype=complex if shift.imag else float)
    try:
        values = eigs(operator, FEW, v0=np.random.default_rng(0).standard_normal(n), return_eigenvectors=False)
    except ArpackNoConvergence:
        raise ConvergenceError(f"The poles near {shift:.6g} are too close together to be found.") from None
    return shift - 1 / values
