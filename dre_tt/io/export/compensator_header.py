"""A compensator as one C99 header, which allocates nothing and needs no library."""

from string import Template

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...output_feedback.compensator import Coefficients, Compensator
from ...output_feedback.poles import closed_loop_poles
from .header import LARGEST_HEADER, c_name

HARMLESS_MOVE = 0.01  # Rounding to single precision may move a pole by this share of its distance from the unit circle.

HEADER = Template("""\
/* A compensator with the period $dt, written by dre_tt.
 *
 *     ${name}_state state;
 *     $real y[${NAME}_OUTPUTS], r[${NAME}_SET_POINTS], u[${NAME}_INPUTS];
 *     ${name}_reset(&state);
 *     ${name}_step(&state, y, r, u);    once in each period; r may be NULL
 *
 * A NaN in y is a missing reading. Do not compile with -ffast-math, which takes that test away.
 */
#ifndef ${NAME}_DRE_TT_H
#define ${NAME}_DRE_TT_H

#define ${NAME}_OUTPUTS $p
#define ${NAME}_INPUTS $m
#define ${NAME}_SET_POINTS $q
#define ${NAME}_ESTIMATES $n
#define ${NAME}_STATES $size
#define ${NAME}_STEPS $steps

typedef struct {
    $real x[${NAME}_STATES]; /* the estimate, and then the integrators */
    long step; /* counts up to the last row of the tables */
} ${name}_state;

/* The tables have a row for each step, of which the last then stays. */
$tables
static inline void ${name}_reset(${name}_state *state)
{
    int i;
    for (i = 0; i < ${NAME}_STATES; ++i) {
        state->x[i] = 0;
    }
    state->step = 0;
}

static inline $real ${name}_dot(const $real *row, const $real *vector, int length)
{
    $real sum = 0;
    int j;
    for (j = 0; j < length; ++j) {
        sum += row[j] * vector[j];
    }
    return sum;
}

static inline void ${name}_step(${name}_state *state, const $real *y, const $real *r, $real *u)
{
    enum { X = ${NAME}_STATES, M = ${NAME}_INPUTS, P = ${NAME}_OUTPUTS, Q = ${NAME}_SET_POINTS };
    $real v[X + M + P], clipped[M]; /* v holds the state, the input and the innovation */
    $real *const e = v + X + M;
    const long k = state->step;
    int i, j, gaps = 0;

    for (i = 0; i < X; ++i) {
        v[i] = state->x[i];
    }
    for (i = 0; i < P; ++i) {
        gaps |= y[i] != y[i];
        e[i] = y[i] != y[i] ? 0 : y[i] - ${name}_dot(${name}_C[k] + i * X, v, X);
    }
    for (i = 0; i < M; ++i) {
        const $real wanted = ${name}_offset[k][i] - ${name}_dot(${name}_K[k] + i * X, v, X)
            - ${name}_dot(${name}_KM[k] + i * P, e, P) + (r ? ${name}_dot(${name}_N[k] + i * Q, r, Q) : 0);
        u[i] = wanted < ${name}_low[0][i] ? ${name}_low[0][i] : wanted;
        u[i] = u[i] > ${name}_high[0][i] ? ${name}_high[0][i] : u[i];
        v[X + i] = u[i];
        clipped[i] = u[i] - wanted;
    }
    for (i = 0; i < P; ++i) {
        e[i] -= y[i] != y[i] ? 0 : ${name}_dot(${name}_D[k] + i * M, u, M);
    }
    /* The tables hold the change of the state, which keeps more digits than its next value would. */
    for (i = 0; i < X; ++i) {
        const $real *const update = gaps ? ${name}_change_with_gaps[k] : ${name}_change[k];
        $real change = ${name}_dot(update + i * (X + M + P), v, X + M + P) + ${name}_drift[k][i];
        if (i >= ${NAME}_ESTIMATES) { /* an integrator does not wind up, and waits while its output is missing */
            const int z = i - ${NAME}_ESTIMATES;
            change += ${name}_dot(${name}_J[k] + z * M, clipped, M) - (r ? ${name}_dot(${name}_T[k] + z * Q, r, Q) : 0);
            for (j = 0; j < P; ++j) {
                change = y[j] != y[j] && ${name}_S[k][z * P + j] != 0 ? 0 : change;
            }
        }
        state->x[i] += change;
    }
    state->step += k + 1 < ${NAME}_STEPS;
}

#endif
""")


def compensator_header(made: Compensator, stem: str, dtype: str) -> str:
    """The text of the header. Its names come from the `stem` of the file's name."""
    if not made.dt:
        raise InputError("dt is missing, so this continuous design has no steps; pass dt to compensator.")
    single, name, steps = dtype == "float32", c_name(stem), int(np.ceil(made.t_final / made.dt - 1e-9)) + 1
    first = _tables(made.coefficients(0.0))
    if (length := 25 * steps * sum(table.size for table in first.values())) > LARGEST_HEADER:
        raise InputError(
            f"The header would take about {length / 1e6:.0f} MB, over the limit of {LARGEST_HEADER / 1e6:.0f} MB; "
            "use a smaller model, or an infinite horizon."
        )
    rows = [first, *(_tables(made.coefficients(step * made.dt)) for step in range(1, steps))]
    tables = {key: np.array([row[key].ravel() for row in rows]) for key in first}
    if single:
        _require_single_precision(made, tables, steps)
    largest = float(np.finfo(dtype).max) * (1 - 1e-6)
    tables |= dict(zip(("low", "high"), made.limits.clip(-largest, largest)[:, None], strict=True))
    real, (m, size), q = "float" if single else "double", first["K"].shape, first["N"].shape[1]
    text = "".join(_declared(f"{real} {name}_{key}", table, single) for key, table in tables.items())
    sizes = {"n": made.model.n, "p": made.model.p, "m": m, "q": q, "size": size, "steps": steps}
    return HEADER.substitute(sizes, name=name, NAME=name.upper(), real=real, dt=f"{made.dt:g}", tables=text)


def _tables(at: Coefficients) -> dict[str, Array]:
    """The header's matrices by name. Updates are stored as changes, which keeps digits in single precision."""
    m, p = len(at.K), len(at.C)
    tables = {key: getattr(at, key) for key in ("K", "offset", "N", "C", "drift", "S", "T", "J")}
    tables |= {"KM": np.zeros((m, p)) if at.KM is None else at.KM, "D": np.zeros((p, m)) if at.D is None else at.D}
    unit = np.eye(*at.update.shape)
    return tables | {"change": at.update - unit, "change_with_gaps": at.update_with_gaps - unit}


def _declared(declaration: str, table: Array, single: bool) -> str:
    """C has no empty arrays, so an empty table gets one zero."""
    table = table if table.size else np.zeros((len(table), 1))
    table = np.where(np.abs(table) < (1e-37 if single else 1e-300), 0.0, table)
    lines = [f"static const {declaration}[{len(table)}][{table.shape[1]}] = {{"]
    for row in table.tolist():
        words = [f"{value:.8e}f" if single else repr(value) for value in row]
        lines.append("    {" + ",\n     ".join(", ".join(words[j : j + 4]) for j in range(0, len(words), 4)) + "},")
    return "\n".join([*lines, "};\n"])


def _require_single_precision(made: Compensator, tables: dict[str, Array], steps: int) -> None:
    """The poles of the loop with its own model must hardly move, and its slowest change must not drown in rounding."""

    def refuse(reason: str) -> InputError:
        return InputError(f"dtype is 'float32', but {reason}; use 'float64', other units, or a longer period.")

    if (biggest := max(np.abs(table).max(initial=0) for table in tables.values())) > 1e30:
        raise refuse(f"a coefficient of {biggest:.0e} is beyond its range")
    if made.model.varying:
        return
    at, unit = made.coefficients(0.0), np.eye(*made.coefficients(0.0).update.shape)
    rounded = Coefficients._make(part if part is None else part.astype(np.float32).astype(float) for part in at)
    rounded = rounded._replace(update=(at.update - unit).astype(np.float32) + unit)
    poles, others = (closed_loop_poles(made.linear(part), made.model) for part in (at, rounded))
    margins = np.abs(1 - np.abs(poles)).clip(1 / steps if made.t_final else 0.0)
    moves = np.abs(poles[:, None] - others).min(axis=1)
    worst = np.argmax(moves - HARMLESS_MOVE * margins)
    if moves[worst] > HARMLESS_MOVE * margins[worst]:
        raise refuse(f"rounding its coefficients moves the closed loop's pole {poles[worst]:.6g} by {moves[worst]:.0e}")
    if np.finfo(np.float32).eps > HARMLESS_MOVE * margins.min():
        raise refuse(
            f"the slowest mode of the loop changes by only {margins.min():.0e} in a step, which rounding loses"
        )
