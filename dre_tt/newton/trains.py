"""The Lyapunov system as tensor trains: the small modes of time first, and then the two of space."""

import math

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, dense
from ..tensor import quantised
from ..tensor.tucker import SymmetricTucker
from .system import LyapunovSystem

LARGEST_MODE = 16


class Trains:
    """Rows before t = 0 fill the modes up. They only repeat the first slice."""

    def __init__(self, system: LyapunovSystem) -> None:
        self.system, count = system, len(system.steps)
        stages = system.nodal.axis.stages
        digits = max(math.ceil(math.log(count / stages, LARGEST_MODE) - 1e-9), 1)
        self.modes = [stages] * (stages > 1)
        for left in range(digits, 0, -1):
            self.modes.append(math.ceil((count / math.prod(self.modes)) ** (1 / left) - 1e-9))
        self.spare = math.prod(self.modes) - count

    def operator(self) -> list[Array]:
        """Dense cores of shape (rank, rows, columns, rank)."""
        system, unit, size = self.system, np.eye(self.system.form.pencil.n), self.spare + len(self.system.steps)
        masses, terms = [dense(E.T) for _, E in system.nodal.masses], system.terms
        spaces, count = [dense(term.space @ unit) for term in terms], len(terms)
        middle = np.zeros((count, *unit.shape, count))
        for q, term in enumerate(terms):  # the first terms have the summands of E
            middle[q, :, :, term.mass] += spaces[q]
            middle[q, :, :, q] += masses[term.mass]
        times = [sp.block_diag([sp.coo_array((self.spare, self.spare)), term.time], "csr") for term in terms]
        repeating = sp.eye_array(self.spare, size) - sp.eye_array(self.spare, size, k=1)
        repeating = sp.vstack([repeating, sp.coo_array((size - self.spare, size))])
        first = [values[0] for values, _ in system.nodal.masses]
        for q, term in enumerate(system.open_terms):
            if (other := q % (len(system.open_terms) // len(masses))) < len(masses):
                times[q] = times[q] + first[term.mass] * first[other] / 2 * repeating
        return [*quantised.split_operator(times, self.modes), middle, np.array(spaces)[..., None]]

    def right_hand_side(self) -> list[Array]:
        system = self.system
        total = SymmetricTucker.zero(len(system.steps), system.form.pencil.n)
        for weights, factor in system.sources:
            rank, rows, n = factor.frames.shape
            pairs = np.transpose(np.triu_indices(rank))
            core = np.zeros((len(pairs), rank, rows, rank, rows))
            for frame, (a, b) in zip(core, pairs, strict=True):
                frame[a, :, b] = frame[b, :, a] = np.eye(rows)
            time = weights[:, None] * factor.time[:, pairs].prod(axis=2)
            part = SymmetricTucker(time, core.reshape(-1, rank * rows, rank * rows), factor.frames.reshape(-1, n).T)
            total += part.orthonormalised()
        return self.cores(total, "constant")

    def cores(self, P: SymmetricTucker, padding: str = "edge") -> list[Array]:
        """Of shape (rank, size, rank)."""
        time, *space = P.orthonormalised().to_tt()
        time, factor = np.linalg.qr(np.pad(time[0], ((self.spare, 0), (0, 0)), padding))  # type: ignore[call-overload]
        return [*quantised.split(time, self.modes), np.tensordot(factor, space[0], 1), space[1]]

    def tensor(self, cores: list[Array]) -> SymmetricTucker:
        return SymmetricTucker.from_tt([quantised.joined(cores[:-2])[None, self.spare :], *cores[-2:]])
