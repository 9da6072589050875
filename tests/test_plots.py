import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

import dre_tt as dre
from dre_tt import plots

MODEL = dre.models.boundary_control(5)
SOLUTION = dre.solve_nested(*dre.models.hierarchy(dre.models.boundary_control, [3, 5]), steps=8, rtol=1e-3)
RUN = dre.open_loop(MODEL.problem, np.ones(25), steps=8)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("draw", "source", "curves", "last"),
    [
        (plots.newton_history, SOLUTION, 2, [step.change for step in SOLUTION.report.steps]),
        (plots.ranks, SOLUTION.report, 4, [step.ranks[0] for step in SOLUTION.report.steps]),
        (plots.gains, SOLUTION, 4, [np.linalg.norm(SOLUTION.gain(t)[-1]) for t in SOLUTION.times]),
        (plots.trajectory, RUN, 9, RUN.outputs[:, -1]),
        (plots.singular_values, SOLUTION, 2, (values := SOLUTION.tensor.singular_values()[1]) / values[0]),
        (plots.singular_values, RUN, 2, (values := RUN.adjoint.singular_values()) / values[0]),
    ],
)
def test_curves_show_the_data_on_labelled_axes(draw, source, curves, last):
    ax = plt.subplots()[1]
    assert draw(source, ax) is ax
    assert len(ax.lines) == curves and ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
    assert_allclose(ax.lines[-1].get_ydata(), last)


def test_field_puts_the_first_coordinate_on_the_horizontal_axis():
    image = plots.field(MODEL, MODEL.coordinates[0]).collections[0].get_array().reshape(5, 5)
    assert_allclose(image, np.tile(MODEL.axis, (5, 1)))


def test_patches():
    ax = plots.patches(MODEL)
    assert (len(ax.patches), len(ax.lines)) == (9, 4)


def test_target_and_inputs_below_outputs():
    problem = dre.Problem(-1, 1, 1, t_final=1)
    run = dre.simulate(dre.track(dre.solve(problem, steps=8), output=np.sin), [0])
    upper, lower = plots.trajectory(run, what="both", target=True)
    assert_allclose(upper.lines[1].get_ydata(), np.sin(run.times), atol=1e-7)
    assert_allclose(lower.lines[0].get_ydata(), run.inputs[:, 0])
    assert upper.get_position().y0 > lower.get_position().y1


def test_variance():
    line = plots.variance(dre.kalman(dre.Problem(0, 1, 1, t_final=2))).lines[0]
    assert_allclose(line.get_ydata(), np.tanh(line.get_xdata()), atol=1e-5)


def test_a_field_on_a_mesh_of_scikit_fem_is_zero_on_the_boundary_that_was_removed():
    mesh = skfem.MeshTri.init_lshaped().refined(2)
    drawn = dre.plots.field(mesh, np.ones(len(mesh.interior_nodes()))).collections[0].get_array()
    assert drawn[mesh.interior_nodes()].all() and not drawn[mesh.boundary_nodes()].any()
