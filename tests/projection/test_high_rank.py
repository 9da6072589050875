"""Weights of high rank. A small `max_rank` makes a mesh count as large, on which the dense path is the reference."""

import numpy as np
import pytest
import scipy.sparse as sp

import dre_tt as dre

from references import distance

N = 130
NODES = np.arange(1, N + 1) / (N + 1)
MASS = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(N, N), format="csc") / (N + 1)
STIFFNESS = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N), format="csc") * (N + 1)
FLOW = sp.diags_array([0.5, -0.5], offsets=[-1, 1], shape=(N, N))
B = MASS @ np.exp(-60 * np.subtract.outer(NODES, [0.3, 0.8]) ** 2)
ROD = {"A": -0.05 * STIFFNESS, "E": MASS, "B": B, "Q": MASS, "Qf": MASS, "R": 1e-3, "t_final": 1.0}
CASES = {
    "mean square": ROD,
    "a region in a flow": ROD | {"A": ROD["A"] + FLOW, "Q": (NODES > 0.3) / N, "Qf": 0},
    "cross term": ROD | {"N": 1e-2 * B},
    "E not symmetric": ROD | {"E": MASS + FLOW / 10 / N},
    "only at the end": ROD | {"Q": 0},
    "discrete": ROD | {"E": MASS + 1e-3 * STIFFNESS, "A": MASS, "B": 0.02 * B, "dt": 0.02},
    "held": ROD,
    "infinite horizon": ROD | {"A": ROD["A"] + MASS, "t_final": np.inf},
}
RTOL = 1e-5


def pair(name):
    problem, scheme = dre.Problem(**CASES[name]), "hold" if name == "held" else "exact"
    methods = dre.Projection(scheme, max_rank=N - 1), dre.Projection(scheme, "dense")
    return [dre.solve(problem, method, steps=50, rtol=RTOL) for method in methods]


@pytest.mark.parametrize("name", CASES)
def test_gain_cost_and_feed_forward(name, tmp_path):
    solution, dense = pair(name)
    solution.save(tmp_path / "s.npz")
    solution, times, x0 = dre.load(tmp_path / "s.npz"), np.linspace(0, 0.99, 12), np.cos(40 * NODES) + 1
    assert solution.history.basis.shape[1] < 60
    assert distance(solution.gain(times), dense.gain(times)) <= 10 * RTOL
    assert solution.cost(x0, 0.5) == pytest.approx(dense.cost(x0, 0.5), rel=100 * RTOL)
    target = (lambda t: np.sin(3 * NODES + t)) if name in ("mean square", "cross term", "discrete") else np.sin(NODES)
    ahead = [np.array([*map(dre.track(each, state=target).ahead, times)]) for each in (solution, dense)]
    assert distance(*ahead) <= 20 * RTOL


@pytest.mark.parametrize("read", ["matrix", "factors", "to_tt"])
def test_nothing_pretends_to_be_P(read):
    solution = dre.solve(dre.Problem(**ROD), dre.Projection(max_rank=N - 1), rtol=1e-2)
    with pytest.raises(dre.InputError, match="low rank"):
        getattr(solution, read)(*[0.0] * (read != "to_tt"))


def test_a_filter_with_noise_and_a_prior_on_every_state():
    problem, noise = dre.Problem(ROD["A"], B, B.T, E=MASS, t_final=1), {"G": sp.eye_array(N), "W": MASS, "V": 1e-3}
    methods = dre.Projection(max_rank=N - 1), dre.Projection(path="dense")
    estimator, dense = (dre.kalman(problem, method, P0=1.0, rtol=RTOL, **noise) for method in methods)
    assert distance(estimator.gain([0.01, 0.3, 1]), dense.gain([0.01, 0.3, 1])) <= 10 * RTOL
    with pytest.raises(dre.InputError, match="low rank"):
        estimator.variance(1)


def test_many_outputs_give_the_gain_first_and_P_when_it_is_read(monkeypatch, tmp_path):
    monkeypatch.setattr("dre_tt.projection.method.MANY_OUTPUTS", 3)
    monkeypatch.setattr("dre_tt.projection.method.OUTPUTS_PER_INPUT", 1)
    monkeypatch.setattr("dre_tt.standard_form.high_rank.FEW_OUTPUTS", 3)
    monkeypatch.setattr("dre_tt.control.simulation.on_a_basis.WORTH_A_BASIS", N)
    C = np.exp(-200 * np.subtract.outer(np.linspace(0.1, 0.9, 5), NODES) ** 2) @ MASS
    problem, x0 = dre.Problem(**ROD | {"C": C, "Q": 1, "Qf": 1}), np.sin(np.pi * NODES)
    solution, dense = (
        dre.solve(problem, method, steps=50, rtol=RTOL)
        for method in (dre.Projection(max_rank=N - 1), dre.Projection(path="dense"))
    )
    solution.save(tmp_path / "s.npz", compact=True)
    times = np.linspace(0, 0.99, 23)
    for found in (solution, dre.load(tmp_path / "s.npz")):
        assert distance(found.gain(times), dense.gain(times)) <= 10 * RTOL
        assert found.cost(x0) == pytest.approx(dense.cost(x0), rel=100 * RTOL)
        ahead = [dre.track(each, output=np.ones(5)).ahead_at(times)[:, None] for each in (found, dense)]
        assert distance(*ahead) <= 10 * RTOL
        assert found.history.gain_alone and "of_P" not in vars(found.history)
        assert np.linalg.norm(found.matrix(0.3) - dense.matrix(0.3)) <= 10 * RTOL * np.linalg.norm(dense.matrix(0.3))
