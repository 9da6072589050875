"""Calls that could mean something else than they do, and arguments of the wrong form."""

import numpy as np
import pytest
import scipy.signal

import dre_tt as dre

STEPS = np.ones((4, 1, 1))


def test_a_last_weight_that_plays_no_part():
    with pytest.warns(dre.Notice, match="pass it as Qf"):
        dre.lqr(STEPS, 1, np.ones((5, 1, 1)), 1, dt=1)


def test_a_target_without_a_row_for_the_terminal_cost():
    with pytest.warns(dre.Notice, match="the last is repeated"):
        dre.track(dre.lqr(STEPS, 1, 1, 1, Qf=1, dt=1), state=[1, 2, 3, 4])


def test_an_output_target_after_lqr_of_a_system():
    solution = dre.lqr(scipy.signal.StateSpace(-1, 1, 10, 0), 1, 1)
    with pytest.warns(dre.Notice, match="from_system"):
        dre.track(solution, output=1)


def test_inputs_that_are_differences_of_huge_terms():
    solution = dre.lqr([[0, 1], [0, 0]], [0, 1], 0, 1, Qf=1e14, t_final=1.0)
    with pytest.warns(dre.Notice, match="inputs from t = 1 on may be wrong"):
        dre.simulate(solution, [-1, 0])
    with pytest.warns(dre.Notice, match="inputs from t = 0.99. on may be wrong"):
        run = dre.simulate(dre.track(solution, state=[1, 0]), [0, 0])
    assert run.inputs[:900, 0] == pytest.approx(6 - 12 * run.times[:900], abs=0.01)


def test_times_in_single_precision_pick_their_own_step():
    solution = dre.lqr(np.ones((100, 1, 1)), 1, 1, 1.0 + 99 * (np.arange(100) % 2)[:, None, None], Qf=1, dt=0.01)
    single, wanted = solution.times.astype("f4"), solution.gain(solution.times)
    for found in (solution.gain(single), [*solution.gains(single)], [*map(solution.gain, single)]):
        assert np.allclose(found, wanted, rtol=1e-12)


def test_lists_and_scalars_serve_as_arrays():
    solution = dre.lqr(-np.eye(2), [0, 1], 1, 1, t_final=1, steps=2)
    assert solution.inputs([[1, 1]] * 3)[0] == pytest.approx(solution.input(0.0, [1, 1]))
    assert np.allclose([*solution.gains(0.5)], [solution.gain(0.5)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dre.lqr(-1, 1, 1, 1, t_final=1).inputs(np.ones((5, 1))), "states is 5 x 1"),
        (lambda: dre.Problem(np.ones((3, 1, 2, 2)), [0, 1], dt=1), "A has 4 axes"),
        (lambda: dre.track(dre.lqr(-1, 1, 1, 1), drift=np.sin), "drift varies"),
        (lambda: dre.solve_nested(2 * [dre.Problem(-1, 1, t_final=1)], [[[1e200]]]), r"prolongations\[0\] has"),
    ],
)
def test_a_refusal_names_the_argument_and_the_cause(call, message):
    with pytest.raises(dre.InputError, match=message):
        call()
