"""Every cell of the manual's table of kinds: it gives the right answer, or an InputError that says what to use."""

import re
from pathlib import Path

import numpy as np
import pytest

import dre_tt as dre

PAGE = (Path(__file__).parents[1] / "docs" / "kinds.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = [
    [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in re.search(r"(\|.*\n)+", PAGE)[0].splitlines()
]
A, B, C = np.array([[-0.2, 0.9], [-0.5, -0.4]]), np.array([[0.3], [1.0]]), np.array([[1.0, 0.2]])
PLAIN = {"A": A, "B": B, "C": C, "Qf": 1.0, "t_final": 1.0}
KINDS = {
    "constant": dre.Problem(**PLAIN),
    "second order": dre.Problem.second_order(2, 0.3, 1, 1, Cp=1, Qf=1.0, t_final=1),
    "time-varying": dre.Problem(**PLAIN | {"A": lambda t: (1 + 3 * t) * A}),
    "singular E": dre.Problem(**PLAIN, E=np.diag([1, 0])),
    "discrete": dre.Problem(**PLAIN, dt=0.02),
    "discrete, time-varying": dre.Problem(**PLAIN | {"A": lambda t: (1 + t / 3) * A}, dt=0.02),
    "indefinite": dre.Problem(**PLAIN, R=-4, indefinite=True),
    "indefinite, time-varying": dre.Problem(**PLAIN, R=lambda t: -4 - t, indefinite=True),
    "singular E, time-varying": dre.Problem(**PLAIN | {"A": lambda t: A + np.diag([t, 0])}, E=np.diag([1, 0])),
    "singular E, discrete": dre.Problem(**PLAIN | {"A": A + np.diag([1.6, 0])}, E=np.diag([1, 0]), dt=0.02),
    "singular E, indefinite": dre.Problem(**PLAIN, E=np.diag([1, 0]), R=-40, indefinite=True),
    "discrete, indefinite": dre.Problem(**PLAIN, R=-40, indefinite=True, dt=0.02),
}
X0, STEPS = np.array([1.0, 0.5]), 50
METHODS = {
    "Projection()": (dre.Projection(), 1e-3),
    'Projection("euler")': (dre.Projection("euler"), 3e-2),
    'Projection("hold")': (dre.Projection("hold"), 1e-3),
    "NewtonKleinman()": (dre.NewtonKleinman(), 3e-2),
    'NewtonKleinman(scheme="exact")': (dre.NewtonKleinman(scheme="exact"), 1e-3),
}


def solved(problem, method=None):
    return dre.solve(problem, method, steps=STEPS if problem.dt else 2 * STEPS, rtol=1e-4)


def check(work, problem, folder):
    """Each result is held against one that was found in another way."""
    best = solved(problem)
    if work in METHODS:
        method, tolerance = METHODS[work]
        assert solved(problem, method).cost(X0) == pytest.approx(dre.simulate(best, X0).cost, rel=tolerance)
    elif work == "open_loop":
        assert dre.open_loop(problem, X0, steps=400).cost == pytest.approx(best.cost(X0), rel=1e-2)
    elif work == "simulate":
        assert dre.simulate(best, X0).cost == pytest.approx(best.cost(X0), rel=1e-3)
    elif work.startswith("track"):
        # The optimal cost is stationary: a little more or less feed-forward changes it alike.
        controller = dre.track(best, output=np.cos, **({"input": 0.3, "drift": [0.2, 0]} if "drift" in work else {}))
        pushed = [
            dre.simulate(each, X0, rtol=1e-6).cost
            for each in (scaled(controller, 0.5), controller, scaled(controller, 1.5))
        ]
        assert pushed[0] - pushed[1] == pytest.approx(pushed[2] - pushed[1], rel=1e-2)
    elif work == "kalman":
        run = dre.simulate(
            best,
            X0,
            estimator=dre.kalman(problem, G=[1, 0] if problem.constraints else None, P0=100.0, V=1e-4, steps=STEPS),
        )
        assert np.linalg.norm(run.estimates[-1] - run.states[-1]) < 0.05 * np.linalg.norm(X0)
    else:
        best.save(folder / "s.npz")
        assert work == "save, load" and dre.load(folder / "s.npz").gain(0.3) == pytest.approx(best.gain(0.3))


def scaled(controller, factor):
    rows = controller.feedforward
    return dre.Controller(controller.solution, controller.target, rows, (rows, lambda t: factor * controller.ahead(t)))


@pytest.mark.parametrize(
    ("work", "kind", "cell"),
    [(row[0], kind, cell) for row in ROWS for kind, cell in zip(HEADER[1:], row[1:], strict=True)],
)
def test_cell(work, kind, cell, tmp_path):
    if cell == "yes":
        check(work, KINDS[kind], tmp_path)
    else:
        with pytest.raises(dre.InputError, match="use |eliminate |give "):
            check(work, KINDS[kind], tmp_path)
