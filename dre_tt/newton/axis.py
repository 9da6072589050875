"""The time discretisation of the all-at-once system: Radau collocation on panels. One stage is implicit Euler."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..base.accuracy import Accuracy
from ..base.arrays import Array, Sparse, identity
from ..base.march import split
from ..base.piecewise import Piecewise, lagrange, points_of
from ..riccati.quadrature import radau

FIRST_PANELS = 4  # in the horizon, before any refinement


@dataclass(frozen=True, eq=False)
class Axis:
    """There is a row for each node, in the order of t, from t = 0 to just before t_final.

    Each row's equation is multiplied by its quadrature weight, which makes `difference` positive definite.
    """

    edges: Array  # in time to go
    stages: int = 1
    accuracy: Accuracy | None = None  # if there is a layer in which the contract is loose
    jumps: tuple[float, ...] = ()  # the edges at which P jumps, because E does

    @property
    def layer(self) -> float:
        return self.accuracy.layer if self.accuracy else 0.0

    def graded(self, first: float) -> "Axis":
        """With panels that double in length from `first` at most, and quadruple within the layer."""
        edges, horizon = [*self.edges], self.edges[-1]
        if len(edges) == 2:
            edges = [*np.linspace(0, horizon, FIRST_PANELS + 1)]
        for i in reversed(range(len(edges) - 1)):
            while edges[i + 1] > max(first, (2.5 if edges[i + 1] > self.layer else 5) * edges[i]):
                edges.insert(i + 1, edges[i + 1] / (2 if edges[i + 1] > self.layer else 4))
        return replace(self, edges=np.array(edges))

    def split(self, excess: Array) -> "Axis":
        """With as many parts of each panel as its error over the allowed asks for."""
        return replace(self, edges=split(self.edges, excess, self.stages))

    @cached_property
    def to_go(self) -> Array:
        return points_of(self.edges, radau(self.stages)[0]).ravel()[::-1]

    @cached_property
    def steps(self) -> Array:
        return np.outer(np.diff(self.edges), radau(self.stages)[1][-1]).ravel()[::-1]

    @cached_property
    def own(self) -> Array:
        """The block of `difference` within a panel."""
        integral = radau(self.stages)[1]
        return (integral[-1][:, None] * np.linalg.inv(integral))[::-1, ::-1]

    @cached_property
    def difference(self) -> Sparse:
        count, entry = len(self.edges) - 1, np.outer(self.own.sum(axis=1), np.eye(self.stages)[0])
        return sp.csr_array(sp.kron(identity(count), self.own) - sp.kron(sp.eye_array(count, k=1), entry))

    @cached_property
    def terminal(self) -> Array:
        """The weight of the terminal value on the right of each row."""
        return np.pad(self.own.sum(axis=1), (len(self.steps) - self.stages, 0))

    def slack(self, rtol: float) -> Array:
        return self.accuracy.at(rtol).slack(self.to_go) if self.accuracy else np.ones(len(self.to_go))

    def pieces(self, values: Array) -> Piecewise:
        """The collocation polynomials through values at all rows and at t_final."""
        nodes, values = radau(self.stages)[0], values[::-1]
        inside = values[1:].reshape(len(self.edges) - 1, self.stages, -1)
        starts = values[: -1 : self.stages].copy()
        jumped = np.isin(self.edges[:-1], self.jumps)
        starts[jumped] = lagrange(nodes, 0.0) @ inside[jumped]
        return Piecewise(self.edges, np.append(0.0, nodes), np.concatenate([starts[:, None], inside], axis=1))
