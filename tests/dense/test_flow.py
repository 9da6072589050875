import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from dre_tt.dense.maps.fixed_point import cayley_map, doubled
from dre_tt.dense.maps.flow import Flow
from dre_tt.dense.maps.riccati_map import MatrixMap, scan
from dre_tt.dense.maps.two_point import solve_two_point
from dre_tt.dense.square_roots import Factor


def scalar_solution(a, g, q, x0, t):
    rate = np.sqrt(a * a + g * q)
    tanh = np.tanh(rate * t)
    return (rate * x0 + (a * x0 + q) * tanh) / (rate + (g * x0 - a) * tanh)


@pytest.mark.parametrize("duration", [1e-7, 0.1, 0.3712, 50.0])
def test_flow_matches_the_closed_form_across_twelve_orders_of_stiffness(duration):
    a, x0 = np.array([-1e12, -1.0, 3.0]), np.array([1.0, 2.0, 0.0])
    X = Flow(np.diag(a), *[Factor(np.eye(3))] * 2, unit=0.1).advance(Factor(np.diag(np.sqrt(x0))), duration)
    assert_allclose(X.matrix().diagonal(), scalar_solution(a, 1, 1, x0, duration), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("duration", [1.0, 1e7])
def test_unobserved_unstable_mode_beside_a_slow_one(duration):
    flow = Flow(np.diag([40.0, 0]), Factor(np.eye(2)), Factor(np.zeros((2, 1))), unit=1.0)
    assert_allclose(flow.advance(Factor(np.eye(2)), duration).matrix().diagonal(), [80, 1 / (1 + duration)], rtol=1e-8)


@pytest.mark.parametrize(("size", "square_roots"), [(1.0, True), (1e6, True), (1.0, False)])
def test_rows_after_a_step_are_those_of_the_whole_step(size, square_roots):
    A, L = np.random.default_rng(0).standard_normal((2, 6, 6))
    flow = Flow(A, Factor(A[:, :2]), Factor(A[:1].T), unit=0.1, square_roots=square_roots)
    step, state = flow.step(0.1), flow.start(Factor(size * L))
    after = flow.matrix(step(state))
    assert_allclose(step.rows(A[:2], state), A[:2] @ after, atol=1e-9 * np.abs(after).max())


@pytest.mark.parametrize("square_roots", [True, False])
def test_a_flow_with_signs_is_that_of_the_hamiltonian(square_roots):
    A, B, C, L = np.random.default_rng(1).standard_normal((4, 4, 4)) / 2
    G, H, X = (Factor(M * [1, 0.3, 1, 0.2], np.array([1.0, -1, 1, -1])) for M in (B, C, L))
    whole = la.expm(0.7 * np.block([[-A, G.matrix()], [H.matrix(), A.T]]))
    before, after = np.split(whole @ np.vstack([np.eye(4), X.matrix()]), 2)
    flow = Flow(A, G, H, unit=0.1, square_roots=square_roots)
    assert_allclose(flow.matrix(flow.advance(flow.start(X), 0.7)), after @ la.inv(before), atol=1e-12)


def random_maps(steps, constant=False):
    D, M, N = 0.3 * np.random.default_rng(steps).standard_normal((3, steps, 3, 3))
    maps = MatrixMap(D, M @ M.swapaxes(1, 2), N @ N.swapaxes(1, 2))
    return maps[0] if constant else maps


@pytest.mark.parametrize("steps", [1, 4, 7, 22])
def test_the_scan_gives_what_a_loop_gives(steps):
    maps, X = random_maps(steps), np.eye(3)
    for found, F, G, H in zip(scan(maps, X, steps), maps.F, maps.G, maps.H, strict=True):
        X = H + F.T @ X @ la.inv(np.eye(3) + G @ X) @ F
        assert_allclose(found, X, rtol=1e-10)


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("steps", [1, 2, 7, 12])
def test_cyclic_reduction_satisfies_the_two_point_problem(steps, constant):
    rng, maps = np.random.default_rng(steps), random_maps(steps, constant)
    (a, b), (start, r), X = rng.standard_normal((2, steps, 3)), rng.standard_normal((2, 3)), la.hilbert(3)
    x, adjoint = solve_two_point(maps, a, b, start, X, r)
    for j, step in enumerate(map(maps.__getitem__, range(steps))):
        assert_allclose(x[j + 1], step.F @ x[j] - step.G @ adjoint[j + 1] + a[j], atol=1e-10)
        assert_allclose(adjoint[j], step.H @ x[j] + step.F.T @ adjoint[j + 1] + b[j], atol=1e-10)
    assert_allclose([x[0], adjoint[-1]], [start, X @ x[-1] + r], atol=1e-10)


@pytest.mark.parametrize("size", [30, 211, 403])
def test_a_map_of_any_size_is_its_formula_and_keeps_X_symmetric(size):
    D, L, M = np.random.default_rng(0).standard_normal((3, size, size)) / size**0.5
    F, G, H, X = np.eye(size) + D, Factor(M[:, :5]), M @ M.T, L @ L.T
    after = MatrixMap(D, G, H)(X)
    assert_allclose(after, H + F.T @ X @ la.solve(np.eye(size) + G.matrix() @ X, F), atol=1e-11)
    assert (after == after.T).all()


@pytest.mark.parametrize("shift", [None, 0.3, 40.0])
def test_doubling_a_cayley_transform_gives_the_stabilising_root(shift):
    A, B, C = np.random.default_rng(0).standard_normal((3, 6, 6))
    step, _ = doubled(cayley_map(A, B @ B.T, C.T @ C, shift), 1e-9)
    assert_allclose(step.H, la.solve_continuous_are(A, B, C.T @ C, np.eye(6)), rtol=1e-8)


@pytest.mark.parametrize("size", [0.0, 1.0, 1e5])
def test_a_weight_of_low_rank_reaches_the_same_state_in_one_map(size):
    A, L = np.random.default_rng(0).standard_normal((2, 12, 12))
    equation, X = (A - 3 * np.eye(12), Factor(A[:, :2]), Factor(A[:1].T)), Factor(size * L[:, :3])
    expected = Flow(*equation, unit=0.1).advance(X, 0.8).matrix()
    found = Flow(*equation, unit=0.1, square_roots=False).from_low_rank(X, 0.8)
    assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())
