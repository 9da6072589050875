"""The method of Breiten, Dolgov and Stoll: Newton's method on all times at once, with P as a tensor train.

>>> import numpy as np
>>> from dre_tt import Problem, spacetime
>>> problem, times = Problem(A=0, B=1, C=1, t_final=2), np.linspace(0, 2, 101)
>>> P = None  # the paper starts from zero
>>> for _ in range(30):
...     system = spacetime.lyapunov_system(problem, times, P)
...     last, P = P, spacetime.amen_solve(system, P, 1e-6)
...     if last is not None and spacetime.distance(P, last) < 1e-5:
...         break
>>> round(spacetime.as_solution(problem, times, P).gain(0.0).item(), 2)  # near tanh(2)
0.96

"The paper" is T. Breiten, S. Dolgov and M. Stoll, Solving differential Riccati equations: A nonlinear space-time method
using tensor trains, Numer. Algebra Control Optim. 11 (2021). Read the modules in this order:

============================  ===========  ===================================================================
module                        its section  what it holds
============================  ===========  ===================================================================
`lyapunov`                    3.2          the linear system A p = f of one Newton step
`discretisation`              3.2          what all steps share, and the linearisation around an iterate
`kleinman`, `safeguards`      3.2          the Newton loop; its inner tolerances and its tests for failure
`nested`                      3.3          the loop over meshes
`trains`, `assembly`          4            tensor trains; A and f as the cores that ttpy takes
`amen`                        4            the local systems, block Jacobi, and the sweeps of AMEn
`result`                                   from an iterate to a `Solution`
============================  ===========  ===================================================================

`time_scheme`, `panels` and `coefficients` add collocation of high order and matrices that vary. `matrix_sequence` holds
the gain at all times, `inner` the interface of an inner solver, and `settings` the options of the loop.
"""

from .amen.block_jacobi import DiagonalBlocks, block_jacobi
from .amen.solver import amen_solve
from .discretisation import Discretisation, lyapunov_system
from .lyapunov import LyapunovSystem
from .result import as_solution
from .trains import TensorTrain, distance, prolong, rounded

__all__ = [
    "DiagonalBlocks",
    "Discretisation",
    "LyapunovSystem",
    "TensorTrain",
    "amen_solve",
    "as_solution",
    "block_jacobi",
    "distance",
    "lyapunov_system",
    "prolong",
    "rounded",
]
