import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pymor.models.iosys import LTIModel

import dre_tt as dre

from references import full

PLAIN = {
    "A": np.array([[0.0, 1], [-2, -3]]),
    "B": np.array([[0.0], [1]]),
    "C": np.array([[100.0, 1], [0, 1]]),
    "Q": 2 * np.eye(2),
    "R": np.array([[3.0]]),
    "t_final": 2.0,
}


def assert_same(ours, theirs):
    for name, value in vars(full(theirs)).items():
        assert_allclose(getattr(full(ours), name), value, atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "changes",
    [
        {"A": [[0, 1], [-2, -3]], "B": [0, 1]},
        {"A": PLAIN["A"].astype(np.int8), "C": PLAIN["C"].astype(np.uint8)},
        {"A": PLAIN["A"].astype(np.float32), "B": np.array([False, True])},
        {"A": PLAIN["A"] + 0j},
        {"C": PLAIN["C"].view(np.matrix)},
        {"Q": 2, "R": 3, "t_final": np.array([[2]])},
        {"Q": [2, 2], "N": 0, "Qf": 0},
        {"Q": [[2], [2]]},
        {"Q": [[2, 1e-15], [0, 2]]},
        *(
            {name: getattr(sp, f"{layout}_{kind}")(PLAIN[name]) for name in "ABCQR"}
            for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
            for kind in ("array", "matrix")
        ),
    ],
)
def test_other_spellings_give_the_same_problem(changes):
    assert_same(dre.Problem(**PLAIN | changes), dre.Problem(**PLAIN))


def test_duplicate_entries_of_a_narrow_type_do_not_overflow():
    A = sp.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert dre.Problem(A, 1, t_final=1).A.toarray() == 200


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_weight_that_is_indefinite_by_round_off_is_accepted(dtype):
    row = np.array([[-70.3, 0.9]], dtype)
    squared, plain = (dre.Problem(**PLAIN | changes) for changes in ({"C": None, "Q": row.T @ row}, {"C": row, "Q": 1}))
    assert_allclose(dre.solve(squared, steps=5).gain(0), dre.solve(plain, steps=5).gain(0), rtol=1e-5)


LAPLACIAN = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(200, 200))
LARGE = {"A": -LAPLACIAN, "B": np.ones(200), "C": None, "Q": None}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[0, np.nan], [1, 1]]}, r"A holds nan at \[0, 1\]"),
        ({"B": sp.csr_array([[0], [np.inf]])}, r"B holds inf at \[1, 0\]"),
        ({"A": PLAIN["A"] + 1j}, "A holds.*complex"),
        ({"A": [[1, 2], [3]]}, "A is not a rectangular"),
        ({"A": "text"}, "A is not numeric"),
        ({"B": None}, "B is not numeric"),
        ({"A": np.ones((2, 3))}, "A is 2 x 3"),
        ({"A": np.zeros((0, 0))}, "A is 0 x 0"),
        ({"B": np.ones((1, 2))}, "B is 1 x 2.*transposed"),
        ({"C": np.ones((1, 2, 2))}, "C is a stack.*Sampled"),
        ({"Cf": [1, 2, 3]}, "Cf is a vector of length 3"),
        ({"E": np.eye(3)}, "E is 3 x 3"),
        ({"E": np.eye(2, k=1), "A": np.eye(2), "dt": 1}, "E is singular, of index 2"),
        ({"E": lambda t: [[1, 2], [2, 4]]}, "E is singular.*must be constant"),
        ({"E": lambda t: [[0.1, 0.3], [0.7, 2.1]]}, "E is singular"),
        ({"dt": 0.7}, "t_final / dt"),
        ({"R": 0}, "R is not positive definite"),
        ({"R": -1}, "R is not.*-1"),
        ({"Q": [1, -1]}, "Q is indefinite"),
        ({"Qf": [[1, 2], [2, 1]]}, "Qf is indefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"Q": [1, 2, 3]}, "Q is a vector of length 3"),
        ({"N": [10, 0]}, "N.*too large"),
        ({"N": 1}, "N is a scalar"),
        ({"Q": 0, "N": [1e-9, 0]}, "N.*too large"),
        ({"t_final": 0}, "t_final is 0"),
        ({"t_final": -np.inf}, "t_final holds -inf"),
        ({"t_final": [1, 2]}, "t_final is a vector"),
        ({"A": sp.coo_array((10**10, 10**10))}, "A is 10000000000 x"),
        ({"A": np.broadcast_to(0.0, (10**7, 10**7))}, "A.*memory"),
        (LARGE | {"Q": LAPLACIAN - sp.eye_array(200)}, "Q is indefinite"),
        (LARGE | {"E": lambda t: LAPLACIAN - sp.diags_array(LAPLACIAN.sum(axis=1))}, "E is singular"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dre.InputError, match=message):
        dre.Problem(**PLAIN | changes)


def test_a_problem_shares_nothing_with_the_caller_and_cannot_be_changed():
    unsorted = sp.csc_array(([-3.0, 1, -2], [1, 0, 1], [0, 0, 3]), (2, 2))
    given = {"A": unsorted, "B": np.ones((2, 1)), "Q": np.eye(2)}
    problem = dre.Problem(**given, t_final=1)
    dre.solve(problem, steps=3)
    assert unsorted.indices.tolist() == [1, 0, 1] and all(given[name].flags.writeable for name in "BQ")
    before = pickle.loads(pickle.dumps(problem))
    unsorted.data[:], given["B"][:], given["Q"][:] = 7, 7, 7
    assert_same(problem, before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.t_final = 2
    with pytest.raises(ValueError, match="read-only"):
        problem.B[0] = 1


A, B, C, D = PLAIN["A"], PLAIN["B"], np.array([[1.0, 0.5], [0, 1]]), np.array([[0.3], [-2.0]])
LIBRARIES = {"control": control.ss, "scipy": scipy.signal.StateSpace, "pymor": LTIModel.from_matrices}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("D", [D, 0 * D])
def test_long_horizon_gain_of_a_library_model_approaches_lqr(library, D):
    Q, R, N = np.diag([2.0, 1]), np.array([[0.5]]), np.array([[0.1], [0.2]])
    problem = dre.Problem.from_system(LIBRARIES[library](A, B, C, D), t_final=60, Q=Q, R=R, N=N)
    outputs = np.block([[C, D], [np.zeros((1, 2)), np.eye(1)]])
    joint = outputs.T @ np.block([[Q, N], [N.T, R]]) @ outputs
    expected = control.lqr(A, B, joint[:2, :2], joint[2:, 2:], joint[:2, 2:])[0]
    assert_allclose(dre.solve(problem, steps=10).gain(0), expected, rtol=1e-5)


def test_sparse_pymor_model_keeps_its_mass_matrix():
    heat = dre.models.heat(5).problem
    model = LTIModel.from_matrices(heat.A.copy(), heat.B.copy(), heat.C.copy(), E=heat.E.copy())
    assert_same(dre.Problem.from_system(model, t_final=10, R=1e-4, Qf=1), heat)


@pytest.mark.parametrize("system", [control.tf([1], [1, 1]), scipy.signal.TransferFunction([1], [1, 1])])
def test_transfer_functions_are_realised(system):
    assert dre.Problem.from_system(system, t_final=1).A.toarray() == -1


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.ss(A, B, C, D, True), "discrete"),
        (scipy.signal.dlti(A, B, C, D, dt=None), "without a sampling time"),
        (control.tf([1, 0, 0], [1, 1]), "without a state-space form"),
        (control.frd([1, 2], [1, 2]), "system is a FrequencyResponseData"),
        (A, "no state-space matrices"),
    ],
)
def test_other_systems_are_refused(system, message):
    with pytest.raises(dre.InputError, match=message):
        dre.Problem.from_system(system, t_final=1)


def test_discrete_systems_bring_their_sampling_time():
    for system in (control.ss(A, B, C, D, 0.1), LTIModel.from_matrices(A, B, C, sampling_time=0.1)):
        assert dre.Problem.from_system(system, t_final=1).dt == 0.1


def test_lqr_weighs_the_state_as_in_python_control():
    Q, N, system = np.diag([2.0, 1]), np.array([[0.1], [0.2]]), control.ss(PLAIN["A"], PLAIN["B"], [[5, 5]], 1)
    for solution in (dre.lqr(system.A, system.B, Q, 3, N, t_final=30), dre.lqr(system, Q, R=3, N=N, t_final=30)):
        assert_allclose(solution.gain([0, 1]), [control.lqr(system, Q, 3, N)[0]] * 2, rtol=1e-5)
    with pytest.raises(dre.InputError, match="lqr takes A, B, Q, R"):
        dre.lqr(system.A, system.B, t_final=1)
