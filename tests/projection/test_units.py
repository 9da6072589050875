"""Models whose parts differ in scale. Neither their units nor an output that no input can move may spoil the gain."""

import os

import numpy as np
import pytest
import scipy.sparse as sp

import dre_tt as dre

import unequal
from unequal import TIMES, dense_gains, in_other_units, joined, rod, row_error

COUNT = int(os.environ.get("DRE_TT_PROBLEMS", "2"))
STATES = int(os.environ.get("DRE_TT_STATES", "300"))


def pair(nodes=(80, 70), states=1.0, loud=1.0, driven=2):
    """Two uncoupled rods. The second may have other units, a loud output, or no input."""
    d = joined([rod(nodes[0]), rod(nodes[1], 0.02, 20, 0.1)])
    d.A, d.E, d.B, d.R, d.story = d.A.tocsr(), d.E.tocsr(), d.B[:, :driven], d.R[:driven], ""
    d.states, d.inputs, d.C[1] = np.where(d.part, states, 1.0), np.ones(driven), loud * d.C[1]
    return d


@pytest.mark.parametrize("kind", unequal.KINDS)
def test_each_row_of_the_gain_is_right_and_seldom_refused(kind):
    errors = [unequal.error_of(kind, seed, STATES, dre.Projection(path="krylov")) for seed in range(COUNT)]
    assert all(error is None or error <= 1 for error in errors) and errors.count(None) <= COUNT / 50


@pytest.mark.parametrize(
    ("kind", "seed", "rtol"),
    [("infinite horizon", 59, 1e-4), ("mass matrix", 85, 2e-2), ("filter", 153, 2e-2), ("infinite horizon", 151, 1e-5)],
)
def test_a_gain_that_rests_for_a_round_while_its_residual_is_large_has_not_converged(kind, seed, rtol):
    assert unequal.error_of(kind, seed, 300, dre.Projection(path="krylov"), rtol) <= 1


@pytest.mark.parametrize("route", unequal.ROUTES)
def test_a_change_of_units_gives_the_same_controller(route):
    changes = [unequal.change_by_units(route, seed) for seed in range(1, COUNT)]
    assert all(change is None or change <= 2 for change in changes) and changes.count(None) <= COUNT / 50


@pytest.mark.parametrize("path", ["krylov", "dense"])
@pytest.mark.parametrize("states", [1e-6, 1e4])
def test_a_rod_in_other_units_keeps_its_input(path, states):
    d = pair(states=states)
    gains = dre.solve(in_other_units(d), dre.Projection(path=path), rtol=1e-3).gain(TIMES)
    assert row_error(gains * d.states, dense_gains(d)) <= 1e-2


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_loud_output_that_no_input_moves_leaves_the_gain_as_it_is(rtol):
    solution = dre.solve(in_other_units(pair(loud=1e4, driven=1)), dre.Projection(path="krylov"), rtol=rtol)
    assert row_error(solution.gain(TIMES), dense_gains(pair(driven=1))) <= 10 * rtol


def test_a_change_that_hovers_at_round_off_ends_the_search_with_that_cause():
    """Turned coordinates mix the loud rod into every state, so that no scaling can keep its round-off apart."""
    d = pair((200, 200), loud=1e6, driven=1)
    turn = sp.kron([[0.8, 0.6], [-0.6, 0.8]], sp.eye_array(200))
    problem = dre.Problem(turn @ d.A @ turn.T, turn @ d.B, d.C @ turn.T, R=1e-3, t_final=2)
    with pytest.raises(dre.ConvergenceError, match="round-off") as caught:
        dre.solve(problem, dre.Projection(path="krylov"))
    assert caught.value.report.steps[-1].ranks[1] < 250


def test_a_heater_that_moves_needs_about_as_many_terms_as_its_rank():
    x = np.linspace(0, 1, 600)
    problem = dre.Problem(-sp.eye_array(600), lambda t: np.exp(-((60 * (x - t)) ** 2)), x, t_final=1)
    B = problem.resolved(np.linspace(0, 1, 1001), 1e-6).B
    assert len(B.table) < 240 and abs(B(0.4321).ravel() - problem.B(0.4321).ravel()).max() < 1e-9


def test_the_limit_on_terms_is_named():
    x = np.linspace(0, 1, 1500)
    problem = dre.Problem(-sp.eye_array(1500), lambda t: np.exp(-((400 * (x - t)) ** 2)), x, t_final=1)
    with pytest.raises(dre.InputError, match="B .* 500 constant matrices.*limit"):
        dre.solve(problem)


@pytest.mark.parametrize(("kind", "seed", "rtol"), [("continuous", 166, 1e-4), ("discrete", 155, 1e-4)])
def test_a_faint_part_of_the_gain_stays_right_in_units_that_magnify_it(kind, seed, rtol):
    assert unequal.error_of(kind, seed, 300, dre.Projection(path="krylov"), rtol) <= 1


@pytest.mark.parametrize(("seed", "rtol"), [(2, 2e-2), (34, 1e-3), (57, 1e-3), (1048, 2e-2), (1076, 2e-2)])
def test_newton_resolves_a_faint_part_of_the_gain_by_itself(seed, rtol):
    error = unequal.error_of("continuous", seed, 300, dre.NewtonKleinman(scheme="exact", fallback=False), rtol)
    assert error is not None and error <= 1
