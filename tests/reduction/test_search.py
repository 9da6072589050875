from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import dre_tt as dre
from dre_tt.reduction.search import Search
from dre_tt.reduction.standard import StandardForm

from references import ode_solution, random_problem


def matrix_free(pencil):
    """The same pencil, with no entry to read."""
    products = {name: aslinearoperator(getattr(pencil, name)) for name in ("A", "E", "At", "Et")}
    facts = ("n", "equations", "states", "definite", "symmetric", "fastest", "full", "shifted")
    facts += ("free", "growth", "kept", "coordinates")
    return SimpleNamespace(**products, **{name: getattr(pencil, name) for name in facts})


@pytest.mark.parametrize("path", ["krylov", "dense"])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_needs_only_products_and_shifted_solves(seed, path):
    problem = random_problem(seed, n=40)
    form = StandardForm.of(problem)
    form = replace(form, pencil=matrix_free(form.pencil))
    with closing(Search(form, np.linspace(0, problem.t_final, 9), 1e-7, dre.SuperLU(), path).stages()) as stages:
        stage = next(stages)
    V = form.pencil.equations[:, None] * stage.reduced.V
    found = problem.E.T @ V @ stage.slices[-1] @ V.T @ problem.E
    expected = ode_solution(problem, np.array([0, problem.t_final]))[1][0]
    assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)
