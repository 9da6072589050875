"""What is measured."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    solver: str  # a key of contenders.CONTENDERS
    model: str  # a function of dre_tt.models, a key of contenders.PROBLEMS, or a file
    points: int
    steps: int = 1000
    rtol: float = 1e-6
    timed_steps: int = 0  # if not zero, only this many steps from t_final are run, and time and size are scaled
    repeats: int = 1  # the fastest counts
    checked: bool = True  # against a reference, which costs several times as much


PAPER_MODELS = ("heat", "boundary_control", "convection_diffusion")


def suites(full: bool) -> dict[str, list[Case]]:
    """The cases by topic. The quick set takes a few minutes, the full one about half an hour."""

    def sizes(quick: list[int], more: list[int]) -> list[int]:
        return quick + more if full else quick

    return {
        "peers": [
            Case("projection", "heat", 17, rtol=1e-5, repeats=3),
            Case("newton", "heat", 17, rtol=1e-5, repeats=2),
            Case("scipy-are", "heat", 17, timed_steps=3),
            Case("scipy-ivp", "heat", 17, rtol=1e-5, timed_steps=20),
            Case("pymor", "heat", 17),
            *(Case(solver, "heat", 17, timed_steps=5) for solver in ("mess-bdf", "mess-rosenbrock")),
            *([Case("projection", "heat", 33, rtol=1e-5, repeats=3), Case("nested", "heat", 33, rtol=1e-5)] * full),
        ],
        "inner": [
            Case(solver, "heat", 9, steps=200 if full else 40, rtol=1e-5) for solver in ("newton", "newton-ttpy")
        ],
        "algebraic": [
            Case(solver, model, 129, repeats=3 if solver == "projection" else 2)
            for model in (PAPER_MODELS if full else PAPER_MODELS[:1])
            for solver in ("projection", "pymor", "pymor-loose")
        ],
        "reduction": [
            Case(solver, "cooled_heat", 129, repeats=2, checked=False) for solver in ("balancing", "pymor-bt")
        ],
        "nested": [
            Case("nested-exact", "heat", 129, rtol=1e-5),
            *(
                Case("nested", model, 129, rtol=1e-5, checked=model == "heat")
                for model in (PAPER_MODELS if full else PAPER_MODELS[:1])
            ),
        ],
        "kinds": [
            *(Case(solver, "heat", 129, repeats=2) for solver in ("projection", "hold", "kalman")),
            *(Case("projection", model, 129, repeats=2) for model in ("discrete_heat", "heat_game")),
            Case("projection", "stirred", 129, rtol=1e-5, checked=False),
            Case("projection", "point_sensors", 71, checked=False),
        ],
        "varying": [
            Case("projection", "stirred", 17, rtol=1e-5),
            Case("mess-bdf", "stirred", 17, rtol=1e-5, timed_steps=5),
        ],
        "flow": [Case("projection", "oseen", points, checked=points < 50) for points in sizes([17, 33], [65, 108])],
        "accuracy": [
            *(Case("projection", "heat", 9, rtol=rtol, repeats=3) for rtol in (1e-2, 1e-4, 1e-6, 1e-8)),
            *(
                Case(solver, "heat", 9, steps=steps, rtol=1e-5)
                for solver in ("newton", "projection-euler")
                for steps in sizes([100, 1000], [10_000])
            ),
            *(Case("newton-exact", "heat", 9, rtol=rtol) for rtol in (1e-2, 1e-4, 1e-6)),
            *(Case("scipy-ivp", "heat", 9, rtol=rtol) for rtol in ((1e-3, 1e-6, 1e-9) if full else (1e-6,))),
            *(Case("scipy-are", "heat", 9, steps=steps, timed_steps=steps // 100) for steps in sizes([1000], [10_000])),
            *([Case(solver, "heat", 9, timed_steps=10) for solver in ("mess-bdf", "mess-rosenbrock")] * full),
        ],
        "waves": [
            *(Case(solver, "undamped_string", 300, repeats=2) for solver in ("projection", "flow-steps")),
            *(Case(solver, "long_string", 3002, repeats=2) for solver in ("projection", "chandrasekhar")),
        ],
        "control": [Case(solver, "heat", 129, repeats=2) for solver in ("projection", "track", "simulate")],
        "steps": [Case("projection", "heat", 65, steps=steps, repeats=3) for steps in (100, 1000, 10_000, 100_000)],
        "small": [Case("projection", "ten_states", 10, repeats=10)],
        "growth": [
            Case("projection", "heat", points, checked=points < 500)
            for points in sizes([17, 33, 65, 129, 257], [513, 1025])
        ],
        "solvers": [
            Case(solver, model, points)
            for model, points in [("heat_3d", 17), *[("heat_3d", 33)] * full]
            for solver in ("projection", "superlu", "cholmod", "multigrid")
        ],
        "3d": [Case("projection", "heat_3d", 65, checked=False)] * full,
    }
