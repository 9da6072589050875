"""The discretisation in time, which gives the matrix D of the paper's section 3.2.

It is Radau collocation on panels (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5). With
one stage that is implicit Euler, as in the paper, and each step of the grid is a panel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..base.accuracy import Accuracy
from ..base.arrays import Array, Sparse, identity
from ..time.piecewise import Piecewise, lagrange, points_of
from ..time.quadrature import radau
from ..time.step_control import split

FIRST_PANELS = 4  # The horizon has so many panels before any refinement.


@dataclass(frozen=True, eq=False)
class TimeScheme:
    """The `edges` of the panels are times to go, and so start at t_final.

    All other arrays have a row for each node in the order of t, from t = 0 to the last node before t_final. Each
    node's equation is multiplied by its quadrature weight, which makes `difference` positive definite.
    """

    edges: Array
    stages: int = 1
    accuracy: Accuracy | None = None  # if there is a boundary layer at t_final, in which the contract is loose
    jumps: tuple[float, ...] = ()  # the edges at which P jumps, because E does

    @cached_property
    def to_go(self) -> Array:
        """The time to go at each node."""
        return points_of(self.edges, radau(self.stages)[0]).ravel()[::-1]

    @cached_property
    def steps(self) -> Array:
        """The quadrature weight τ of each node. For implicit Euler it is the length of the step."""
        return np.outer(np.diff(self.edges), radau(self.stages)[1][-1]).ravel()[::-1]

    @cached_property
    def difference(self) -> Sparse:
        """D. For implicit Euler it has 1 on the diagonal and −1 above it."""
        count, to_next = len(self.edges) - 1, np.outer(self.diagonal_block.sum(axis=1), np.eye(self.stages)[0])
        return sp.csr_array(sp.kron(identity(count), self.diagonal_block) - sp.kron(sp.eye_array(count, k=1), to_next))

    @cached_property
    def diagonal_block(self) -> Array:
        """The block of `difference` that couples the nodes of one panel."""
        integral = radau(self.stages)[1]
        return (integral[-1][:, None] * np.linalg.inv(integral))[::-1, ::-1]

    @cached_property
    def terminal_weights(self) -> Array:
        """The factor with which the known P(t_final) enters the right-hand side of each node."""
        return np.pad(self.diagonal_block.sum(axis=1), (len(self.steps) - self.stages, 0))

    @property
    def after_jump(self) -> Array:
        """Whether each panel starts with a jump of P. Its polynomial then goes through its own nodes alone."""
        return np.isin(self.edges[:-1], self.jumps)

    @property
    def layer(self) -> float:
        """The width of the boundary layer."""
        return self.accuracy.layer if self.accuracy else 0.0

    def relaxation(self, rtol: float) -> Array:
        """The factor by which the error at each node may exceed `rtol`. It is one outside the boundary layer."""
        return self.accuracy.at(rtol).relaxation(self.to_go) if self.accuracy else np.ones(len(self.to_go))

    def graded(self, first: float) -> "TimeScheme":
        """The scheme with panels that start no longer than `first`, and then double, or in the layer quadruple."""
        edges, horizon = [*self.edges], self.edges[-1]
        if len(edges) == 2:
            edges = [*np.linspace(0, horizon, FIRST_PANELS + 1)]
        for i in reversed(range(len(edges) - 1)):
            while edges[i + 1] > max(first, (2.5 if edges[i + 1] > self.layer else 5) * edges[i]):
                edges.insert(i + 1, edges[i + 1] / (2 if edges[i + 1] > self.layer else 4))
        return replace(self, edges=np.array(edges))

    def split(self, error_ratios: Array) -> "TimeScheme":
        """The scheme with each panel cut into as many parts as its error over the tolerance asks for."""
        return replace(self, edges=split(self.edges, error_ratios, self.stages))

    def interpolant(self, values: Array) -> Piecewise:
        """The collocation polynomials, by time to go, through `values` at all nodes and at t_final."""
        nodes, values = radau(self.stages)[0], values[::-1]
        inside = values[1:].reshape(len(self.edges) - 1, self.stages, -1)
        starts = values[: -1 : self.stages].copy()
        starts[self.after_jump] = lagrange(nodes, 0.0) @ inside[self.after_jump]
        return Piecewise(self.edges, np.append(0.0, nodes), np.concatenate([starts[:, None], inside], axis=1))
