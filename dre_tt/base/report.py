"""What a solver did, step by step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Step:
    """One Newton step, or one enlargement of a projection basis."""

    n: int
    change: float  # Newton: relative Frobenius change of the whole tensor. Projection: the same as gain_change.
    gain_change: float  # the largest relative change of K(t)
    residual: float  # relative; of the linear system (Newton), or of the Riccati equation (projection)
    ranks: tuple[int, int]  # (time, space). Projection: (checkpoints, size of the basis).
    sweeps: int  # AMEn sweeps, or shifted block solves
    seconds: float
    reason: str  # why the inner solver stopped


@dataclass(frozen=True)
class Level:
    """The steps on one mesh."""

    n: int
    steps: tuple[Step, ...]
    reason: str
    seconds: float


@dataclass(frozen=True)
class Report:
    """The history of a solve. `print(report)` gives it as a table."""

    method: str
    scheme: str  # "exact", "euler", "hold" or "discrete"
    rtol: float
    error_estimate: float  # of the gain, relative, at the worst grid time
    residual: float
    levels: tuple[Level, ...]
    structure: str = ""  # as `Problem.structure`
    solver: str = ""  # what did the sparse solves, if there were any
    verification: str = ""  # whether the projection started, confirmed or replaced the result of another method
    start: str = ""  # of Newton's method: "zero", "guess", "coarser mesh" or "projection"
    stability: str = ""  # how the closed loop of an infinite horizon was shown to be stable

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps on the finest level."""
        return self.levels[-1].steps

    @property
    def reason(self) -> str:
        return self.levels[-1].reason

    @property
    def seconds(self) -> float:
        return sum(level.seconds for level in self.levels)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Report":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        levels = []
        for level in fields["levels"]:
            steps = tuple(Step(**step | {"ranks": tuple(step["ranks"])}) for step in level["steps"])
            levels.append(Level(**level | {"steps": steps}))
        return replace(cls(**fields), levels=tuple(levels))

    def __str__(self) -> str:
        lines = [
            f"{self.method}, {self.scheme} scheme, rtol {self.rtol:g}: "
            f"gain error estimate {self.error_estimate:.1e}, residual {self.residual:.1e}, {self.seconds:.2f} s"
        ]
        lines += filter(None, [self.structure, self.solver and f"sparse solver: {self.solver}"])
        lines += filter(None, [self.start and f"start: {self.start}", self.verification])
        lines += filter(None, [self.stability and f"stability: {self.stability}"])
        for level in self.levels:
            lines.append(f"n = {level.n}: {level.reason}, {level.seconds:.2f} s")
            lines.append("  step   change  gain change  residual        ranks  sweeps  seconds  stopped")
            lines += [
                f"{number:6d} {step.change:8.1e} {step.gain_change:12.1e} {step.residual:9.1e} "
                f"{step.ranks!s:>12} {step.sweeps:7d} {step.seconds:8.2f}  {step.reason}"
                for number, step in enumerate(level.steps, 1)
            ]
        return "\n".join(lines)


Listener: TypeAlias = Callable[[Step], None]
