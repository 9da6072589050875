"""The options and the output of one script."""

import argparse
import csv
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import dre_tt as dre

PAPER_TOLERANCES = {"newton_tol": 1e-5, "amen_tol": 1e-9, "truncation_tol": 1e-12}


class Run:
    """Writes figures and one CSV file, whose rows are quantity, case, index, value."""

    def __init__(
        self, name: str, description: str | None, arguments: Sequence[str] | None, newton: bool = False
    ) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small version, which a regression test pins")
        parser.add_argument("--output", type=Path, default=Path("results"), help="a folder (default: results)")
        if newton:
            parser.add_argument(
                "--paper-tolerances", action="store_true", help="Newton 1e-5, AMEn 1e-9, truncation 1e-12"
            )
        options = parser.parse_args(arguments)
        self.name, self.quick, self.folder = name, options.quick, options.output
        self.tolerances: dict[str, Any] = PAPER_TOLERANCES if newton and options.paper_tolerances else {}
        self.folder.mkdir(parents=True, exist_ok=True)
        self._rows: list[tuple[str, str, int, str]] = []

    def record(self, quantity: str, *values: float, case: str = "") -> None:
        self._rows += [(quantity, case, index, f"{value:.6g}") for index, value in enumerate(values, 1)]

    def record_solution(self, solution: dre.Solution, prefix: str = "") -> None:
        for level in solution.report.levels:
            case = f"{prefix}n={level.n}"
            self.record("change", *(step.change for step in level.steps), case=case)
            self.record("time_rank", *(step.ranks[0] for step in level.steps), case=case)
            self.record("space_rank", *(step.ranks[1] for step in level.steps), case=case)
            self.record("seconds", level.seconds, case=case)
        n, steps, (time_rank, space_rank) = solution.problem.n, len(solution.times), solution.ranks
        self.record("stored_rank", time_rank, space_rank, case=prefix.strip())
        self.record("megabytes", solution.nbytes / 1e6, case=f"{prefix}tucker")
        self.record("megabytes", train_bytes(n, steps, time_rank, space_rank) / 1e6, case=f"{prefix}tensor train")

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        """Announce and time a part of the work."""
        print(f"{self.name}: {title}", file=sys.stderr, flush=True)
        start = time.perf_counter()
        yield
        self.record("seconds", time.perf_counter() - start, case=title)

    @contextmanager
    def figure(self, rows: int, columns: int, suffix: str = "") -> Iterator[Any]:
        figure = Figure(figsize=(10, 3.6 * rows), layout="constrained")
        yield figure.subplots(rows, columns).ravel()
        figure.savefig(self.folder / f"{self.name}{suffix}.png", dpi=90)

    def finish(self) -> None:
        with open(self.folder / f"{self.name}.csv", "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([("quantity", "case", "index", "value"), *self._rows])
        print(f"{self.name}: wrote figures and numbers to {self.folder}", file=sys.stderr)


def train_bytes(n: int, steps: int, time_rank: int, space_rank: int) -> int:
    """The storage of the paper's three cores."""
    return 8 * (steps * time_rank + time_rank * n * space_rank + space_rank * n)
