from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import dre_tt as dre
from dre_tt.reduction.standard import StandardForm

from references import ode_solution, random_problem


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
