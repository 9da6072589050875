"""The answer is right, or the solver raises."""

import os

import awkward
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from precise import KINDS, awkward_problem, precise_error, precise_gains

import dre_tt as dre
from dre_tt.dense.constant.doubling import Doubling

from references import distance, euler_solution, gains, random_problem

COUNT = int(os.environ.get("DRE_TT_PROBLEMS", "20"))
OTHER_KINDS = [awkward.euler, awkward.newton, awkward.held, awkward.discrete, awkward.indefinite]
OTHER_KINDS += [awkward.discrete_varying, awkward.varying]
CART = {"A": [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 20, 0]], "B": [0, 1, 0, -2]}


def test_awkward_problems_are_right_or_refused_and_seldom_refused():
    refused = []
    for seed in range(COUNT):
        problem, path = awkward_problem(seed), ("dense", "krylov")[seed // len(KINDS) % 2]
        try:
            solution = dre.solve(problem, dre.Projection(path=path))
        except dre.ConvergenceError:
            refused.append(seed)
        else:
            assert precise_error(solution, awkward.exact_gains(seed)) <= 1e-5, seed
    print(f"{len(refused)} of {COUNT} refused: {refused}")
    assert len(refused) <= 0.02 * COUNT


@pytest.mark.parametrize(
    "problem",
    [
        dre.Problem(**CART, Qf=1e10, t_final=1),
        dre.Problem(**CART, Q=0, Qf=1, t_final=20),
        dre.Problem(np.eye(9, k=1), np.eye(9)[-1], np.eye(9)[0], t_final=100),
    ],
    ids=["end state", "only an end state", "integrators"],
)
def test_well_posed_extremes_are_solved(problem):
    assert precise_error(dre.solve(problem), precise_gains(problem)) <= 1e-5


def test_unobserved_unstable_mode_on_a_very_long_horizon_costs_its_mirror_image():
    problem = dre.Problem(**CART, Q=0, Qf=1, t_final=1e6)
    poles = la.eigvals(problem.A.toarray() - problem.B @ dre.solve(problem).gain(0))
    assert np.sort(poles.real) == pytest.approx([-(20**0.5), -(20**0.5), 0, 0], abs=1e-3)


def rod(n):
    return (n + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("mode", [[[1.0]], [[1.0, 30], [-30, 1]]], ids=["real", "oscillating"])
def test_basis_finds_an_unstable_mode_that_is_barely_seen(mode):
    A = sp.block_diag([rod(150), np.array(mode)])
    seen = np.r_[np.linspace(0, 1, 150), np.full(len(mode), 1e-9)]
    problem = dre.Problem(A, np.ones(len(seen)), seen, t_final=60)
    P = la.solve_continuous_are(A.toarray(), problem.B, np.outer(seen, seen), 1, balanced=False)
    K = dre.solve(problem, dre.Projection(path="krylov")).gain(0)
    assert la.norm(K - problem.B.T @ P) <= 1e-5 * la.norm(K)


@pytest.mark.parametrize("path", ["dense", "krylov"])
def test_growing_reference_that_no_input_drives(path):
    """On a long horizon the gain on the reference solves a linear equation, since the closed loop decays faster."""
    plant, b, c = rod(40).toarray(), np.ones((40, 1)), np.linspace(0, 1, 40)[None]
    problem = dre.Problem(la.block_diag(plant, 1), np.append(b, 0), np.append(c, -1), t_final=30)
    K = b.T @ la.solve_continuous_are(plant, b, c.T @ c, 1)
    expected = np.append(K, b.T @ la.solve((plant - b @ K).T + np.eye(40), c.T))
    assert (
        distance(gains(dre.solve(problem, dre.Projection(path=path)), [0, 9])[:, 0], np.array([expected] * 2)) <= 1e-5
    )


@pytest.mark.parametrize("method", [dre.Projection(), dre.Projection("euler"), dre.NewtonKleinman()])
def test_a_gain_that_round_off_decides_is_refused(method):
    """C misses the unstable mode but for rounding, which grows to full size within the horizon."""
    T = la.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    problem = dre.Problem(T @ np.diag([1.0, -1, -2]) @ T.T, T @ np.ones(3), T @ [0, 1, 1], t_final=60)
    with pytest.raises(dre.ConvergenceError):
        dre.solve(problem, method, steps=300)


@pytest.mark.parametrize("method", [dre.Projection(), dre.Projection("euler"), dre.NewtonKleinman()])
def test_a_nearly_singular_R_is_refused(method):
    R = np.array([[1, 1 - 1e-12], [1 - 1e-12, 1]])
    with pytest.raises(dre.ConvergenceError, match="singular R"):
        dre.solve(dre.Problem(-np.eye(2), np.eye(2), R=R, t_final=1), method, steps=20)


def test_cost_warns_only_of_an_x0_that_is_too_cheap():
    model = dre.models.heat(17)
    solution = dre.solve(model.problem, steps=10, rtol=1e-4)
    assert solution.cost(np.ones(289)) > 0
    L, D = solution.factors(0)
    seen = model.problem.E @ L
    cheap = la.lstsq(seen.T, la.eigh(D)[1][:, 0])[0]
    with pytest.warns(dre.Notice, match="cheaper"):
        solution.cost(cheap)


@pytest.mark.parametrize("kind", OTHER_KINDS, ids=lambda kind: kind.__name__)
def test_the_other_kinds_are_right_and_seldom_refused(kind):
    """The quick sample holds each kind of awkwardness, and allows no refusal at all."""
    seeds = range(3, 3 + (len(KINDS) if COUNT == 20 else COUNT))
    errors = {seed: awkward.error_of(*kind(seed, ("dense", "krylov")[seed % 2])) for seed in seeds}
    refused = [seed for seed, error in errors.items() if error is None]
    print(f"{kind.__name__}: {len(refused)} of {len(seeds)} refused: {refused}")
    assert len(refused) <= len(seeds) // 20
    assert not {seed: error for seed, error in errors.items() if seed not in refused and not error <= 1e-5}


def test_maps_in_matrices_are_right_or_give_way_to_roots(monkeypatch):
    monkeypatch.setattr("dre_tt.dense.routes.SCANNED", 0)
    monkeypatch.setattr(Doubling, "square_roots", property(lambda self: self.precision.square_roots_in_maps))
    for kind in (awkward.constant, awkward.held, awkward.discrete):
        assert all(awkward.error_of(*kind(seed, "krylov")) <= 1e-5 for seed in range(5, 10))


@pytest.mark.parametrize(("seed", "Qf", "R"), [(146, 6e6, 4e-4), (145, 4e4, 8e-5)])
def test_the_first_leaps_of_implicit_euler_keep_their_small_directions(seed, Qf, R):
    problem = dre.Problem(**random_problem(seed).arguments() | {"Qf": Qf, "R": R, "N": None})
    solution = dre.solve(problem, dre.Projection("euler"), steps=12, rtol=1e-4)
    assert distance(gains(solution), euler_solution(problem, solution.times)[0]) < 1e-4
