"""The reduced KKT system against the full one, and the parts of its elimination.

`DenseKkt` writes out equations (1) to (9) of solvers/ipm/kkt.py and moves.py, one unknown at a time. It takes the
problem's data and the iterate from the solver, and none of its derivatives, scalings or eliminations.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import pytest
from scipy.linalg import block_diag, sqrtm
from support import CASES, REGRESSION

from netdro import solve
from netdro.common.arrays import pack, unpack
from netdro.solvers.ipm import moves, predictor_corrector
from netdro.solvers.ipm.cones import NORMS, SecondOrderCone
from netdro.solvers.ipm.epigraph import Block
from netdro.solvers.ipm.kkt import factorise
from netdro.solvers.ipm.predictor_corrector import PredictorCorrector

LABELS = np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1)[:12, 3:]
DECISION = {"lower": [0, -0.1, -9], "upper": [0.2, 9, 9], "A": [[1, 2, 0]], "b": [0.1], "sum": 0.5}
BOX = {"lower": -15, "upper": 15}
"""On the boundary of a hull, slacks of 1e-15 would leave the dense solve no digits."""
PROBLEMS = {
    "fixed pieces only": ({"loss": "huber", "decision": DECISION}, {"radius": 0}),
    "norm 1, cvar": ({"loss": "absolute", "risk": {"cvar": 0.3}, "decision": DECISION}, {"norm": 1}),
    "norm 2": ({"loss": "pinball", "decision": DECISION}, {"norm": 2}),
    "norm inf, order 2": ({"loss": "absolute"}, {"norm": np.inf, "order": 2}),
    "order inf": ({"loss": "hinge"}, {"norm": 2, "order": np.inf}),
    "label cost": ({"loss": "hinge"}, {"norm": 1, "label_cost": 0.5}),
    "fixed anchors": ({"loss": "logistic"}, {"norm": np.inf, "label_cost": 0.5}),
    "following anchors, norm 1": ({"loss": "logistic"}, {"norm": 1, "order": np.inf}),
    "following anchors, norm 2": ({"loss": "squared", "decision": DECISION}, {"norm": 2, "order": 2}),
    "dummy": ({"loss": "logistic"}, {"norm": 2, "support": "none"}),
}


def in_threes(pieces, samples, weights, total_weight, dummy):
    return [
        Block(pieces, i, samples[i : i + 3], weights[i : i + 3] / total_weight, None if i else dummy)
        for i in range(0, len(samples), 3)
    ]


@pytest.fixture(params=PROBLEMS)
def agents(request, monkeypatch):
    """Two agents with several blocks each, and their iterates after three steps."""
    problem, ambiguity = PROBLEMS[request.param]
    seen, step = defaultdict(list), PredictorCorrector.step

    def watched(self, iterate, thorough):
        seen[self].append(iterate)
        return step(self, iterate, thorough)

    monkeypatch.setattr("netdro.launch.methods.newton.starts_penalised", lambda _: False)
    monkeypatch.setattr(PredictorCorrector, "step", watched)
    monkeypatch.setattr(predictor_corrector, "split_into_blocks", in_threes)
    labelled = problem["loss"] in ("logistic", "hinge")
    config = {
        "problem": problem,
        "ambiguity": {"radius": 0.1, "support": BOX, **ambiguity},
        "data": {"table": LABELS if labelled else REGRESSION[:12, 2:], "target": -1},
        "network": {"topology": "path", "agents": 2},
        "algorithm": {"name": "newton", "max_rounds": 60},
    }
    solve(config)
    found = [(method, iterates[3]) for method, iterates in seen.items()]
    assert len(found) == 2 and all(len(iterate.blocks) > 1 for _, iterate in found)
    assert any(len(each.moves) for _, iterate in found for each in iterate.blocks) == (ambiguity.get("radius") != 0)
    return found


def jacobian(affine, at):
    """Differences are exact for an affine function."""
    return np.array([affine(at + unit) - affine(at) for unit in np.eye(len(at))]).T


def arrow(u):
    """The Jordan product of a second-order cone, as a matrix. In one dimension it is the ordinary product."""
    matrix = u[0] * np.eye(len(u))
    matrix[0], matrix[:, 0] = u, u
    return matrix


def nesterov_todd_root(s, z):
    """The root of the W with W s = z, from its definition by quadratic representations."""

    def quadratic(u):
        return 2 * arrow(u) @ arrow(u) - arrow(arrow(u) @ u)

    if len(s) == 1:
        return np.sqrt(z / s)
    half = sqrtm(quadratic(s))
    inverse_half = np.linalg.inv(half)
    return sqrtm(inverse_half @ sqrtm(half @ quadratic(z) @ half) @ inverse_half)


def constraint_matrix(norm, size):
    """G, and the sizes of the cones of its rows."""
    length, coordinates = np.eye(size + 1)[:1], np.eye(size + 1)[1:]
    of_norm = {
        1: [coordinates.sum(axis=0, keepdims=True) - length],
        2: [-np.eye(size + 1)],
        np.inf: [coordinates - length, -coordinates - length],
    }
    G = np.vstack([length, coordinates, -coordinates, *of_norm[norm]])
    return G, [1] * (2 * size + 1) + [size + 1] if norm == 2 else [1] * len(G)


class DenseKkt:
    """Unknowns and equations have keys. The solution maps each unknown's key to its value."""

    def __init__(self, agents, dampings, mu=0.0, affine=None):
        self.mu, self.affine = mu, affine
        self.sizes, self.terms, self.rhs = {}, defaultdict(float), defaultdict(float)
        method, iterate = agents[0]
        self.y, self.pieces = iterate.y, method.pieces
        self.add("stationarity", {}, -method.shared.c)
        self.add_linear_constraints(method, iterate.linear, sum(each.linear.mass for each, _ in agents))
        blocks = [at for each, iterate in agents for at in each.evaluate(iterate)]
        for number, (at, damping) in enumerate(zip(blocks, dampings, strict=True)):
            self.add_block(number, at.block, at.variables, damping)

    def add(self, equation, terms, rhs=0.0):
        """Adds to  sum of matrix @ unknown = rhs."""
        for unknown, matrix in terms.items():
            self.terms[equation, unknown] = self.terms[equation, unknown] + np.atleast_2d(matrix)
            self.sizes[unknown] = np.atleast_2d(matrix).shape[1]
        self.rhs[equation] = self.rhs[equation] + np.atleast_1d(rhs)

    def add_complementarity(self, key, s, z, cones, mu):
        ds, dz = ("ds", key), ("dz", key)
        parts = [(s[end - size : end], z[end - size : end]) for size, end in zip(cones, np.cumsum(cones), strict=True)]
        root = block_diag(*(nesterov_todd_root(*part) for part in parts))
        inverse = np.linalg.inv(root)

        def times(u):
            return np.diag(u) if max(cones) == 1 else block_diag(*map(arrow, np.split(u, np.cumsum(cones)[:-1])))

        identity = np.concatenate([np.eye(size)[0] for size in cones])
        rhs = mu * identity - times(root @ s) @ root @ s
        if self.affine:
            rhs -= times(root @ self.affine[ds]) @ inverse @ self.affine[dz]
        self.add(("complementarity", key), {ds: times(root @ s) @ root, dz: times(root @ s) @ inverse}, rhs)

    def add_linear_constraints(self, method, variables, m):
        A, b, s, z = method.linear.A, method.linear.b, variables.s, variables.z
        if len(b):
            self.add("stationarity", {("dz", "A"): m * A.T}, -m * A.T @ z)
            self.add("inequalities", {"dy": A, ("ds", "A"): np.eye(len(b))}, b - A @ self.y - s)
            self.add_complementarity("A", s, z, [1] * len(b), self.mu)
        rows, lower, upper = method.program.domain.as_rows()
        E = rows[lower == upper] @ self.pieces.scaling.basis
        if len(E):
            self.add("stationarity", {"nu": E.T})
            self.add("equations", {"dy": E}, np.zeros(len(E)))

    def price(self, y):
        return self.pieces.point(y)[-1] * self.pieces.ball.has_budget

    def score(self, samples, i, piece, y, w=None):
        features = samples.features[i]
        if w is not None:
            steps = np.subtract(*np.split(w[1:], 2)) if self.pieces.ball.norm == 1 else w[1:]
            features = features + self.pieces.feature_changes(steps[None])[0]
        return np.append(self.pieces.point(y), 1) @ self.pieces.matrices[piece] @ np.append(features, samples.ones[i])

    def add_block(self, number, samples, variables, damping):
        positions = range(self.pieces.fixed.shape[1])
        fixed = [(i, self.pieces.fixed[samples.strata[i], k], k) for k in positions for i in range(samples.count)]
        moving = [(i, piece, None) for i, piece in zip(variables.moves.owners, variables.moves.pieces, strict=True)]
        for j, (i, piece, position) in enumerate(fixed + moving):
            key, p, s, z = (number, j), samples.masses[i], variables.s[j], variables.z[j]
            score = partial(self.score, samples, i, piece)
            if position is None:
                k = j - len(fixed)
                f, g = self.add_move(key, p, z, score, variables.moves, k, damping[k])
            else:
                f, g = self.add_fixed(p, z, score, position < self.pieces.phi_count)
            f = f - self.pieces.label_costs[piece] * self.price(self.y)
            g = g - self.pieces.label_costs[piece] * jacobian(self.price, self.y)
            self.add("stationarity", {("dz", key): p * g[:, None]}, -p * z * g)
            self.add(("sum of duals", number, i), {("dz", key): 1.0})
            self.add(("epigraph", key), {"dy": g, ("v", number, i): -1.0, ("ds", key): 1.0}, -f - s)
            self.add_complementarity(key, np.array([s]), np.array([z]), [1], self.mu)

    def add_fixed(self, p, z, score, with_phi):
        a, gradient, phi = np.array(score(self.y)), jacobian(score, self.y), self.pieces.fixed_phi
        if not with_phi:
            return a, gradient
        self.add("stationarity", {"dy": p * z * phi.curvature(a) * np.outer(gradient, gradient)})
        return phi.value(a), phi.slope(a) * gradient

    def add_move(self, key, p, z_j, score, variables, k, damping):
        pieces, y, phi = self.pieces, self.y, self.pieces.phi
        w, s, z, anchor = variables.w[:, k], variables.s[:, k], variables.z[:, k], variables.anchors[k]
        move = (*key, "move")
        dw, ds, dz, d_anchor = ("dw", move), ("ds", move), ("dz", move), ("d_anchor", move)
        G, cones = constraint_matrix(pieces.ball.norm, len(w) - 1)
        slope, d_slope, e_0 = phi.slope(anchor), phi.curvature(anchor), np.eye(len(w))[0]
        cost, cost_slope, cost_curvature = (w[0] ** 2, 2 * w[0], 2) if pieces.ball.order == 2 else (w[0], 1, 0)
        marginal, curvature = self.price(y) * cost_slope / slope, self.price(y) * cost_curvature / slope
        score_gradient = jacobian(lambda y: score(y, w), y)

        def gradient(y):
            return jacobian(partial(score, y), w) - self.price(y) * cost_slope / slope * e_0

        B = jacobian(gradient, y)
        self.add("stationarity", {dw: p * z_j * slope * B.T, d_anchor: p * z_j * d_slope * score_gradient[:, None]})
        self.add(("epigraph", key), {dz: slope * s}, -slope * s @ z)
        along_length = {dw: curvature * np.outer(e_0, e_0), d_anchor: -marginal * d_slope / slope * e_0[:, None]}
        self.add((6, move), {dz: G.T, "dy": -B, **along_length}, gradient(y) - G.T @ z)
        growth = {("dz", key): -s[:, None] / z_j, d_anchor: -s[:, None] * d_slope / slope}
        self.add((7, move), {ds: np.eye(len(s)), dw: G, **growth}, np.zeros(len(s)))
        self.add_complementarity(move, s, z, cones, self.mu * pieces.norm.barrier_weights[:, 0] / (z_j * slope))
        terms = {"dy": -damping * score_gradient, dz: -damping * s, dw: -damping * marginal * e_0}
        self.add((9, move), {d_anchor: 1.0, **terms}, damping * (score(y, w) + s @ z - anchor))
        F = phi.value(anchor) + slope * (score(y, w) - anchor) - self.price(y) * cost
        return F, slope * score_gradient - cost * jacobian(self.price, y)

    def solve(self):
        def spans(sizes):
            ends = np.cumsum(list(sizes.values()))
            return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}

        rows, columns = spans({key: len(rhs) for key, rhs in self.rhs.items()}), spans(self.sizes)
        rhs = np.concatenate(list(self.rhs.values()))
        matrix = np.zeros((len(rhs), sum(self.sizes.values())))
        for (equation, unknown), term in self.terms.items():
            matrix[rows[equation], columns[unknown]] = term
        scales = np.abs(matrix).max(axis=1)
        solution = np.linalg.solve(matrix / scales[:, None], rhs / scales)
        return {key: solution[span] for key, span in columns.items()}


def reduced_direction(agents, systems, rhs):
    """As the network finds it. The Schur complements come last, as nothing else depends on their having been made."""
    method = agents[0][0]
    reduced_rhs = sum(system.reduced_rhs(each) for system, each in zip(systems, rhs, strict=True))
    schur = sum(system.schur_complement() for system in systems)
    dy = factorise(schur, method.linear.null_space).solve(method.shared.c + reduced_rhs)
    return dy, [system.directions(each, dy) for system, each in zip(systems, rhs, strict=True)]


def assert_same_direction(dense, blocks, dy, directions):
    def assert_close(found, expected):
        assert np.abs(np.ravel(found) - expected).max() <= 1e-8 * max(np.abs(expected).max(), 1e-3)

    assert_close(dy, dense["dy"])
    for *_, linear in directions:
        if len(linear.ds):
            assert_close(linear.ds, dense["ds", "A"])
            assert_close(linear.dz, dense["dz", "A"])
    of_blocks = [direction for each in directions for direction in each[:-1]]
    for number, (at, direction) in enumerate(zip(blocks, of_blocks, strict=True)):
        keys = [(number, j) for j in range(len(direction.dz))]
        for name in ("dz", "ds"):
            assert_close(getattr(direction, name), np.concatenate([dense[name, key] for key in keys]))
        moved = keys[at.constraints.moving]
        for name, field in {"dw": "dw", "ds": "ds", "dz": "dz", "d_anchor": "d_anchors"}.items() if moved else ():
            expected = np.concatenate([dense[name, (*key, "move")] for key in moved])
            assert_close(getattr(direction.moves, field).T, expected)
        # The solver keeps no v. Equation (3) gives it, for a sample's first constraint as for any other.
        first, pieces = np.s_[: at.block.count], at.block.pieces
        g_dy = at.slopes[first] * direction.d_scores[first]
        assert not pieces.label_costs[at.constraints.pieces[first]].any()
        v = at.f[first] + g_dy + at.variables.s[first] + direction.ds[first]
        assert_close(v, np.concatenate([dense["v", number, i] for i in range(at.block.count)]))


def test_the_reduced_system_gives_the_direction_of_the_full_one(agents, monkeypatch, request):
    dampings, damping = {}, moves._anchor_damping
    monkeypatch.setattr(moves, "_anchor_damping", lambda at, *rest: dampings.setdefault(at, damping(at, *rest)))
    evaluations = [method.evaluate(iterate) for method, iterate in agents]
    systems = [method.kkt_system(at, iterate) for (method, iterate), at in zip(agents, evaluations, strict=True)]
    blocks = [at for each in evaluations for at in each]
    dampings = [1.0 * dampings.get(at.moves, np.zeros(len(at.variables.moves))) for at in blocks]
    assert "following" not in request.node.name or np.concatenate(dampings).all()

    dense_affine = DenseKkt(agents, dampings).solve()
    dy, affine = reduced_direction(agents, systems, [system.rhs() for system in systems])
    assert_same_direction(dense_affine, blocks, dy, affine)

    mu = 0.3 * agents[0][1].mu
    rhs = [system.rhs(mu, each) for system, each in zip(systems, affine, strict=True)]
    dense_combined = DenseKkt(agents, dampings, mu, dense_affine).solve()
    assert_same_direction(dense_combined, blocks, *reduced_direction(agents, systems, rhs))


def test_the_factorisation_keeps_the_equations_in_any_units():
    random = np.random.default_rng(0)
    factor, residual, E = random.normal(size=(7, 5)), random.normal(size=5), random.normal(size=(2, 5))
    schur = unpack(pack(factor.T @ factor))
    expected = np.linalg.solve(np.block([[schur, E.T], [E, np.zeros((2, 2))]]), np.append(-residual, [0, 0]))
    assert factorise(pack(schur), np.linalg.svd(E)[2][2:].T).solve(residual) == pytest.approx(expected[:5])
    units = 10.0 ** np.array([-5, -2, 0, 2, 5])
    dy = factorise(pack(schur * np.outer(units, units)), None).solve(units * residual)
    assert units * dy == pytest.approx(-np.linalg.solve(schur, residual), rel=1e-3)


def test_a_flat_direction_is_regularised_and_an_indefinite_matrix_is_a_breakdown():
    flat = np.ones((2, 2))
    assert flat @ factorise(pack(flat), None).solve(np.ones(2)) == pytest.approx([-1, -1])
    assert np.isnan(factorise(np.array([1.0, 2, 1]), None).solve(np.ones(2))).all()


@pytest.mark.parametrize("norm", NORMS)
def test_the_newton_matrix_of_a_move_is_inverted(norm):
    random, constraints = np.random.default_rng(0), NORMS[norm](3)
    s, z = random.uniform(0.5, 2, (2, len(constraints.barrier_weights), 5))
    s[constraints.box_rows] += 4  # Inside the cone of the 2-norm.
    z[constraints.box_rows] += 4
    cone, inverse = constraints.factorise(s, z, 0.7)
    dw = random.normal(size=(constraints.size + 1, 5))
    rhs = constraints.GT(cone.scale(constraints.G(dw)))
    rhs[0] += 0.7 * dw[0]
    assert inverse.solve(rhs) == pytest.approx(dw)
    assert cone.scale(s) == pytest.approx(z)


def test_the_longest_step_ends_on_the_boundary_of_the_cone():
    s, ds = np.array([[3.0], [1], [-2]]), np.array([[-1.0], [2], [1]])
    end = s + ds / SecondOrderCone(s, s).inverse_alpha(ds, 0 * ds)
    assert end[0] == pytest.approx(np.linalg.norm(end[1:]))
