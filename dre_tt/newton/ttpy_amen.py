"""The inner solve by ttpy's own AMEn."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ..base import convert
from ..base.limits import require_memory
from ..tensor import ttpy
from ..tensor.tucker import SymmetricTucker
from .amen import TRUNCATION_SHARE, Iterate
from .system import InnerResult, LyapunovSystem, Workspace
from .trains import Trains

TYPICAL_TERMS = 12  # Kronecker terms, for the size check before the first step
COPIES = 4  # of the cores, between Python and Fortran
RESIDUAL_SHARES = (0.15, 0.02, 2e-3, 1e-4)  # of rtol, in turn: ttpy bounds the residual, but the gain must be right
RHS_SHARE = 0.03  # of that, for rounding the right-hand side
WEAK = 0.3  # a feedback of less strength lags behind, since ttpy's work grows with the square of the terms
DIRECT = (50, 2000)  # unknowns up to which ttpy solves a local system directly: at first, and once its GMRES has failed
TIGHTEST = 1e-12


@dataclass(frozen=True)
class TtpyAmen:
    """Calls `tt.amen.amen_solve`, with time split into small modes. Its matrix cores are dense, so n must be small.

    ttpy tells neither whether it converged nor after how many sweeps, so the residual is checked here, and the report
    counts calls as sweeps.

    Parameters
    ----------
    enrichment, max_sweeps : int
        ttpy's `kickrank` and `nswp`.

    References
    ----------
    Dolgov and Savostyanov, SIAM J. Sci. Comput. 36 (2014).
    """

    enrichment: int = 8
    max_sweeps: int = 20

    def __post_init__(self) -> None:
        convert.count("enrichment", self.enrichment)
        convert.count("max_sweeps", self.max_sweeps)

    def check(self, n: int, steps: int, terms: int = TYPICAL_TERMS) -> None:
        numbers = COPIES * terms * (100 * steps + terms * n**2)
        require_memory(numbers, f"ttpy's dense cores for n = {n} and {steps} steps", "use SparseAmen()")
        ttpy.library()

    def solve(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        self.check(system.form.pencil.n, len(system.steps), len(system.terms))
        with threadpool_limits(1, "blas"):  # ttpy brings a BLAS of its own, which came too late for `serial_blas`
            return self._solved(system, guess, rtol, workspace)

    def _solved(self, system: LyapunovSystem, guess: SymmetricTucker, rtol: float, workspace: Workspace) -> InnerResult:
        tt, tensor, train, residual = ttpy.library(), guess, None, np.inf
        weak = system.nodal.strength(guess) < WEAK
        for calls, share in enumerate(RESIDUAL_SHARES, 1):
            trains = Trains(system.lagged(tensor) if weak and calls < len(RESIDUAL_SHARES) else system)
            operator = ttpy.as_matrix(trains.operator())
            rhs = ttpy.as_vector(trains.right_hand_side()).round(max(RHS_SHARE * share * rtol, 1e-14))
            if train is None or not residual < 0.1:  # a failed call leaves no start
                train = ttpy.as_vector(trains.cores(guess)) if guess.core.any() else rhs
            train = tt.amen.amen_solve(
                operator,
                rhs,
                train,
                max(min(share * rtol, workspace.whole_tol or 1.0), TIGHTEST),
                kickrank=int(self.enrichment),
                nswp=int(self.max_sweeps),
                local_prec="c",
                verb=0,
                max_full_size=DIRECT[calls > 1],
            )
            if not np.isfinite(train.core).all():
                raise OverflowError("the iterate overflows")
            tensor = trains.tensor(tt.vector.to_list(train))
            residual = system.residual(tensor)
            # What a further sweep would change estimates the gain's error. That sweep's result is not used.
            error = max(residual, Iterate(system, tensor, workspace).sweep(TRUNCATION_SHARE * rtol, 1))
            if error <= rtol:
                return InnerResult(tensor, error, residual, calls, "converged")
        return InnerResult(tensor, error, residual, calls, "stagnated")
