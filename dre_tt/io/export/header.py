"""A controller as one C99 header, which allocates nothing and needs no library."""

import re
import zlib
from string import Template

import numpy as np

from ...base.arrays import Array, row_norms
from ...base.errors import InputError
from ...tensor.lowrank import LowRank
from .knots import GainSchedule, knots_of

LARGEST_HEADER = 50e6  # bytes, beyond which compilers run out of memory
FEW_STATES = 30  # up to which the gain is not worth factors

HEADER = Template("""\
/* The optimal input u = -K(t) x + feedforward(t), written by dre_tt with rtol = $rtol.
 *
 *     double x[${NAME}_STATES], u[${NAME}_INPUTS];
 *     ${name}_input(t, x, u);
 *
 * The time t is clamped to the horizon. Between its knots the table is $between.
 */
#ifndef ${NAME}_DRE_TT_H
#define ${NAME}_DRE_TT_H

#define ${NAME}_STATES $n
#define ${NAME}_INPUTS $m
#define ${NAME}_KNOTS $count
#define ${NAME}_RANK $rank

static const double ${name}_times[${NAME}_KNOTS] = {
$times
};

/* For each knot and input: the gain on the coordinates z, and then the feed-forward. */
static const double ${name}_table[${NAME}_KNOTS * ${NAME}_INPUTS * (${NAME}_RANK + 1)] = {
$table
};
$basis
static inline void ${name}_input(double t, const double *x, double *u)
{
    const long width = ${NAME}_RANK + 1;
    long low = 0, high = ${NAME}_KNOTS - 1, i, j;
    double z[${NAME}_RANK], share = 0.0;

${snap}    if (t >= ${name}_times[high]) {
        low = high;
    }
    while (high - low > 1) {
        const long middle = low + (high - low) / 2;
        if (t >= ${name}_times[middle]) {
            low = middle;
        } else {
            high = middle;
        }
    }
$share    for (j = 0; j < ${NAME}_RANK; ++j) {
$coordinate
    }
    for (i = 0; i < ${NAME}_INPUTS; ++i) {
        const double *first = ${name}_table + (low * ${NAME}_INPUTS + i) * width;
        const double *last = ${name}_table + (high * ${NAME}_INPUTS + i) * width;
        u[i] = (1.0 - share) * first[${NAME}_RANK] + share * last[${NAME}_RANK];
        for (j = 0; j < ${NAME}_RANK; ++j) {
            u[i] -= ((1.0 - share) * first[j] + share * last[j]) * z[j];
        }
    }
}

#endif
""")
SNAP = Template("    t += $margin; /* round-off must not take a step for the one before */\n")
SHARE = Template("""\
    if (high > low && t > ${name}_times[low]) {
        share = (t - ${name}_times[low]) / (${name}_times[high] - ${name}_times[low]);
    }
""")
BASIS = Template("""
/* The coordinates z are these rows times x. */
static const double ${name}_basis[${NAME}_RANK * ${NAME}_STATES] = {
$rows
};
""")
PROJECTED = Template("""\
        z[j] = 0.0;
        for (i = 0; i < ${NAME}_STATES; ++i) {
            z[j] += ${name}_basis[j * ${NAME}_STATES + i] * x[i];
        }""")


def c_name(stem: str) -> str:
    """A C identifier from the Latin letters and digits of a file's name.

    A name that is all in another script gets a checksum, so that such names stay distinct.
    """
    words = re.findall(r"[a-z0-9]+", stem.lower())
    name = "_".join(words)[:40].rstrip("_")
    name = name if name[:1].isalpha() else f"gain_{name}".rstrip("_")
    foreign = any(letter.isalnum() and not letter.isascii() for letter in stem)
    return f"{name}_{zlib.crc32(stem.encode(errors='replace')):08x}" if foreign and not words else name


def header_of(law: GainSchedule, stem: str, rtol: float) -> str:
    """The text of the header. Its names come from the `stem` of the file's name."""
    name = c_name(stem)
    names, knots, (m, n) = {"name": name, "NAME": name.upper()}, knots_of(law, 0.9 * rtol), law.shape
    gains, basis = _factors(law, knots, rtol)
    digits = min(int(7 - np.log10(rtol)), 17)
    size = (digits + 7) * (gains.size + len(knots) * (m + 2) + (0 if basis is None else basis.size))
    if size > LARGEST_HEADER:
        raise InputError(
            f"The header would take about {size / 1e6:.0f} MB, over the limit of {LARGEST_HEADER / 1e6:.0f} MB; "
            "use a larger rtol or a smaller model."
        )
    ahead = law.ahead(knots) if law.ahead else np.zeros((len(knots), m))
    return HEADER.substitute(
        names,
        rtol=f"{rtol:g}",
        between="constant" if law.stepwise else "linear",
        n=n,
        m=m,
        count=len(knots),
        rank=gains.shape[2],
        times=_listed(knots, 17),
        table=_listed(np.concatenate([gains, ahead[:, :, None]], axis=2), digits),
        basis="" if basis is None else BASIS.substitute(names, rows=_listed(basis.T, digits)),
        snap=SNAP.substitute(margin=f"{1e-12 * law.times[-1]:.3g}") if law.stepwise else "",
        share="" if law.stepwise else SHARE.substitute(names),
        coordinate="        z[j] = x[j];" if basis is None else PROJECTED.substitute(names),
    )


def _factors(law: GainSchedule, knots: Array, rtol: float) -> tuple[Array, Array | None]:
    """The gains at the knots, on the columns of a basis if that takes less room."""
    m, n = law.shape
    if n > FEW_STATES:
        floor, sizes = law.sampler.floors[0], []

        def normalised(block: Array) -> Array:
            gains = law.gain(block)
            sizes.append(row_norms(gains).clip(floor))
            return (gains / sizes[-1][:, None, None]).reshape(-1, n)

        blocks = (part for block in law.blocks(knots) for part in np.array_split(block, 1 + len(block) // 50))
        rows = LowRank.from_blocks(map(normalised, blocks), 0.1 * rtol / np.sqrt(len(knots)))
        if 0 < rows.rank * (len(rows) + n) < len(rows) * n:
            return rows.time.reshape(len(knots), m, -1) * np.concatenate(sizes)[:, None, None], rows.space
    return law.gain(knots), None


def _listed(values: Array, digits: int) -> str:
    """The values as lines of a C initialiser, with so many digits."""
    words = [f"{value:.{digits}g}," for value in np.where(np.abs(values) < 1e-300, 0, values).ravel().tolist()]
    return "\n".join("    " + " ".join(words[start : start + 6]) for start in range(0, len(words), 6))
