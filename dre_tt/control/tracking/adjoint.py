"""The linear equation of the feed-forward, in time to go: r' = (A − BK)ᵀr + (a source that needs only K)."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg as la

from ...base.accuracy import Accuracy
from ...base.arrays import TINY, Array, largest, row_norms, transposed
from ...dense.equation import Equation
from ...integration.collocation import AffineIntegrator, AffineSystem, SignalMonitor, Terms, TimeStep
from ...sparse.shifted import woodbury
from ...time.piecewise import Piecewise, interpolation_error

STAGES = 7
LEAST_STEPS = 16  # The integrator takes at least so many steps over the horizon.


class Adjoint(AffineSystem):
    """The linear equation for r, on the closed loop of a small equation whose gain has the rows `gains`.

    `signals` gives a row of desired outputs and nominal inputs for each time to go.
    """

    def __init__(self, signals: Callable[[Array], Array], equation: Equation, gains: Piecewise) -> None:
        self.signals, self.equation, self.gains = signals, equation, gains
        self.varying, self.unit = equation.varying, np.eye(len(equation))

    def pencils(self, times: Array) -> list[tuple[Array, Array]]:
        return [(A.T, self.unit) for A in np.broadcast_to(self.equation.at(times).A, (len(times), *self.unit.shape))]

    def terms(self, times: Array) -> list[Terms]:
        """At each time, the transposed feedback as a product of two thin matrices, and the source from the target."""
        at, (inputs, cross, outputs, _) = self.equation.at(times), self.equation.weights.at(times)
        signals, m = self.signals(times)[:, :, None], self.equation.B.shape[1]
        if compression := self.equation.compression:
            signals = np.hstack([compression.running(signals[:, :-m, 0].T).T[:, :, None], signals[:, -m:]])
        unmixed, gains = np.linalg.inv(at.input_map), self.gains.each(times)
        left = transposed(unmixed @ (gains if at.mass is None else gains @ at.mass))
        pushed = inputs.all_signs[..., None] * (unmixed @ signals[:, -m:] + cross @ signals[:, :-m])
        sources = left @ pushed - at.H.signed @ (transposed(outputs.columns) @ signals[:, :-m])
        rights = np.broadcast_to(transposed(at.G.columns), gains.shape)
        return [*map(Terms, left, rights, sources[:, :, 0])]

    def inputs(self, times: Array, states: Array) -> Array:
        """The feed-forward that goes with r."""
        at = self.equation.at(np.append(times[0] * (1 + 1e-15), times[1:]))
        return -(at.input_map @ (at.signed_Bt @ states[:, :, None]))[:, :, 0]

    def stepped(self, r: Array) -> Piecewise:
        """The feed-forward of a constant equation from this r, by implicit Euler on the times of the gains."""
        to_go, states = self.gains.edges, [r]
        terms = self.terms(to_go[1:])
        first = terms[-1]  # at t = 0; the other closed loops differ from that one by low rank

        @lru_cache(4)  # the steps of an even grid round to a few values
        def factors(tau: float) -> Any:
            loop = self.equation.constant.A.T - first.left @ first.right
            return la.lapack.dgetrf(self.unit - tau * loop)[:2]

        for tau, at in zip(np.diff(to_go), terms, strict=True):
            sides = np.column_stack([states[-1] + tau * at.source, tau * (at.left - first.left)])
            solved = la.lu_solve(factors(float(f"{tau:.13e}")), sides, check_finite=False)
            states.append(woodbury(solved[:, 0], solved[:, 1:], at.right))
        return Piecewise.linear(to_go, self.inputs(to_go, np.array(states)))

    def integrated(self, monitor: SignalMonitor, accuracy: Accuracy) -> Piecewise:
        """The feed-forward from r = 0, by Radau collocation.

        It must be accurate where it is only a thousandth of its largest value, so each step gets a small share of rtol.
        """
        sizes, tolerance = np.full(2, TINY), max(3 * accuracy.negligible, 1e-11)
        at = self.equation.at(np.linspace(0, accuracy.horizon, 9))
        least = 1e-6 * np.array([1, largest(at.input_map @ at.signed_Bt)])

        def measured(step: TimeStep, states: Array) -> Array:
            return np.array([row_norms(states).max(), row_norms(self.inputs(step.times, states)).max()])

        def error_ratio_of(step: TimeStep) -> float:
            """The step's largest relative error in r or in the feed-forward, over the tolerance."""
            reached, errors = np.maximum(sizes, measured(step, step.states)), measured(step, step.error[None])
            if self.varying:
                errors[1] += interpolation_error(integrator.nodes, self.inputs(step.times, step.states))
            return float(np.max([*errors / np.maximum(reached, reached[0] * least), monitor.misfit(step)])) / tolerance

        with AffineIntegrator(self, STAGES, None) as integrator:
            for checked in (False, True):  # the first run gives only the sizes
                r, edges, values = np.zeros(len(self.unit)), [0.0], []
                integrator.tolerance = tolerance / 10 if checked else 1e-2
                for span in pairwise(self.equation.edges(accuracy.horizon)):
                    share = (span[1] - span[0]) / accuracy.horizon
                    units = max(round(share * (len(accuracy.to_go) - 1)), 1)
                    longest = 2.0 ** np.floor(np.log2(units / max(LEAST_STEPS * share, 1)))
                    for step in integrator.accepted_steps(
                        r, span, units, longest, longest, error_ratio_of if checked else lambda _: 0.0
                    ):
                        r, sizes = (
                            step.states[-1],
                            np.fmax(sizes, measured(step, step.states) / (1 if checked else 10)),
                        )
                        edges.append(step.times[-1])
                        values.append(self.inputs(step.times, step.states))
        return Piecewise(np.array(edges), integrator.nodes, np.array(values))
