"""Which problem takes which route, as the tables in docs/architecture.md say."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import dre_tt as dre
from dre_tt.dense.stepper import Stepper

MANUAL = Path(__file__).parents[2] / "docs" / "architecture.md"


def rod(n, dt=None, **changes):
    A, x = n * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)), np.linspace(0, 1, n)
    A = sp.eye_array(n) + A / (5 * n) if dt else A
    return dre.Problem(**({"A": A, "B": x, "C": 1 - x, "t_final": 1, "dt": dt} | changes))


def rising(t):
    return 1 + t


EULER, HOLD = ({"method": dre.Projection(scheme=scheme), "steps": 5} for scheme in ("euler", "hold"))
ROUTES = [
    ("no basis", "Chandrasekhar recursion", rod(2000, dt=0.05), {}),
    ("whole space", "PrefixScan", rod(4), {}),
    ("whole space", "PrefixScan", rod(4, R=rising), {}),
    ("whole space", "Doubling", rod(60), {}),
    ("whole space", "VaryingDoubling", rod(4, R=lambda t: 1e-12 * rising(t)), {}),
    ("whole space", "DiscreteDoubling", rod(4, dt=0.05), {}),
    ("whole space", "Recursion", rod(4, dt=0.05, R=rising), {}),
    ("whole space", "DiscreteAlgebraic", rod(4, dt=0.05, t_final=np.inf), {}),
    ("whole space", "HeldRecursion", rod(4), {"method": HOLD["method"], "times": [0, 0.3, 1]}),
    ("whole space", "HeldRecursion", rod(4, R=rising), HOLD),
    ("Responses", "Doubling", rod(200, C=sp.eye_array(200)), {"method": dre.Projection(max_rank=150)}),
    ("ResidualDirections", "Radau", rod(200, R=rising), {}),
    ("ResidualDirections", "Euler", rod(200, R=rising), EULER),
    ("ResidualDirections", "HeldRadau", rod(200, R=rising), HOLD),
    ("KrylovOrChandrasekhar", "Doubling", rod(200), {}),
    ("KrylovOrChandrasekhar", "DiscreteDoubling", rod(200, dt=0.05), {"method": dre.Projection(path="krylov")}),
    ("RationalKrylov", "ConstantEuler", rod(200), EULER),
    ("RationalKrylov", "HeldDoubling", rod(200), HOLD),
    ("RationalKrylov", "ContinuousAlgebraic", rod(200, t_final=np.inf), {}),
]


@pytest.mark.parametrize(("basis", "stepper", "problem", "options"), ROUTES, ids=[", ".join(r[:2]) for r in ROUTES])
def test_the_route_that_gives_the_result(basis, stepper, problem, options, caplog):
    with caplog.at_level(logging.INFO, "dre_tt"):
        dre.solve(problem, **options)
    assert [line for line in caplog.messages if line.startswith("Route")][-1] == f"Route: {basis}, {stepper}."


def test_the_manual_lists_these_routes_and_no_stepper_is_left_out():
    def leaves(kind):
        return {leaf for child in kind.__subclasses__() for leaf in leaves(child)} or {kind.__name__}

    section = MANUAL.read_text(encoding="utf-8").split("## Routes")[1].split("\n## ")[0]
    listed, steppers = set(re.findall(r"\| `([A-Za-z ]+)`", section)), {route[1] for route in ROUTES[1:]}
    assert listed == steppers | {route[0] for route in ROUTES}
    assert leaves(Stepper) <= steppers
