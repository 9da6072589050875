from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import dre_tt as dre
from dre_tt.base.clock import Clock
from dre_tt.dense.constant import doubling
from dre_tt.projection.enrichment import krylov
from dre_tt.projection.error_estimate import SPARE, remaining_error, vectors_needed
from dre_tt.sparse import shifted
from dre_tt.standard_form.form import StandardForm

from references import distance, gains, ode_solution, random_problem


def matrix_free(pencil):
    """The same pencil, with no entry to read."""
    products = {name: aslinearoperator(getattr(pencil, name)) for name in ("A", "E", "At", "Et")}
    facts = ("n", "equations", "states", "definite", "symmetric", "fastest", "full", "shifted")
    facts += ("free", "growth", "kept", "coordinates")
    return SimpleNamespace(**products, **{name: getattr(pencil, name) for name in facts})


@pytest.mark.parametrize("seed", range(3))
def test_the_basis_loop_needs_only_products_and_shifted_solves(seed):
    problem = random_problem(seed, n=40)
    form = StandardForm.of(problem)
    vars(form)["pencil"] = matrix_free(form.pencil)
    loop = dre.Projection(path="krylov").search(form, np.linspace(0, problem.t_final, 9), 1e-7, lambda _: None)
    with closing(loop.candidates()) as candidates:
        space, _, iterate = next(candidates)
    V = space.lifted(np.eye(len(iterate)))
    found = problem.E.T @ V @ iterate.slices_at(iterate.to_go[-1:])[0] @ V.T @ problem.E
    expected = ode_solution(problem, np.array([0, problem.t_final]))[1][0]
    assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)


class Round(SimpleNamespace):
    predicted_error = 0.0

    def __len__(self):
        return self.size


def test_the_vectors_that_are_needed_just_satisfy_the_estimate_where_the_error_falls_geometrically():
    def error(size):
        return 10 ** (-size / 20)

    before = Round(size=70, residual=error(70), previous=True)
    last = Round(size=110, residual=error(110), change=error(70))
    more = vectors_needed(last, before, 2e-6, 3.0) / SPARE
    assert 0 < more < 40
    assert remaining_error(Round(change=error(110), residual=error(110 + more)), last, 3.0) == pytest.approx(2e-6)
    for change in (np.inf, np.nan, 1.0):
        assert vectors_needed(Round(**vars(last) | {"change": change}), before, 2e-6, 3.0) == np.inf


def test_a_short_last_round_still_meets_the_tolerance():
    problem = dre.models.heat(25).problem
    accurate = dre.solve(problem, steps=10, rtol=1e-9)
    shortened = []
    for rtol in (1e-5, 3e-6, 1e-6, 3e-7):
        solution = dre.solve(problem, steps=10, rtol=rtol)
        added = np.diff([step.ranks[1] for step in solution.report.steps])
        shortened.append(added[-1] < 45)
        assert distance(gains(solution), gains(accurate)) <= max(solution.report.error_estimate, rtol)
    assert any(shortened)


def test_the_gain_that_is_followed_on_the_last_basis_but_one_is_within_its_estimate(monkeypatch):
    sizes, completed = [], doubling.Doubling.completed
    monkeypatch.setattr(doubling, "WORTH_NARROWING", 0)
    monkeypatch.setattr(doubling.Doubling, "completed", lambda *given: sizes.append(len(given[1])) or completed(*given))
    problem, times, taken = dre.models.heat(17).problem, np.linspace(0, 0.99, 34), 0
    expected = dre.solve(problem, dre.Projection(path="dense"), rtol=1e-8).gain(times * problem.t_final)
    for rtol in np.geomspace(1e-3, 1e-6, 7):
        solution = dre.solve(problem, rtol=rtol)
        taken += sizes[-1] == solution.report.steps[-2].ranks[1]
        assert distance(solution.gain(times * problem.t_final), expected) <= solution.report.error_estimate <= 4 * rtol
    assert taken


def test_scarce_factorisations_are_used_for_more_shifts_at_the_same_accuracy(monkeypatch):
    class Counting:
        count = 0

        def factorize(self, matrix):
            self.count += 1
            return dre.SuperLU().factorize(matrix)

    problem, narrow, wide = dre.models.heat(33).problem, Counting(), Counting()
    reference = dre.solve(problem, rtol=1e-9)
    monkeypatch.setattr(shifted, "CACHE_COUNT", 2)
    solution = dre.solve(problem, dre.Projection(solver=wide))
    monkeypatch.setattr(krylov, "WIDE_REUSE", krylov.REUSE)
    dre.solve(problem, dre.Projection(solver=narrow))
    assert wide.count < narrow.count
    assert distance(gains(solution), gains(reference)) < 1e-5


def test_small_changes_prove_nothing_while_a_large_residual_stays():
    last = Round(residual=0.1, predicted_error=3e5, change=0.02)
    assert remaining_error(Round(residual=0.1, predicted_error=3e5, change=5e-5), last, 3.0) == 1
    assert remaining_error(Round(residual=0.01, predicted_error=3e5, change=5e-5), last, 3.0) < 0.1


def test_a_finite_horizon_scales_a_discrete_eigenvalue_wherever_it_lies():
    clock, values = Clock(0.01), np.array([1.001, 3j, -1.001])
    assert clock.pole(clock.faster(clock.rate(values), 5.0)) == pytest.approx(values * clock.pole(5.0), rel=1e-7)
    assert Clock(0.0).faster(2 + 1j, 5.0) == 7 + 1j


@pytest.mark.parametrize(("last_prediction", "error"), [(2e-4, 1.5e-6), (7e-5, 3e-6), (5e-5, 3e-6)])
def test_a_prediction_counts_less_only_after_it_proved_far_too_large(last_prediction, error):
    last = Round(residual=5e-5, predicted_error=last_prediction, change=3e-5)
    iterate = Round(residual=5e-7, predicted_error=1.5e-5, change=1.5e-6)
    assert remaining_error(iterate, last, 3.0) == pytest.approx(error)
