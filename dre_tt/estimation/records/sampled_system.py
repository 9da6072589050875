"""A plant and a record in given coordinates, as a small discrete system with one step for each row."""

from typing import Any

import numpy as np

from ...base.arrays import Array, dense, largest, row_norms, transposed
from ...base.errors import InputError
from ...base.limits import require_memory
from ...dense.equation import Equation
from ...dense.failures import ExcessiveGrowth
from ...dense.maps.two_point import times
from ...dense.smoothing.rows import Rows
from ...dense.square_roots import Factor
from ...dense.varying.lyapunov_maps import maps_over
from ...dense.weights import Weights
from ...problem.folding import FreePart
from ...problem.problem import Problem
from ...time.expansion import block, each_times, mapped, random_combination, simplified, stack_of, value_at
from ..noise import Noise
from ..observer import transposed_back
from .coordinates import Coordinates
from .record import Record


class ProjectedSystem:
    """E z' = A z + B u + G w. Where the user's E is singular, z stands for the free part of the state."""

    def __init__(self, problem: Problem, noise: Noise, coordinates: Coordinates) -> None:
        self.problem, self.noise, self.free = problem, noise, FreePart(problem.A, problem.E, problem.constraints)
        self.left, self.right = coordinates.left, coordinates.right
        self.A = self._tested(mapped(problem.A, lambda A: A @ self.right, stacks=True))
        self.E = self._tested(problem.E @ self.right) if callable(problem.E) else None
        self.B, self.G = (self._tested(self.free.driver(M)) for M in (problem.B, noise.G))
        self.C = mapped(self.free.outputs(noise.C), lambda C: C @ self.right, stacks=True)

    def start(self, columns: Array, t: float) -> Array:
        """The coordinates of states at the time t."""
        found = self._tested(value_at(self.problem.E, t) @ columns)
        return found if self.E is None else np.linalg.solve(self.E(t), found)

    def rows(self, record: Record) -> Rows:
        """The discrete system that leads from each row to the next.

        A continuous one is sampled exactly at the stamps.
        """
        problem, noise, u = self.problem, self.noise, record.inputs
        to_go = problem.t_final - record.times
        y, C, V = record.outputs - self.known_outputs(record), stack_of(self.C, to_go), stack_of(noise.V, to_go)
        passed = self.free.feed_through(noise.C, noise.G, "noise") if problem.constraints else np.zeros(0)
        noisy = callable(passed) or passed.any()
        if not problem.dt:
            if noisy:
                raise InputError(
                    "G passes white noise through the constraints to an output, whose samples then have no finite "
                    "variance; move that noise into V."
                )
            A, push, W = self._sampled(record)
            return Rows(A, np.eye(len(self.left.T)), W, C, V, np.zeros((len(self.left.T), y.shape[1])), push, y)
        if any(map(callable, (self.A, self.E))):
            numbers = 3 * len(y) * len(self.left.T) ** 2
            require_memory(numbers, f"Smoothing {len(y)} rows", "split the record")
        A, B, G, W, N = (stack_of(M, to_go) for M in (self.A, self.B, self.G, noise.W, noise.N))
        if self.E is not None:
            inverse = np.linalg.inv(stack_of(self.E, to_go))
            A, B, G = inverse @ A, inverse @ B, inverse @ G
        if noisy:
            D = stack_of(passed, to_go)
            V, N = V + D @ (W @ transposed(D) + N) + transposed(D @ N), N + W @ transposed(D)
        return Rows(A, G, W, C, V, N, times(B, u), y)

    def known_outputs(self, record: Record) -> Array:
        """What the inputs pass straight to the outputs."""
        problem, u, to_go = self.problem, record.inputs, self.problem.t_final - record.times
        known = each_times(self.noise.D, u, to_go)
        if problem.constraints and u.any():
            known += each_times(self.free.feed_through(self.noise.C, problem.B, "input"), u, to_go)
        return known

    def lift(self) -> tuple[Any, Any]:
        """The matrices that give the state from z and from u. The second is None if E is regular."""
        if not self.problem.constraints:
            return self.right, None
        moved = self.free.fixed(self.free.change @ self.right) + self.right if self.free.change else self.right
        return moved, self.free.fixed(self.free.driver(self.problem.B))

    def _tested(self, columns: Any) -> Any:
        """Right-hand sides in these coordinates: the product of leftᵀ with their free part."""
        if self.problem.constraints:
            return simplified(mapped(columns, lambda M: self.left.T @ (self.problem.E @ self.free.solved(M))))
        return simplified(mapped(columns, lambda M: self.left.T @ dense(M), stacks=True))

    def _sampled(self, record: Record) -> tuple[Any, Array, Any]:
        """The exact step from each stamp to the next: its A, what the held input adds, and its noise's covariance."""
        (k, m), q, spans = self.B.shape, self.G.shape[1], np.diff(record.times, append=record.times[-1])
        m = m if record.inputs.any() else 0
        units = 1 / (spans.max() * row_norms(random_combination(self.B, 0).T)[:m]).clip(1e-100, 1e100)
        across, scaled = np.zeros((m, k)), self.B @ (np.eye(self.B.shape[1], m) * units)
        A, G = block([[self.A, scaled], [across, np.zeros((m, m))]]), block([[self.G], [np.zeros((m, q))]])
        E = None if self.E is None else transposed_back(block([[self.E, across.T], [across, np.eye(m)]]))
        W = transposed_back(mapped(self.noise.W, dense, stacks=True))
        none, weights = np.zeros((0, k + m)), Weights(W, np.eye(1), np.zeros((q, 1)), Factor(np.zeros((0, 0))), False)
        dual = Equation(transposed_back(A), np.zeros((k + m, 1)), transposed_back(G), none, weights, none, E, True)
        if not dual.varying and np.ptp(spans[:-1] if len(spans) > 1 else spans) <= 1e-12 * spans.max():
            spans = spans[:1]
        if dual.varying:
            require_memory(6 * len(spans) * (k + m) ** 2, f"Smoothing {len(spans)} rows", "split the record")
        D, H = maps_over(dual, record.times[: len(spans)], spans)
        if not largest(D.function.values) < 1e100:
            raise ExcessiveGrowth("the system grows too much between two stamps")
        push = times(D.mapped(lambda D: transposed(D)[..., :k, k:])[:], record.inputs[:, :m] / units)
        A, W = D.mapped(lambda D: transposed(D)[..., :k, :k] + np.eye(k)), H.mapped(lambda H: H[..., :k, :k])
        return (A, push, W) if len(spans) > 1 else (A[:][0], push, W[:][0])
