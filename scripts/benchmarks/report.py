"""The table and the figures of a benchmark run."""

import csv
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .contenders import CONTENDERS

Row = dict[str, Any]

COLUMNS = {
    "n": ("n", ",d"),
    "steps": ("steps", ",d"),
    "rtol": ("rtol", ".0e"),
    "seconds": ("seconds", ".3g"),
    "peak_mb": ("peak MB", ",.0f"),
    "stored_mb": ("stored MB", ".3g"),
    "error": ("gain error", ".0e"),
    "scheme_error": ("against Euler", ".0e"),
    "sparse_wall": ("sparse, wall", ".0%"),
    "sparse_work": ("sparse, CPU", ".0%"),
}
OWN_TOLERANCES = ("scipy-are", "pymor", "pymor-loose", "mess-bdf", "mess-rosenbrock", "flow-steps", "chandrasekhar")
SCALED = "† Scaled from the steps nearest t_final, over which the error is taken too. Octave is slower than MATLAB."


def table(rows: list[Row]) -> str:
    """Markdown, with one table for each suite."""
    lines = []
    for suite in dict.fromkeys(row["suite"] for row in rows):
        group = [row for row in rows if row["suite"] == suite]
        keys = [key for key in COLUMNS if any(row.get(key) is not None for row in group)]
        lines += [f"### {suite}", "", f"| solver | model | {' | '.join(COLUMNS[key][0] for key in keys)} |"]
        lines.append("|---|---" + "|--:" * len(keys) + "|")
        for row in group:
            note = f" (not measured: {row['skipped']})" if "skipped" in row else ""
            cells = [CONTENDERS[row["solver"]][0] + note, Path(row["model"]).stem, *(_cell(row, key) for key in keys)]
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join([*lines, SCALED, ""])


def _cell(row: Row, key: str) -> str:
    value, layout = row.get(key), COLUMNS[key][1]
    if value is None or (key == "rtol" and row["solver"] in OWN_TOLERANCES):
        return ""
    text = format(value, ",.0f" if layout == ".3g" and value >= 1000 else layout)
    return text + " †" * bool(row["timed_steps"] and key in ("seconds", "stored_mb"))


def write(rows: list[Row], folder: Path) -> None:
    (folder / "benchmarks.md").write_text(table(rows), encoding="utf-8")
    with open(folder / "benchmarks.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(
            {key: f"{value:.4g}" if isinstance(value, float) else value for key, value in row.items()} for row in rows
        )

    measured = [row for row in rows if "skipped" not in row]
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    in_2d = [
        row for row in measured if row["model"] == "heat" and row["suite"] in ("growth", "peers", "nested", "algebraic")
    ]
    _curves(left, [row for row in in_2d if row["solver"] != "projection" or row["suite"] == "growth"], "n", "seconds")
    left.set(xlabel="states n", ylabel="seconds", title="2D heat equation, 1000 steps")
    _curves(right, [row for row in measured if row["suite"] == "steps"], "steps", "seconds")
    right.set(xlabel="time steps", ylabel="seconds", title="n = 4225", ylim=(0.1, 10))
    figure.savefig(folder / "growth.png", dpi=90)

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    _curves(ax, [row for row in measured if row["suite"] == "accuracy"], "seconds", "error_near_end")
    ax.set(xlabel="seconds", ylabel="gain error at t = 0.99 t_final", title="2D heat equation, n = 81")
    figure.savefig(folder / "accuracy.png", dpi=90)


def _curves(ax: Any, rows: list[Row], x: str, y: str) -> None:
    ordered = sorted(rows, key=lambda row: (row["n"], row["steps"], -row["rtol"]))
    for number, (solver, (name, *_)) in enumerate(CONTENDERS.items()):
        if group := [row for row in ordered if row["solver"] == solver]:
            label = name + " (scaled)" * any(row["timed_steps"] for row in group)
            style = {"color": f"C{number % 10}", "marker": "os^vD"[number // 5]}
            ax.loglog([row[x] for row in group], [row[y] for row in group], label=label, **style)
    ax.grid(visible=True, alpha=0.3)
    if rows:
        ax.legend(fontsize="x-small")
