"""Seeded models of two or three rods that differ in scale, with dense references in their natural units."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import dre_tt as dre

T_FINAL, STEPS = 2.0, 50
TIMES = T_FINAL * np.array([0, 0.5, 0.75, 0.875])  # each time to go is twice the next
KINDS = "continuous", "discrete", "singular E", "filter", "mass matrix", "infinite horizon"


def rod(nodes, diffusion=0.05, wind=5.0, heater=0.2, sensor=0.6, point=False):
    """Convection and diffusion, with a heater, and a sensor of one node or of a mean."""
    x = np.arange(1, nodes + 1) / (nodes + 1)
    second, upwind = (
        sp.diags_array(row, offsets=[-1, 0, 1], shape=(nodes, nodes)) for row in ([1.0, -2, 1], [1.0, -1, 0])
    )
    b, c = (1.0 * ((x >= start) & (x < start + 0.2)) for start in (heater, sensor))
    c = np.eye(1, nodes, np.argmax(c))[0] if point else c / c.sum()
    return SimpleNamespace(A=diffusion * (nodes + 1) * ((nodes + 1) * second + wind * upwind), B=b[:, None], C=c[None])


def joined(rods, R=1e-3):
    A = sp.block_diag([part.A for part in rods], "lil")
    B, C = (la.block_diag(*(getattr(part, name) for part in rods)) for name in "BC")
    part = np.repeat(np.arange(len(rods)), [len(part.B) for part in rods])
    return SimpleNamespace(A=A, B=B, C=C, E=sp.eye_array(len(B), format="lil"), R=R * np.ones(B.shape[1]), part=part)


def model(seed, states=300):
    """In natural units. Its last rod may be undriven and loud, weakly coupled, or turned into the first."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(rng.choice([2, 2, 3]), 2.0))
    rods = [
        rod(20 + int(share * (states - 20 * len(shares))), 10 ** rng.uniform(-2, -0.7), rng.choice([0, 5, 20]),
            rng.uniform(0.1, 0.3), rng.uniform(0.3, 0.7), rng.random() < 0.3)
        for share in shares
    ]  # fmt: skip
    d = joined(rods, 10 ** rng.uniform(-4, 0))
    ends, n = np.flatnonzero(np.diff(d.part)), len(d.part)
    forwards, backwards = [(0, 0), (1, 0), (0, 1), (1, 1)][rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])]
    for end in ends:
        strength = 10 ** rng.uniform(-4, 0) * min(d.A[end, end - 1], d.A[end + 1, end + 2])
        d.A[end + 1, end], d.A[end, end + 1] = forwards * strength, backwards * strength
    inputs, loud, turned = rng.choice(["own", "shared", "none for the last"]), 1.0, rng.random() < 0.2
    if inputs == "shared":
        d.B, d.R = d.B.sum(axis=1, keepdims=True), d.R[:1]
    elif inputs == "none for the last":
        d.B, d.R = d.B[:, :-1], d.R[:-1]
    if inputs != "shared" and rng.random() < 0.7:
        d.C[-1] *= (loud := 10 ** rng.uniform(1, 3 if turned else 4))
    elif rng.random() < 0.5:
        d.C = d.C.sum(axis=0, keepdims=True)
    if turned:
        turn, count = sp.eye_array(n, format="lil"), min(len(rods[0].B), len(rods[-1].B))
        for i in range(count) if rng.random() < 0.5 else [count // 3]:
            j = n - count + i
            turn[i, i], turn[i, j], turn[j, i], turn[j, j] = 0.8, 0.6, -0.6, 0.8
        d.A, d.B, d.C = turn @ d.A @ turn.T, turn @ d.B, d.C @ turn.T
    d.A, d.E = sp.csr_array(d.A), sp.csr_array(d.E)
    d.states = 10 ** rng.uniform(-6, 6, len(rods))[d.part] if rng.random() < 0.6 and not turned else np.ones(n)
    d.inputs = 10 ** rng.uniform(-3, 3, len(d.R)) if rng.random() < 0.3 else np.ones(len(d.R))
    d.rtol = rng.choice([1e-3, 1e-6])
    d.story = f"{inputs}, coupled {forwards}{backwards}, loud {loud:.0e}, turned {turned:d}, rtol {d.rtol:g}"
    return d


def doubled(F, G, H):
    """The map X ↦ H + FᵀX(I + GX)⁻¹F, applied twice."""
    solved = np.linalg.solve(np.eye(len(F)) + G @ H, np.hstack([F, G]))
    return F @ solved[:, : len(F)], G + F @ solved[:, len(F) :] @ F.T, H + F.T @ H @ solved[:, : len(F)]


def dense_gains(d, steady=False):
    """At TIMES, by doubling a short step of the Hamiltonian's exponential. Each rod's C is scaled to one for that."""
    sizes = np.sqrt(np.bincount(d.part, (d.C**2).sum(axis=0)))[d.part]
    sizes = sizes if sizes.max() > 30 * sizes.min() > 0 and not d.story.count("turned 1") else np.ones(len(sizes))
    A, B = (la.solve(d.E.toarray(), M) * sizes[:, None] for M in (d.A.toarray(), d.B))
    A, C, n = A / sizes, d.C / sizes, len(A)
    G, H = B / d.R @ B.T, C.T @ C
    scale = np.sqrt(la.norm(H, 1) / la.norm(G, 1))
    hamiltonian = np.block([[-A, G * scale], [H / scale, A.T]]) * (T_FINAL - TIMES[-1])
    halvings = int(np.log2(la.norm(hamiltonian, 1)))
    Z = la.expm(hamiltonian / 2**halvings)
    F = la.inv(Z[:n, :n])
    step, gains = (F, F @ Z[:n, n:] / scale, Z[n:, :n] @ F * scale), []
    for count in range(halvings + len(TIMES) - 1 + 8 * steady):
        step = doubled(*step)
        if count >= halvings - 1:
            gains.insert(0, (B / d.R).T @ step[2] * sizes)
    return np.array(gains[:1] if steady else gains)


def stepped_gains(A, B, C, E, R):
    """Of every step of a discrete problem, by the plain recursion."""
    solver = sp.linalg.splu(sp.csc_array(E.T))
    X, driven, gains = np.zeros(A.shape), sp.linalg.spsolve(sp.csc_array(E), B).reshape(B.shape), []
    for _ in range(STEPS):
        moved = A.T @ solver.solve(X)
        rows = (moved @ driven).T
        gains.insert(0, la.solve(np.diag(R) + driven.T @ X @ driven, rows))
        X = C.T @ C + A.T @ solver.solve(moved.T) - rows.T @ gains[0]
    return np.array(gains)


def in_other_units(d, **options):
    """The states are multiplied by d.states, and the inputs by d.inputs."""
    D, inverse = sp.diags_array(d.states), sp.diags_array(1 / d.states)
    B, R = D @ d.B / d.inputs, d.R / d.inputs**2
    return dre.Problem(D @ d.A @ inverse, B, d.C @ inverse, E=D @ d.E @ inverse, R=R, **{"t_final": T_FINAL} | options)


def row_error(gains, references):
    """The contract's measure: of each row, where one below a thousandth of the largest counts as that thousandth."""
    sizes, misses = (np.linalg.norm(M, axis=-1) for M in (references, gains - references))
    return (misses / np.maximum(sizes, 1e-3 * sizes.max())).max()


def with_constraints(d, rng):
    """Some further states are algebraic copies of others, and the dynamics read those in their place."""
    n = len(d.part)
    copied = rng.choice(n, 12, replace=False)
    copy = sp.eye_array(n, format="csr")[copied]
    through = d.A @ copy.T / 2
    A = sp.block_array([[d.A - through @ copy, through], [copy, -sp.eye_array(12)]])
    changes = {
        "A": A,
        "E": sp.block_diag([d.E, sp.csr_array((12, 12))]),
        "states": np.append(d.states, d.states[copied]),
    }
    return SimpleNamespace(
        **vars(d) | changes | {"B": np.pad(d.B, ((0, 12), (0, 0))), "C": np.pad(d.C, ((0, 0), (0, 12)))}
    )


def error_of(kind, seed, states=300, method=None, rtol=None):
    """Over the allowed, in natural units and in the user's. None means that the solver refuses."""
    d, options, times = model([seed, KINDS.index(kind)], states), {}, TIMES
    n, d.rtol = len(d.part), rtol or d.rtol
    if kind == "mass matrix":
        neighbours = sp.diags_array((np.diff(d.part) == 0) / 6, offsets=1)
        d.E = sp.csr_array(d.E * 2 / 3 + neighbours + neighbours.T)
    if kind == "discrete":
        options["dt"] = dt = T_FINAL / STEPS
        d.A, d.E, d.B, times = d.E, sp.csr_array(d.E - dt * d.A), dt * d.B, dt * np.arange(STEPS)
        references = stepped_gains(d.A, d.B, d.C, d.E, d.R)
    else:
        references = dense_gains(d, kind == "infinite horizon")
    if kind == "infinite horizon":
        options["t_final"], times = np.inf, TIMES[:1]
    problem = in_other_units(with_constraints(d, np.random.default_rng(seed)) if kind == "singular E" else d, **options)
    try:
        if kind == "filter":
            plant = dre.Problem(problem.A.T, problem.C.T, problem.B.T, t_final=T_FINAL)
            gains = dre.kalman(plant, method, V=problem.R, rtol=d.rtol).gain(T_FINAL - times).swapaxes(1, 2)
        else:
            gains = dre.solve(problem, method, rtol=d.rtol).gain(times)[:, :, :n]
    except dre.ConvergenceError:
        return None
    back = d.states / d.inputs[:, None]
    return np.max([row_error(gains * back, references), row_error(gains, references / back)]) / (10 * d.rtol)


def _swaying(problem, _):
    """The inputs and the speed of the whole plant vary."""
    changes = {"A": lambda t: (1 + t / 4) * problem.A, "B": lambda t: np.cos(t / 2) * problem.B}
    return dre.Problem(**problem.arguments() | changes)


def _explicit(problem, _):
    """By 800 explicit Euler steps, each about as long as stability allows."""
    A = problem.E + 0.4 / abs(problem.A.diagonal()).max() * problem.A
    return dre.Problem(**problem.arguments() | {"A": A, "B": problem.B / 800, "dt": T_FINAL / 800})


def _all_states(problem, units):
    """The cost weighs each state too, in its natural units."""
    C = sp.vstack([problem.C, sp.diags_array(0.1 / units / len(units) ** 0.5)])
    return dre.Problem(problem.A, problem.B, C, R=problem.R, t_final=T_FINAL)


ROUTES = {
    "implicit Euler": (dre.Projection("euler", "krylov"), None),
    "held inputs": (dre.Projection("hold", "krylov"), None),
    "Newton": (dre.NewtonKleinman(), None),
    "Newton, exact in time": (dre.NewtonKleinman(scheme="exact"), None),
    "varying": (dre.Projection(path="krylov"), _swaying),
    "explicit steps": (dre.Projection(), _explicit),
    "all states": (dre.Projection(max_rank=140), _all_states),
}


def change_by_units(route, seed, states=150):
    """How far the controller moves with the units, over the allowed. None means that the solver refuses."""
    d, (method, change) = model([seed, len(KINDS) + [*ROUTES].index(route)], states), ROUTES[route]
    d.states = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)[d.part * ("turned 0" in d.story)]
    natural, gains = SimpleNamespace(**vars(d) | {"states": np.ones(len(d.part)), "inputs": np.ones(len(d.R))}), []
    for given in (d, natural):
        problem = change(in_other_units(given), given.states) if change else in_other_units(given)
        try:
            gains.append(dre.solve(problem, method, rtol=d.rtol, **{} if problem.dt else {"steps": 16}).gain(TIMES))
        except dre.ConvergenceError:
            return None
    return row_error(gains[0] * d.states / d.inputs[:, None], gains[1]) / (10 * d.rtol)
