import numpy as np
import pytest
import scipy.linalg as la
import skfem
from numpy.testing import assert_allclose

from dre_tt import InputError, models
from dre_tt.models.patches import OBSERVED_DISCS, loads, quadrature

from references import full, orders


def rates(model):
    d = full(model.problem)
    return np.sort(la.eigvals(la.solve(d.E, d.A)).real)[::-1]


@pytest.mark.parametrize(
    ("build", "sizes"), [(models.heat_1d, (9, 17)), (models.heat, (9, 17)), (models.heat_3d, (5, 9))]
)
def test_heat_eigenvalues_converge_at_second_order(build, sizes):
    leading = np.array([rates(build(points))[:2] for points in sizes])
    assert_allclose(leading[:, 0], 0, atol=1e-9)
    assert orders(np.abs(leading[:, 1] + np.pi**2)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("upwind", "order"), [(False, 2), (True, 1)])
def test_convection_operator_is_consistent(upwind, order):
    errors = []
    for points in (63, 127):
        model = models.convection_diffusion(points, upwind=upwind)
        (sx, sy), (cx, cy) = np.sin(np.pi * model.coordinates), np.cos(np.pi * model.coordinates)
        exact = (200 - 2 * np.pi**2) * sx * sy + 20 * np.pi * cx * sy - 10 * np.pi * sx * cy
        errors.append(np.abs(model.problem.A @ (sx * sy) * (points + 1) ** 2 - exact).max())
    assert orders(errors) == pytest.approx(order, abs=0.1)


def test_convection_has_three_unstable_modes_and_upwinding_keeps_couplings_positive():
    assert np.count_nonzero(rates(models.convection_diffusion(17)) > 0) == 3
    for upwind in (False, True):
        A = models.convection_diffusion(9, diffusion=0.01, upwind=upwind).problem.A.toarray()
        assert ((A - np.diag(A.diagonal())).min() >= 0) == upwind


@pytest.mark.parametrize("build", [models.heat, models.boundary_control, models.heat_3d, models.convection_diffusion])
def test_outputs_are_means_over_their_patches(build):
    model = build(17)
    assert_allclose(model.problem.C @ model.coordinates.T, [patch.centre for patch in model.observations], atol=1e-12)


def test_inputs_have_the_measure_of_their_patches_even_on_a_coarse_mesh():
    assert_allclose(models.heat(3).problem.B.sum(axis=0), np.pi * np.array([0.01, *[0.0025] * 4]))
    assert_allclose(models.twelve_patches(5).problem.B.sum(axis=0), 1 / 3)
    model = models.boundary_control(5)
    assert_allclose(model.coordinates @ model.problem.B, [[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]], atol=1e-12)


def test_loads_agree_with_the_basis_functions_of_scikit_fem():
    axis = np.linspace(0, 1, 4)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP1())
    points, weight = quadrature(OBSERVED_DISCS[1], 1 / 3)
    expected = weight * np.asarray(basis.probes(points).sum(axis=0)).ravel()
    assert_allclose(loads(OBSERVED_DISCS[1:2], 4)[:, 0], expected[np.lexsort(basis.mesh.p[::-1])], atol=1e-14)


def test_prolongation_is_exact_for_linear_functions_and_second_order_between_unnested_grids():
    coarse, fine = models.heat_3d(3), models.heat_3d(5)
    assert_allclose(models.prolongation(coarse, fine) @ coarse.coordinates.T, fine.coordinates.T, atol=1e-14)
    errors = []
    for points in (17, 35):
        coarse, fine = models.convection_diffusion(points), models.convection_diffusion(2 * points - 1)
        low, high = (np.sin(np.pi * model.coordinates).prod(axis=0) for model in (coarse, fine))
        errors.append(np.abs(models.prolongation(coarse, fine) @ low - high).max())
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("points", [1, 2.5, 10**7])
def test_bad_sizes(points):
    with pytest.raises(InputError, match="points"):
        models.heat(points)


def test_string_has_the_frequencies_and_the_damping_of_the_wave_equation():
    rates = np.linalg.eigvals(models.string(201, damping=0.02).problem.A.toarray())
    slowest = np.sort_complex(1j * rates[rates.imag < -1])[:3]
    assert slowest.real == pytest.approx(np.pi * np.arange(1, 4), rel=1e-3)
    assert slowest.imag == pytest.approx(-0.01, rel=1e-6)
