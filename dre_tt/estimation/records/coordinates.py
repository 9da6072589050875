"""The few coordinates in which a record is filtered: all that is free of the state, or a Galerkin basis."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import TINY, Array, dense, largest, norm
from ...base.report import Listener
from ...dense.weights import weight_factor
from ...problem.folding import FreePart
from ...problem.problem import Problem, over
from ...projection.basis_loop import MAX_RANK, SMALL, Stalled
from ...projection.method import Projection
from ...sparse.descriptor import unit_at_some_states
from ...standard_form.form import StandardForm
from ...standard_form.galerkin import Subspace
from ...time.expansion import block, random_combination, value_at
from ..noise import Noise
from .record import Record

TIGHTER = 1e-2  # The basis is sought to this share of rtol, since the estimates need more of it than its gain does.
# If the noise and the prior have more columns than this for each state, a basis saves nothing.
OUTPUTS_PER_STATE = 1 / 12


class Coordinates(NamedTuple):
    """The state is right · z, and the equations are tested with the columns of `left`."""

    left: Array
    right: Array
    projected: bool = False


def prior_root(noise: Noise, n: int) -> Array:
    """A factor of the covariance of the first state."""
    if not largest(noise.P0):
        return np.zeros((n, 0))
    root = weight_factor(dense(noise.P0), False).columns
    return root if noise.Z0 is None else noise.Z0 @ root


def candidates(
    problem: Problem, noise: Noise, record: Record, x0: Array, rtol: float, listener: Listener
) -> Iterator[Coordinates]:
    """Ever larger bases, and at last the whole state if it is small enough.

    A basis is that of a Kalman filter whose noise also acts where the inputs and x0 do.
    """
    n, free = problem.n, problem.constraints.free if problem.constraints else problem.n
    columns = noise.G.shape[1] + (noise.P0.shape[0] if largest(noise.P0) else 0)
    if free > SMALL and (columns < OUTPUTS_PER_STATE * free or free > MAX_RANK):
        dual = _dual(problem, noise, record, x0)
        form, steps = StandardForm.of(dual), round(dual.t_final / dual.dt) if dual.dt else 100
        loop = Projection().search(form, np.linspace(0, dual.t_final, steps + 1), max(TIGHTER * rtol, 1e-11), listener)
        loop = replace(loop, basis_only=True)
        with closing(loop.candidates()) as found, suppress(Stalled):
            for number, (space, _, iterate) in enumerate(found):
                if not isinstance(space, Subspace):
                    break
                left, right = space.dual_columns()
                if not number and iterate.previous and not form.plant.varying:  # the basis of the round before
                    yield Coordinates(left[:, : len(iterate.previous)], right[:, : len(iterate.previous)], True)
                yield Coordinates(left, right, True)
                loop.reject()
        if free > MAX_RANK:
            return
    right = np.eye(n)
    if problem.constraints:  # its coordinates are some of the states themselves
        units, part = problem.constraints.units, FreePart(None, problem.E, problem.constraints)
        sketch = part.kept(np.random.default_rng(0).standard_normal((free + 10, n)) * units) / units
        right = units[:, None] * unit_at_some_states(sketch.T, free)[0]
    images = dense(value_at(problem.E, problem.t_final)) @ right
    scales = np.abs(images).max(axis=1, keepdims=True).clip(TINY**0.25) if not problem.constraints else 1.0
    yield Coordinates((np.linalg.pinv if problem.constraints else np.linalg.inv)(images / scales).T / scales, right)


def _dual(problem: Problem, noise: Noise, record: Record, x0: Array) -> Problem:
    """The control problem whose basis serves the record. The inputs and x0 count as noise of the same size as w."""
    span = float(record.times[-1] - record.times[0]) or problem.dt or 1.0
    step = 1.0 if problem.dt else span / len(record.times)
    size = norm(dense(random_combination(noise.G, 0))) * np.sqrt(largest(random_combination(noise.W, 0))) or 1.0
    V = np.abs(dense(random_combination(noise.V, 0)).diagonal()) * step
    changes: dict[str, Any] = {"V": np.diag(np.where(V > 0, V, V.max() or step))}
    if record.inputs.any() and noise.G is not problem.B:
        m, q, B = (
            problem.m,
            noise.G.shape[1],
            problem.B * (size / (norm(dense(random_combination(problem.B, 0))) or 1.0)),
        )
        changes |= {
            "G": block([[noise.G, B]]),
            "W": block([[noise.W, np.zeros((q, m))], [np.zeros((m, q)), np.eye(m)]]),
        }
    elif record.inputs.any():
        changes["W"] = (largest(random_combination(noise.W, 0)) or 1.0) * np.eye(problem.m)
    if x0.any():
        root = prior_root(noise, problem.n)
        Z0 = np.column_stack([root, x0 * (norm(root) / norm(x0) or 1.0)])
        changes |= {"Z0": Z0, "P0": np.eye(Z0.shape[1])}
    noise = replace(noise, **changes)
    noise = replace(noise, N=np.zeros((noise.G.shape[1], len(V))))
    varying = problem.varying or any(map(callable, vars(noise).values()))
    return noise.dual(problem if varying else over(problem, span))
