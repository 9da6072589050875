"""Kinds of problem in combination, each on a Krylov basis and on the dense path, against dense references."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import dre_tt as dre

from changing import diffusion, held, integrated, quick, recursion, riccati
from references import distance

SIZES = {"dense": 4, "krylov": 60}
TIMES = np.array([0, 0.37, 0.9])
GAME = {"R": np.diag([1e-2, -1.0]), "indefinite": True}
both_paths = pytest.mark.parametrize("path", SIZES)


def plain(path, **changes):
    """Mildly stiff, so that the references are quick."""
    given = diffusion(n := SIZES[path])
    A = given["A"].toarray() * min(1, (12 / n) ** 2) + 0.3 * np.eye(n, k=1)
    return given | {"A": A, "B": given["B"] + 0.1, "C": given["C"] + 0.1 / n} | changes


def constrained(given, seen=0.0):
    """With two more states w = ties · x + feed · u, through which a part of A, B and C acts. Its gain is [K, 0]."""
    n = len(given["B"])
    ties, through = np.cos(np.outer([1, 2], np.arange(n))) / n, np.sin(np.outer(np.arange(n), [1, 3]))
    feed = np.array([[0.5, 0], [0.2, -1]])

    def A(t):
        own, link = given["A"](t) if callable(given["A"]) else given["A"], through * (1 + t * callable(given["A"]))
        return sp.csc_array(np.block([[own - link @ ties, link], [ties, -np.eye(2)]]))

    def B(t):
        return np.vstack([given["B"] - through * (1 + t * callable(given["A"])) @ feed, feed])

    changes = {"A": A, "B": B} if callable(given["A"]) else {"A": A(0), "B": B(0)}
    changes |= {"E": sp.diags_array(1.0 * (np.arange(n + 2) < n)), "C": np.hstack([given["C"], np.diag([seen, 0])])}
    return dre.Problem(**given | changes)


def padded(array):
    return np.pad(array, ((0, 0),) * (array.ndim - 1) + ((0, 2),))


def solved(problem, path, scheme="exact", **options):
    solution = dre.solve(problem, dre.Projection(scheme, path), **options)
    assert (solution.report.steps[-1].ranks[1] < SIZES[path]) == (path == "krylov")
    return solution


def waving(given):
    return given | {"A": lambda t: given["A"] * (1 + 0.3 * np.sin(2 * t)), "Q": lambda t: (1 + t) * np.eye(2)}


def terminal(given):
    return given["Qf"] * given["C"].T @ given["C"]


def held_stage(problem, start, end):
    """By integration, where the matrices vary."""
    at, n = quick(problem), problem.n

    def slope(t, both):
        d = at(t)
        F, W = np.block([[d.A, d.B], [np.zeros((problem.m, n + problem.m))]]), np.block([[d.H, d.N], [d.N.T, d.R]])
        return np.array([F @ both[0], both[0].T @ W @ both[0]])

    F, W = integrated(slope, np.array([unit := np.eye(n + problem.m), 0 * unit]), [start, end])(end)
    return SimpleNamespace(A=F[:n, :n], B=F[:n, n:], H=W[:n, :n], N=W[:n, n:], R=W[n:, n:])


@both_paths
@pytest.mark.parametrize("kind", ["indefinite", "varying"])
def test_singular_E_in_continuous_time(kind, path):
    given = plain(path, **GAME) if kind == "indefinite" else waving(plain(path))
    (K, X), solution = riccati(dre.Problem(**given)), solved(constrained(given), path, rtol=1e-4, steps=20)
    assert distance(solution.gain(TIMES), padded(np.array([*map(K, TIMES)]))) < 1e-3
    run = dre.simulate(solution, np.ones(SIZES[path] + 2))
    assert run.cost == pytest.approx(X(0).sum() / 2, rel=2e-3)
    for t, x, u in zip(run.times, run.states, run.inputs, strict=True):
        at = solution.problem.at(t)
        assert np.abs(at.A @ x + (solution.problem.B(t) if kind == "varying" else at.B) @ u)[-2:].max() < 1e-8


@both_paths
@pytest.mark.parametrize(("singular", "changes"), [(True, {}), (False, GAME), (True, GAME)])
def test_discrete_time(singular, changes, path):
    given = plain(path, **changes)
    given |= {"A": la.expm(0.05 * given["A"]), "B": 0.05 * given["B"], "dt": 0.05}
    stage = quick(dre.Problem(**given))(0)
    K, X = recursion(lambda _: stage, terminal(given), 20)
    solution = solved(constrained(given) if singular else dre.Problem(**given), path)
    assert distance(solution.gain(solution.times[:-1]), padded(K) if singular else K) < 1e-5
    assert dre.simulate(solution, np.ones(solution.problem.n)).cost == pytest.approx(X.sum() / 2, rel=1e-5)


@both_paths
@pytest.mark.parametrize("kind", ["singular, uneven", "indefinite", "varying"])
def test_held_inputs(kind, path):
    given = {"indefinite": plain(path, **GAME), "varying": waving(plain(path))}.get(kind, plain(path))
    times, regular = np.linspace(0, 1, 6) ** (1.5 if "uneven" in kind else 1), dre.Problem(**given)

    def stage(k):
        return (
            held_stage(regular, *times[k : k + 2]) if kind == "varying" else held(quick(regular)(0), np.diff(times)[k])
        )

    K = recursion(stage, terminal(given), 5)[0]
    solution = solved(constrained(given) if "singular" in kind else regular, path, "hold", times=times, rtol=1e-5)
    assert distance(solution.gain(times[:-1] + 1e-3), padded(K) if "singular" in kind else K) < 1e-4


@both_paths
def test_held_inputs_follow_a_target_and_a_nominal_input_that_move(path):
    """In the reference a further state stays at one, and the nominal input is one more pair of outputs."""
    given, n, times = plain(path), SIZES[path], np.linspace(0, 1, 6)

    def signals(t):
        return np.array([np.sin(2 * t), 1 - t, np.cos(t), 0.5 * t])

    R, C = 1e-2 * np.eye(2), np.pad(given["C"], ((0, 2), (0, 0)))
    larger = {"A": np.pad(given["A"], (0, 1)), "B": np.pad(given["B"], ((0, 1), (0, 0))), "N": np.vstack([0 * R, R])}
    larger = dre.Problem(**given | larger | {"C": lambda t: np.c_[C, -signals(t)], "Q": [1, 1, 1e-2, 1e-2]})
    K = recursion(lambda k: held_stage(larger, *times[k : k + 2]), 0.3 * larger.Cf[:2].T @ larger.Cf[:2], 5)[0]
    solution = solved(dre.Problem(**given), path, "hold", steps=5, rtol=1e-5)
    controller = dre.track(solution, output=lambda t: signals(t)[:2], input=lambda t: signals(t)[2:])
    assert distance(np.array([controller.ahead(t + 0.1) for t in times[:-1]]), -K[:, :, n]) < 1e-4


@both_paths
def test_singular_E_with_a_nominal_input_and_a_drift_through_the_constraints(path):
    """The first output reads w, so both pass straight to it. The regular twin has that folded in by hand."""
    given, n = plain(path, Qf=0), SIZES[path]
    whole = constrained(given, seen=1.0)
    A, B, C = whole.A.toarray(), whole.B, whole.C
    drift, nominal = np.append(np.ones(n), [0.3, -0.2]), np.array([0.4, -1.0])
    D, passed = C[:, n:] @ B[n:], C[:, n:] @ drift[n:]
    twin = given | {"C": C[:, :n] + C[:, n:] @ A[n:, :n], "N": D, "R": 1e-2 * np.eye(2) + D.T @ D}
    ours = dre.track(solved(whole, path, steps=20), output=np.sin, input=nominal, drift=drift)
    own_drift = drift[:n] + A[:n, n:] @ drift[n:]
    theirs = dre.solve(dre.Problem(**twin), steps=20)
    theirs = dre.track(theirs, output=lambda t: np.sin(t) - passed - D @ nominal, input=nominal, drift=own_drift)
    assert distance(*(np.array([*map(each.ahead, TIMES)]) for each in (ours, theirs))) < 1e-4
    assert dre.simulate(ours, np.ones(n + 2)).cost == pytest.approx(dre.simulate(theirs, np.ones(n)).cost, rel=1e-3)


@both_paths
def test_singular_E_in_a_filter(path):
    given, n, noise = plain(path), SIZES[path], {"W": 2.0, "V": 0.1, "steps": 20}
    dual = dre.Problem(given["A"].T, given["C"].T, given["B"].T, Q=2.0, R=0.1, t_final=1)
    whole, (L, _) = constrained(given), riccati(dual)
    ours, theirs = dre.kalman(whole, dre.Projection(path=path), **noise), dre.kalman(dre.Problem(**given), **noise)
    assert distance(ours.gain(1 - TIMES).swapaxes(1, 2), padded(np.array([*map(L, TIMES)]))) < 1e-5
    estimates = ours.filter(np.sin, np.cos)
    assert distance(estimates[:, :n], theirs.filter(np.sin, np.cos)) < 1e-3
    assert np.abs(whole.A @ estimates[7] + whole.B @ np.full(2, np.cos(0.35)))[n:].max() < 1e-9
    runs = [
        dre.simulate(dre.solve(problem, steps=20), np.ones(problem.n), estimator=estimator)
        for problem, estimator in ((whole, ours), (dre.Problem(**given), theirs))
    ]
    assert runs[0].cost == pytest.approx(runs[1].cost, rel=1e-3)


@pytest.mark.filterwarnings("ignore::dre_tt.Notice")
@both_paths
@pytest.mark.parametrize("varies", [False, True])
def test_singular_E_in_the_open_loop(varies, path):
    given, n = waving(plain(path)) if varies else plain(path), SIZES[path]
    whole = constrained(given)
    ours, theirs = (
        dre.open_loop(problem, np.ones(problem.n), output=1, steps=20) for problem in (whole, dre.Problem(**given))
    )
    assert distance(ours.inputs, theirs.inputs) < 1e-4 and distance(ours.states[:, :n], theirs.states[:]) < 1e-4
    B = whole.B(0.35) if varies else whole.B
    assert np.abs(whole.at(0.35).A @ ours.states[7] + B @ ours.inputs[7])[n:].max() < 1e-7


@pytest.mark.filterwarnings("ignore::dre_tt.Notice")
def test_incompressible_flow_whose_convection_varies_and_its_open_loop():
    """On an uneven clock only the part of A between the velocities changes, so the constraints stay."""
    problem = dre.models.oseen(5).problem
    moving, T = sp.diags_array(1.0 * (problem.E.diagonal() > 0)), problem.t_final

    def paced(matrix):
        return lambda t: matrix * (1 + 0.5 * np.cos(2 * np.pi * t / T))

    changes = {name: paced(getattr(problem, name)) for name in "BQR"}
    changes["A"] = lambda t, own=moving @ problem.A @ moving: problem.A - own + paced(own)(t)
    solution, times = dre.solve(problem, steps=400), TIMES * T
    varied = dre.solve(dre.Problem(**problem.arguments() | changes), rtol=1e-4, steps=10)
    assert distance(varied.gain(times), solution.gain(times + T / 4 / np.pi * np.sin(2 * np.pi * TIMES))) < 1e-3
    x0 = solution.gain(0)[0]
    assert dre.open_loop(problem, x0, steps=2000).cost == pytest.approx(solution.cost(x0), rel=0.05)


def test_constraints_that_move_are_refused():
    problem = dre.Problem(lambda t: [[-1, 1], [1, -1 - t]], [1, 0], E=np.diag([1, 0]), t_final=1)
    with pytest.raises(dre.InputError, match="A varies in its constraints"):
        dre.solve(problem)


@pytest.mark.parametrize("A", [1, lambda t: 1 + 0 * t, lambda t: 1 + 1e-3 * t])
@pytest.mark.parametrize("scheme", ["discrete", "hold"])
def test_a_game_with_steps_says_where_it_loses_its_saddle_point(scheme, A):
    """In discrete time X goes 0, 0.3, 0.73, 2.98, and the step after that has R + X > 0."""
    problem = dre.Problem(A, 1, Q=0.3, R=-1, t_final=10, indefinite=True, dt=1 if scheme == "discrete" else None)
    with pytest.raises(dre.ConvergenceError, match=f"escapes to infinity at t = {6 if problem.dt else 8},"):
        dre.solve(problem, dre.Projection("exact" if problem.dt else "hold"), steps=10)
