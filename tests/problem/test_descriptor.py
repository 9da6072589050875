"""Singular E and second-order form, against the ordinary system that dense elimination leaves."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pymor.models.iosys import LTIModel, SecondOrderModel

import dre_tt as dre
from dre_tt.cli import main
from dre_tt.sparse import constraints

from references import distance, gains, ode_solution

TIMES = np.linspace(0, 2, 6)


def index_1(rng, n, k):
    """Each structure gives E, A, and which equations may be driven."""
    A = rng.standard_normal((n + k, n + k)) / np.sqrt(n) - np.eye(n + k) * np.append(np.ones(n), np.full(k, 3))
    return la.block_diag(np.eye(n) + 0.3 * np.eye(n, k=1), np.zeros((k, k))), A, np.ones(n + k)


def index_2(rng, n, k):
    G, A = rng.standard_normal((n, k)), rng.standard_normal((n, n)) / np.sqrt(n) - 0.5 * np.eye(n)
    E = la.block_diag(np.diag(rng.uniform(1, 2, n)), np.zeros((k, k)))
    return E, np.block([[A, G], [G.T, np.zeros((k, k))]]), np.arange(n + k) < n


def index_3(rng, n, k):
    (G, root), zero, unit = (
        np.split(rng.standard_normal((n, k + n)) / np.sqrt(n), [k], axis=1),
        np.zeros((n, n)),
        np.eye(n),
    )
    A = np.block([[zero, unit, 0 * G], [-root @ root.T - unit, -0.3 * unit, G], [G.T, 0 * G.T, np.zeros((k, k))]])
    E = la.block_diag(unit, np.diag(rng.uniform(1, 2, n)), np.zeros((k, k)))
    return E, A, np.arange(2 * n + k) // n == 1


def eliminated(E, A, B, free):
    """x = V z + D u, with z = W x and z' = J z + G u, from the invariant subspaces of (σE − A)⁻¹E."""
    shift = 2.345
    M, driven = la.solve(shift * E - A, E), la.solve(shift * E - A, B)
    power = np.linalg.matrix_power(M, 3)
    left, _, right = la.svd(power)
    V, Y = left[:, :free], right[:free]
    W = la.solve(Y @ V, Y)
    inverse = la.inv(W @ M @ V)
    rest = driven - V @ W @ driven  # M is nilpotent on it
    D = rest + shift * M @ rest + shift**2 * M @ M @ rest
    return SimpleNamespace(V=V, W=W, J=shift * np.eye(free) - inverse, G=inverse @ W @ driven, D=D)


def built(structure, seed, n, disguise="shuffled"):
    """A problem in disguise, its number of free states, the plain problem of those, and the elimination."""
    rng = np.random.default_rng(seed)
    E, A, driven = structure(rng, n, k := 2)
    size, free = len(A), {index_1: n, index_2: n - k, index_3: 2 * (n - k)}[structure]
    B, C = rng.standard_normal((size, 2)) * driven[:, None], rng.standard_normal((2, size))
    form = eliminated(E, A, B, free)
    plain = dre.Problem.from_system(
        SimpleNamespace(A=form.J, B=form.G, C=C @ form.V, D=C @ form.D), t_final=2, R=0.5, Qf=1.5
    )
    if disguise == "shuffled":
        rows, columns = (np.diag(10 ** rng.uniform(-3, 3, size))[rng.permutation(size)] for _ in range(2))
    else:
        rows, columns = (la.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    problem = dre.Problem(rows @ A @ columns, rows @ B, C @ columns, E=rows @ E @ columns, t_final=2, R=0.5, Qf=1.5)
    form.W, form.V, form.D = form.W @ columns, la.solve(columns, form.V), la.solve(columns, form.D)
    return problem, free, plain, form


@pytest.mark.parametrize(
    ("n", "path", "disguise"), [(6, "dense", "shuffled"), (25, "krylov", "shuffled"), (5, "auto", "rotated")]
)
@pytest.mark.filterwarnings("ignore:The cost")  # the scaling makes x0 look cheap
@pytest.mark.parametrize("structure", [index_1, index_2, index_3])
@pytest.mark.parametrize("seed", range(3))
def test_each_structure_in_disguise(seed, structure, n, path, disguise):
    problem, free, plain, form = built(structure, seed, n, disguise)
    solution, (K, X) = dre.solve(problem, dre.Projection(path=path), steps=5), ode_solution(plain, TIMES)
    assert f"index {structure.__name__[-1]}" in solution.report.structure and f" {free} of" in solution.report.structure
    assert distance(gains(solution), K @ form.W) < 1e-5
    x0 = form.V.sum(axis=1) + form.D[:, 0]
    assert solution.cost(x0) == pytest.approx(X[0].sum() / 2, rel=1e-4)


@pytest.mark.parametrize("structure", [index_1, index_2, index_3])
def test_tracking_simulation_and_files(structure, tmp_path):
    problem, _, plain, form = built(structure, 7, 5)
    dre.solve(problem, steps=20).save(tmp_path / "s.npz")
    solution = dre.load(tmp_path / "s.npz")
    run = dre.simulate(solution, x0 := form.V.sum(axis=1) + form.D[:, 1], rtol=1e-5)
    assert run.cost == pytest.approx(solution.cost(x0), rel=1e-4)
    free = dre.simulate(dre.solve(plain, steps=20), np.ones(plain.n), rtol=1e-6)
    assert distance(run.states, free.states @ form.V.T + free.inputs @ form.D.T) < 1e-4
    assert_allclose(run.outputs, run.states @ problem.C.T)

    # The constant state that carries a target makes tracking a regulation of the plain system.
    D, target = problem.C @ form.D, np.array([1.0, -2.0])
    A, B, C = la.block_diag(form.J, 0), np.vstack([form.G, [0, 0]]), np.column_stack([plain.C, -target])
    K = ode_solution(dre.Problem.from_system(SimpleNamespace(A=A, B=B, C=C, D=D), t_final=2, R=0.5, Qf=1.5), TIMES)[0]
    controller = dre.track(solution, output=target)
    assert distance(np.array([controller.input(t, 0 * x0) for t in TIMES]), -K[:, :, -1]) < 1e-4


def test_a_flow_stays_free_of_divergence_and_meets_its_cost():
    flow = dre.models.oseen(7)
    solution, x0 = dre.solve(flow.problem, steps=20, rtol=1e-4), flow.state(np.sin(3 * flow.nodes[::-1]))
    run, speeds = dre.simulate(solution, x0), flow.nodes.size
    assert "index 2" in solution.report.structure and solution.report.solver
    assert np.abs(flow.problem.A[speeds:] @ run.states.T).max() < 1e-12
    assert run.cost == pytest.approx(solution.cost(x0), rel=2e-3)


def chain(size):
    K = 4 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size), format="csc")
    M = sp.diags_array(1 + np.arange(size) % 3 / 2, format="csc")
    return {"M": M, "D": 0.5 * K + M, "K": K, "B": np.eye(size, 1), "Cp": np.eye(1, size, 2), "Cv": np.eye(1, size, 1)}


def test_second_order_solves_at_half_the_size():
    sizes, parts = set(), chain(60)

    class Noting(dre.SuperLU):
        def factorize(self, matrix):
            sizes.add(matrix.shape[0])
            return super().factorize(matrix)

    M, D, K = (parts[name].toarray() for name in "MDK")
    A, B = (
        np.block([[0 * M, np.eye(60)], [-la.solve(M, K), -la.solve(M, D)]]),
        np.vstack([0 * parts["B"], la.solve(M, parts["B"])]),
    )
    expected = dre.solve(
        dre.Problem(A, B, np.hstack([parts["Cp"], parts["Cv"]]), t_final=2), dre.Projection(path="dense"), steps=5
    )
    solution = dre.solve(dre.Problem.second_order(**parts, t_final=2), dre.Projection(solver=Noting()), steps=5)
    assert sizes == {60} and solution.report.structure == "second order"
    assert distance(gains(solution), gains(expected)) < 1e-5


def test_models_of_pymor_and_files_take_the_same_path(tmp_path, capsys):
    parts = chain(5)
    scipy.io.savemat(tmp_path / "chain.mat", parts)
    expected = dre.solve(dre.Problem.second_order(**parts, t_final=2), steps=5).gain(0)
    for problem in (
        dre.Problem.from_system(SecondOrderModel.from_matrices(*parts.values()), t_final=2),
        dre.read_problem(tmp_path / "chain.mat", t_final=2),
    ):
        assert problem.structure == "second order"
        assert_allclose(dre.solve(problem, steps=5).gain(0), expected, rtol=1e-6)
    given = built(index_2, 0, 6)[0]
    model = LTIModel.from_matrices(given.A, given.B, given.C, None, given.E)
    assert dre.Problem.from_system(model, t_final=2).structure == given.structure
    scipy.io.savemat(tmp_path / "flow.mat", {name: getattr(given, name) for name in "ABCE"})
    assert main(["info", str(tmp_path / "flow.mat")]) == 0
    assert "index 2, as of incompressible flow, with 4 of 8 states free" in capsys.readouterr().out


def test_a_badly_scaled_E_is_regular():
    scales = np.array([1e-18, 1, 1e12])[:, None]
    A, B, E = np.eye(3, k=1) - np.eye(3), np.ones((3, 1)), np.eye(3) + np.tri(3)
    problem = dre.Problem(scales * A, scales * B, E=scales * E, t_final=2)
    assert not problem.structure
    assert (
        distance(gains(dre.solve(problem, steps=5)), ode_solution(dre.Problem(A, B, E=E, t_final=2), TIMES)[0]) < 1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"E": [[1, 1], [2, 2]], "A": [[3, 1], [6, 2]]}, "singular pencil"),
        ({"E": np.diag([1, 0]), "A": [[3, 0], [6, 0]]}, "singular pencil"),
        ({"E": np.eye(2, k=1), "A": np.eye(2), "C": [1, 0]}, "derivative 1 of input 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(dre.InputError, match=message):
        dre.Problem(**arguments, B=[0, 1], t_final=1)


def test_a_large_structure_that_zeros_do_not_show_is_refused(monkeypatch):
    monkeypatch.setattr(constraints, "LARGEST_DENSE", 5)
    with pytest.raises(dre.InputError, match="zeros do not show"):
        built(index_2, 0, 6, "rotated")
