"""Where to put the next poles of the rational Krylov basis.

To first order, the error of a projected solution along a closed-loop mode with eigenvalue λ is
(sE − A)⁻ᵀ R z, with s = −λ, the residual directions R and a small vector z. A pole σ shrinks that part by the
factor `distance(s, σ)`. So poles are chosen greedily, each against the largest part that is left.
"""

from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array, row_norms

REUSE = 0.6  # a pole that shrinks an error by this factor is not worth a new factorisation; 0.6 is a ratio of 4
WIDE_REUSE = 0.8  # The same where factorisations are scarce. It is a ratio of 9.
NEARLY_REAL = 0.7  # up to this ratio of imaginary to real part, a real pole does as well at a quarter of the cost
NEGLIGIBLE = 0.1  # directions with less than this share of the largest error wait for a later round
LONGEST_CHAIN = 4  # repeated solves without orthogonalisation in between lose their independence
DETUNE = 1.0137  # keeps a pole off the unstable eigenvalue that it mirrors


@dataclass
class Chain:
    """Repeated solves with one pole, starting from R · directions. Solve i keeps the first widths[i] columns."""

    pole: complex
    directions: Array
    widths: list[int] = field(default_factory=list)
    detuned: bool = False  # moved once already, because the shifted matrix was singular

    @property
    def columns(self) -> int:
        return sum(self.widths) * (2 if self.pole.imag else 1)


def distance(shifts: Array | complex, pole: Array | complex) -> Array:
    """The pseudo-hyperbolic distance in the right half-plane."""
    return np.abs((shifts - pole) / (shifts + np.conj(pole)))


def plan(
    shifts: Array, errors: Array, factorised: list[complex], columns: int, reuse: float = REUSE
) -> tuple[list[Chain], Array]:
    """Chains that add about `columns` vectors, against the rows z of `errors` at `shifts`, with Im s ≥ 0.

    A pole that is `factorised` already serves all shifts within the distance `reuse`. Also gives what the chains are
    expected to leave of the errors.
    """
    chains: dict[complex, Chain] = {}
    errors, poles = errors.astype(complex), list(factorised)
    while sum(chain.columns for chain in chains.values()) < columns:
        sizes = row_norms(np.abs(errors))
        if not sizes.any():
            break
        pole = _pole_for(shifts[np.argmax(sizes)], poles, reuse)
        remaining = distance(shifts, pole) * (distance(shifts, pole.conjugate()) if pole.imag else 1)
        nearby = errors * (1 - remaining[:, None] ** 2)
        if pole not in chains:
            samples = nearby if pole.imag else np.vstack([nearby.real, nearby.imag])
            chains[pole] = Chain(pole, np.linalg.eigh(samples.T @ samples.conj())[1][:, ::-1])
            poles.append(pole)
        chain = chains[pole]
        shares = np.linalg.norm(nearby @ chain.directions.conj(), axis=0)
        width = int(np.flatnonzero(shares >= NEGLIGIBLE * shares.max())[-1]) + 1
        chain.widths = [max(earlier, width) for earlier in chain.widths] + [width]
        used = chain.directions[:, :width]
        errors = errors - (1 - remaining[:, None]) * (errors @ used.conj()) @ used.T
        if len(chain.widths) == LONGEST_CHAIN:
            errors[distance(shifts, pole) <= REUSE] = 0
    return list(chains.values()), errors


def _pole_for(shift: complex, poles: list[complex], reuse: float) -> complex:
    """The pole against an error at this shift: one of the factorised `poles` if that is near, and else a new one."""
    if poles and (distances := distance(shift, np.array(poles))).min() <= reuse:
        return poles[int(np.argmin(distances))]
    if shift.imag <= NEARLY_REAL * shift.real:
        return DETUNE * float(abs(shift))
    return complex(DETUNE * shift.real, shift.imag)
