"""Figures. Each function draws on the axes `ax`, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .balancing.truncation import ReducedModel
from .base import convert
from .base.arrays import Array, row_norms
from .base.errors import InputError
from .base.report import Report
from .control.trajectory import Trajectory
from .estimation.kalman import Estimator
from .estimation.records.estimates import Estimates
from .models import Model
from .models.patches import Ball
from .solution.solution import Solution
from .tensor.lowrank import LowRank

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 12  # more are unreadable; of wider signals an even selection is drawn
SPIKE = 10  # a gain that peaks this far above its usual size gets a logarithmic axis
MOST_TIMES = 1500  # A gain is evaluated at no more than so many times.


def newton_history(source: Solution | Report, ax: "Axes | None" = None) -> "Axes":
    """The relative change at each step, with one curve for each mesh."""
    report, ax = _report(source), _axes(ax)
    for level in report.levels:
        changes = np.array([step.change for step in level.steps]).clip(1e-17)
        ax.semilogy(np.arange(1, len(changes) + 1), changes, "o-", markersize=4, label=f"n = {level.n}")
    return _over_steps(ax, report, "relative change")


def ranks(source: Solution | Report, ax: "Axes | None" = None) -> "Axes":
    """The time rank (solid) and the space rank (dashed) at each Newton step, or the size of a projection basis."""
    report, ax = _report(source), _axes(ax)
    for number, level in enumerate(report.levels):
        steps, colour = np.arange(1, len(level.steps) + 1), f"C{number}"
        time, space = np.reshape([step.ranks for step in level.steps], (-1, 2)).T
        ax.plot(steps, space, "s--", color=colour, markersize=4, label=f"space, n = {level.n}")
        if report.method != "Projection":
            ax.plot(steps, time, "o-", color=colour, markersize=4, label=f"time, n = {level.n}")
    ax.set_ylim(0, 1.4 * ax.get_ylim()[1])  # room for the legend
    return _over_steps(ax, report, "rank")


def singular_values(
    source: Solution | Trajectory | ReducedModel | Mapping[str, Array], ax: "Axes | None" = None
) -> "Axes":
    """Draw singular values: of both unfoldings of P, of a trajectory's state and adjoint, or any given by name.

    For a reduced model it draws the values that were balanced, and the error bound for each order.
    """
    if isinstance(source, ReducedModel):
        ax, orders = _axes(ax), np.arange(1, len(source.singular_values) + 1)
        ax.semilogy(orders, source.singular_values, ".-", markersize=4, label="singular value")
        ax.semilogy(orders[:-1], source.error_bounds[1:-1], "--", label="error bound")
        ax.axvline(source.problem.n, color="grey", linestyle=":", label=f"order {source.problem.n}")
        return _labelled(ax, "order", "")
    if isinstance(source, Solution):
        source = dict(zip(("time unfolding", "space unfolding"), source.tensor.singular_values(), strict=True))
    elif isinstance(source, Trajectory):
        source = {
            name: part.singular_values() if isinstance(part, LowRank) else np.linalg.svd(part, compute_uv=False)
            for name, part in (("state", source.states), ("adjoint", source.adjoint))
            if part is not None
        }
    ax = _axes(ax)
    for name, values in source.items():
        values = values[values > 0]
        ax.semilogy(np.arange(1, len(values) + 1), values / values.max(initial=0), ".-", markersize=4, label=name)
    return _labelled(ax, "index", "singular value / largest")


def gains(solution: Solution, ax: "Axes | None" = None, *, entries: Sequence[tuple[int, int]] = ()) -> "Axes":
    """The norm of each input's row of K(t), or the `entries` (input, state) of K(t), which count from zero."""
    times, (m, n) = _some(solution.times, MOST_TIMES), (solution.problem.m, solution.problem.n)
    if wrong := [(i, j) for i, j in entries if not (0 <= i < m and 0 <= j < n)]:
        raise InputError(f"entries asks for K_{wrong[0][0] + 1}_{wrong[0][1] + 1}, but K is {m} x {n}.")
    ax = _axes(ax)
    if len(entries):
        values = np.array([K[tuple(np.transpose(entries))] for K in solution.gains(times)])
        for (i, j), curve in zip(entries, values.T, strict=True):
            ax.plot(times, curve, label=f"K_{i + 1}_{j + 1}")
        return _labelled(ax, "time t", "entries of K(t)")
    norms = np.array([*map(row_norms, solution.gains(times))])
    if norms.max() > SPIKE * np.median(norms.max(axis=1)) > 0:
        ax.set_yscale("log")
    return _curves(ax, times, norms, "input", "norm of row of K(t)")


def trajectory(result: Trajectory, ax: Any = None, *, what: str = "outputs", target: bool = False) -> Any:
    """The "outputs", "inputs" or "states" over time, or "both" of the first two on a pair of axes, inputs below.

    With `target`, the desired outputs are dashed. The estimates of states are dotted.
    """
    convert.choice("what", what, "outputs", "inputs", "states", "both")
    if what == "both":
        upper, lower = pair = _axes(None, 2) if ax is None else ax
        trajectory(result, upper, target=target).set_xlabel("")
        trajectory(result, lower, what="inputs")
        return pair
    ax, first = _axes(ax), len(ax.lines) if ax is not None else 0
    _curves(ax, result.times, getattr(result, what), what[:-1], what)
    desired = np.zeros((len(result.times), result.outputs.shape[1])) if result.desired is None else result.desired
    beside = {"outputs": desired if target else None, "states": result.estimates}.get(what)
    if beside is None:
        return ax
    style, label = ("--", "target") if what == "outputs" else (":", "estimate")
    for line, column in zip([*ax.lines][first:], _drawn(beside), strict=True):
        ax.plot(result.times, beside[:, column], style, color=line.get_color(), linewidth=1)
    ax.plot([], [], style, color="grey", label=label)
    return _labelled(ax, "time t", what)


def variance(estimator: Estimator, ax: "Axes | None" = None) -> "Axes":
    """The largest and the mean variance of the estimation error over the states."""
    times = _some(estimator.times[::-1], 50)[::-1]
    ax, values = _axes(ax), np.array([(L @ D * L).sum(axis=1) for L, D in map(estimator.factors, times)])
    ax.plot(times, values.max(axis=1), label="largest")
    ax.plot(times, values.mean(axis=1), label="mean")
    return _labelled(ax, "time t", "variance of the error")


def estimates(result: Estimates, ax: "Axes | None" = None, *, kind: str = "smoothed") -> "Axes":
    """Draw each output's readings, its estimate, and a band of two standard deviations about that."""
    ax, (means, variances) = _axes(ax), result.measured(kind)
    for j in _drawn(means):
        colour = ax.plot(result.times, means[:, j], label=f"y {j + 1}")[0].get_color()
        width = 2 * np.sqrt(variances[:, j])
        ax.fill_between(result.times, means[:, j] - width, means[:, j] + width, color=colour, alpha=0.2, linewidth=0)
        ax.plot(result.times, result.outputs[:, j], ".", color=colour, markersize=3)
    return _labelled(ax, "time t", f"{kind} outputs")


def field(model: Any, values: Any, ax: "Axes | None" = None, *, label: str = "state", **style: Any) -> "Axes":
    """A state on the model's mesh; in 3D, its middle plane. `style` goes to matplotlib, such as vmin and vmax.

    In place of a model it takes a triangular mesh of scikit-fem, with a value for each node or for each interior one.
    """
    if not isinstance(model, Model):
        return _on_triangles(model, values, _axes(ax), label, style)
    values = convert.vector("values", values, model.problem.n, "state").reshape([len(model.axis)] * model.dimension)
    ax = _axes(ax)
    if model.dimension == 1:
        ax.plot(model.axis, values, label=label, **style)
        return _labelled(ax, "position ξ", "state")
    plane = values if model.dimension == 2 else values[:, :, len(model.axis) // 2]
    image = ax.pcolormesh(model.axis, model.axis, plane.T, rasterized=True, **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    return _square(ax)


def patches(model: Model, ax: "Axes | None" = None) -> "Axes":
    """Draw where a 2D model is controlled and observed."""
    from matplotlib.patches import Circle

    if model.dimension != 2:
        raise InputError(f"model is {model.dimension}D; patches are drawn for 2D models only.")
    ax = _axes(ax)
    for label, group, colour in (("observed", model.observations, "C0"), ("controlled", model.controls, "C3")):
        for number, patch in enumerate(group):
            style: dict[str, Any] = {"color": colour, "alpha": 0.55, "label": None if number else label}
            if isinstance(patch, Ball):
                ax.add_patch(Circle((patch.centre[0], patch.centre[1]), patch.radius, linewidth=0, **style))
            else:  # a little short, so that neighbours stay apart
                ends = np.array([[0.96, 0.04], [0.04, 0.96]]) @ [patch.start, patch.end]
                ax.plot(*ends.T, linewidth=6, solid_capstyle="butt", clip_on=False, **style)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=2, frameon=False)
    return _square(ax)


def _on_triangles(mesh: Any, values: Any, ax: "Axes", label: str, style: dict[str, Any]) -> "Axes":
    """Draw values on a triangular mesh of scikit-fem. They may be those of all nodes, or of the interior ones."""
    from skfem import MeshTri1

    convert.instance("model", mesh, MeshTri1, "pass one of dre_tt.models, or a triangular mesh of scikit-fem")
    at_nodes, nodes = np.zeros(mesh.nvertices), mesh.interior_nodes()
    nodes = nodes if np.size(values) == len(nodes) else np.arange(len(at_nodes))
    at_nodes[nodes] = convert.vector("values", values, len(nodes), "node")
    style = {"shading": "gouraud", "triangles": mesh.t.T} | style
    image = ax.tripcolor(mesh.p[0], mesh.p[1], at_nodes, **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="ξ₁", ylabel="ξ₂", aspect="equal")
    return ax


def _axes(ax: "Axes | None", rows: int = 1) -> Any:
    """The given axes, or so many rows of new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(rows, sharex=True, layout="constrained")[1]


def _report(source: Solution | Report) -> Report:
    """The report itself, or that of a solution."""
    return source if isinstance(source, Report) else source.report


def _some(times: Array, count: int) -> Array:
    """Spread evenly, and crowding towards the last."""
    last = len(times) - 1
    spread = np.append(np.linspace(0, last, count), last + 1 - np.geomspace(1, last + 1, 20 + count // 10))
    return times[np.unique(spread.round().astype(int))]


def _drawn(values: Array | LowRank) -> Array:
    """The numbers of the columns to draw: all of them, or an even sample if they are many."""
    return np.unique(np.linspace(0, values.shape[1] - 1, MOST_CURVES).round().astype(int))


def _curves(ax: "Axes", times: Array, values: Array | LowRank, name: str, ylabel: str) -> "Axes":
    """Draw columns of values over time, each labelled with the name and its number."""
    for column in _drawn(values):
        ax.plot(times, values[:, column], label=f"{name} {column + 1}")
    return _labelled(ax, "time t", ylabel)


def _over_steps(ax: "Axes", report: Report, ylabel: str) -> "Axes":
    """Label axes that run over the steps of a report."""
    ax.locator_params(axis="x", integer=True)
    return _labelled(ax, "enlargement of the basis" if report.method == "Projection" else "Newton step", ylabel)


def _labelled(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    """Give the axes their labels, a grid, and a legend if any curve has a label."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(visible=True, alpha=0.3)
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small", ncols=1 + (len(labels) > 5))
    return ax


def _square(ax: "Axes") -> "Axes":
    """Set up the axes for the unit square."""
    ax.set(xlabel="ξ₁", ylabel="ξ₂", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return ax
