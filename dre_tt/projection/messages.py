"""What the user is told where an infinite horizon has no stabilising solution. A filter has words of its own."""

from ..dense.algebraic.obstacles import Cause
from ..problem.problem import Problem

FOR_CONTROL = {
    Cause.NOT_DRIVEN: "{mode} does not decay, and no input reaches it. Give that mode an input, or use a finite "
    "t_final.",
    Cause.NOT_SEEN: "{mode} lies on {boundary}, and the cost does not see it. Give that mode a weight in Q, or use a "
    "finite t_final.",
    Cause.WEAK: "{mode} is too weakly driven or seen for double precision. Give that mode a stronger input and a "
    "larger weight, or use a finite t_final.",
    Cause.NO_VALUE: "the disturbance can raise the cost without bound, as its level is below the best attainable one. "
    "Weigh the disturbance more, by a more negative entry of R.",
    Cause.INDEFINITE: "the weights leave the closed loop a mode on {boundary}, so the cost has no lower bound. Make Q "
    "less negative, or R larger.",
}
FOR_A_FILTER = {
    Cause.NOT_DRIVEN: "{mode} does not decay, and no sensor sees it. Add a sensor that does, or use a finite t_final.",
    Cause.NOT_SEEN: "{mode} lies on {boundary}, and no noise drives it. Let G and W reach that mode, or use a finite "
    "t_final.",
    Cause.WEAK: "{mode} is too weakly seen by the sensors, or driven by the noise, for double precision. Add a sensor "
    "or some noise for that mode, or use a finite t_final.",
}


def no_steady_state(problem: Problem, cause: Cause, value: complex | None) -> str:
    """The message for an algebraic equation without a stabilising solution. `value` is the mode to blame."""
    boundary = "the unit circle" if problem.dt else "the imaginary axis"
    words = FOR_CONTROL | FOR_A_FILTER if problem.filtering else FOR_CONTROL
    return "No stabilising solution was found: " + words[cause].format(mode=_mode(value or 0j), boundary=boundary)


def unstable_loop(value: complex) -> str:
    """The message for a closed loop that keeps a growing mode with this eigenvalue."""
    return (
        f"No stabilising gain was found: in the closed loop, {_mode(value)} does not decay, though the basis holds it. "
        "That mode is barely driven or seen, or the gain is too rough for it; use a smaller rtol."
    )


def _mode(value: complex) -> str:
    """Words that name a mode by its eigenvalue."""
    name = f"{value.real + 0.0:.6g}" + (f" ± {abs(value.imag):.6g}i" if value.imag else "")
    return f"the mode with the eigenvalue {name}"
