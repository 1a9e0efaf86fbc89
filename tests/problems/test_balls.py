"""Weights, scales and label costs, under every method, against closed forms in CVXPY and against repeated rows."""

import cvxpy as cp
import numpy as np
import pytest
from soak.trial import trial
from support import CASES, REGRESSION, assert_solved

from netdro import InputError, solve, violation_probability
from netdro.launch.config.loading import load

LABELS = np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1)[:36, 2:]
LABELS[:, -1] = np.where(LABELS[:, -1] > 0, 1, -1)
NUMBERS = REGRESSION[:30, 2:]
METHODS = ["newton", "admm", "exchange", "central_cutting_surface", "cutting_plane", "reformulation"]
DUAL = {1: "inf", 2: 2, np.inf: 1}


def config(loss, table, algorithm="newton", data=None, **ambiguity):
    return {
        "problem": {"loss": loss},
        "ambiguity": {"radius": 0.1, "support": "none", **ambiguity},
        "data": {"table": table, "target": -1, **(data or {})},
        "network": {"topology": "ring", "agents": 3},
        "algorithm": algorithm,
    }


def minimum(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.CLARABEL, tol_gap_rel=1e-9)


def with_flips(loss, radius, cost, norm, scales):
    """Theorem 1 of Shafieezadeh-Abadeh, Mohajerin Esfahani and Kuhn (2015), which holds for the hinge too."""
    weights, intercept, price = cp.Variable(LABELS.shape[1] - 1), cp.Variable(), cp.Variable()
    margins = cp.multiply(LABELS[:, -1], LABELS[:, :-1] @ weights + intercept)
    kept, flipped = (cp.logistic(-m) if loss == "logistic" else cp.pos(1 - m) for m in (margins, -margins))
    levels = cp.maximum(kept, flipped - price * cost)
    return minimum(radius * price + cp.mean(levels), cp.norm(cp.multiply(scales, weights), DUAL[norm]) <= price)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("loss", "method"), [*(("hinge", name) for name in METHODS), *(("logistic", name) for name in METHODS[:-1])]
)
def test_label_flips(loss, method):
    result = solve(config(loss, LABELS, method, radius=0.05, label_cost=0.5))
    assert_solved(result, with_flips(loss, 0.05, 0.5, 2, 1), known_to=1e-6)
    assert result.objective > 1.02 * with_flips(loss, 0.05, 1e4, 2, 1)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("norm", DUAL)
@pytest.mark.parametrize("held", [1, LABELS.shape[1] - 1])
def test_label_flips_with_columns_that_cannot_move(norm, held):
    scales = np.where(np.arange(LABELS.shape[1] - 1) < held, 0, 2.0)
    result = solve(config("logistic", LABELS, radius=0.05, label_cost=1, norm=norm, scales=dict(enumerate(scales))))
    assert_solved(result, with_flips("logistic", 0.05, 1, norm, scales), known_to=1e-6)
    moves = result.worst_case[0]
    assert np.array_equal(moves["from column 0"], moves["to column 0"])
    label = result.columns[-1]
    assert any((moves[f"from {label}"] != moves[f"to {label}"]).any() for moves in result.worst_case.values())


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["newton", "admm", "reformulation"])
def test_at_order_2_a_flip_adds_its_cost_to_the_squared_distance(method):
    weights, intercept, price = cp.Variable(LABELS.shape[1] - 1), cp.Variable(), cp.Variable()
    margins = cp.multiply(LABELS[:, -1], LABELS[:, :-1] @ weights + intercept)
    gain = cp.quad_over_lin(weights, 4 * price)
    optimum = minimum(0.2**2 * price + cp.mean(cp.pos(cp.maximum(1 - margins, 1 + margins - 0.4 * price) + gain)))
    assert_solved(solve(config("hinge", LABELS, method, radius=0.2, order=2, label_cost=0.4)), optimum, known_to=1e-6)


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize("scales", [[0, 3, 1], [0.5, 1, 0]])
@pytest.mark.parametrize(
    ("loss", "method"), [*(("absolute", name) for name in METHODS), *(("squared", name) for name in METHODS[:3])]
)
def test_scales(loss, method, scales):
    """The middle column's scale overrides `standardize`, too."""
    squared = loss == "squared"
    table = REGRESSION[:, 2:] if squared else NUMBERS
    weights, intercept = cp.Variable(2), cp.Variable()
    residuals = table[:, -1] - table[:, :-1] @ weights - intercept
    slope = 0.1 * cp.norm(cp.multiply(scales, cp.hstack([weights, 1])))
    if squared:
        optimum = minimum(cp.norm(residuals) / len(table) ** 0.5 + slope) ** 2
    else:
        optimum = minimum(cp.mean(cp.abs(residuals)) + slope)
    keys = {"scales": dict(enumerate(scales)), "order": 1 + squared}
    assert_solved(solve(config(loss, table, method, {"standardize": True}, **keys)), optimum, known_to=1e-6)


def absolute(x, samples):
    residual = samples[:, -1] - samples[:, :-1] @ x[:-1] - x[-1]
    return [residual, -residual]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("order", [1, np.inf])
def test_a_column_stays_still_for_a_custom_loss_and_within_a_polytope(order):
    table = NUMBERS[:9]
    keys = {"scales": {0: 0}, "order": order, "radius": 0.5}
    optimum = solve(config("absolute", table, "reformulation", support="hull", **keys)).objective
    assert_solved(
        solve(config({"python": absolute}, table, "exchange", support="hull", **keys)), optimum, known_to=1e-5
    )
    support = {"lower": -20, "upper": 20, "A": [[1, 1, 1]], "b": [table.sum(axis=1).max()]}
    optimum = solve(config("absolute", table, "reformulation", support=support, **keys)).objective
    assert_solved(solve(config("absolute", table, "exchange", support=support, **keys)), optimum, known_to=1e-5)


def weighted_and_repeated(table):
    counts = np.random.default_rng(0).integers(0, 4, len(table))
    return np.column_stack([counts / 3, table]), np.repeat(table, counts, axis=0)


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize(
    ("loss", "method", "keys"),
    [
        *(("absolute", name, {}) for name in METHODS),
        ("absolute", "reformulation", {"clusters": 1, "inflate": True}),
        ("squared", "newton", {"order": 2, "support": "none"}),
        ("huber", "newton", {"order": np.inf}),
        ("logistic", "newton", {"label_cost": 1}),
    ],
)
def test_a_weight_is_the_row_so_many_times(loss, method, keys):
    weighted, repeated = weighted_and_repeated(LABELS if loss == "logistic" else NUMBERS)
    keys, data = {"support": "hull", **keys}, {"standardize": True}
    expected = solve(config(loss, repeated, "reformulation" if loss == "absolute" else "exchange", data, **keys))
    result = solve(config(loss, weighted, method, {**data, "weight": 0}, **keys))
    assert_solved(result, expected.objective, known_to=1e-4)


def test_weights_in_a_chance_constraint():
    settings = {key: value for key, value in dict(load(CASES / "chance.yaml")).items() if key != "algorithm"}
    weighted, repeated = weighted_and_repeated(np.loadtxt(settings["data"].file, delimiter=",", skiprows=1))
    one, other = (
        {**settings, "data": data, "algorithm": "reformulation"}
        for data in ({"table": weighted, "weight": 0}, {"table": repeated})
    )
    assert_solved(result := solve(one), solve(other).objective, known_to=1e-5)
    assert violation_probability(one, 1.1 * result.x) == pytest.approx(violation_probability(other, 1.1 * result.x))


@pytest.mark.parametrize(("radius", "noise", "offset"), [(0.1, 1, 0), (1e-5, 1e-6, 0), (0.1, 0.01, 0), (0.01, 1, 1e8)])
def test_the_squared_loss_at_order_2_takes_a_few_sums(radius, noise, offset):
    random = np.random.default_rng(1)
    features = random.normal(size=(3000, 3))
    table = np.column_stack([features, features @ [1, -2, 0] + noise * random.normal(size=3000)]) + offset
    result, centred = solve(config("squared", table, radius=radius, order=2)), table - offset
    centred -= centred.mean(axis=0)
    weights = result.x[:-1]
    for _ in range(200):  # The optimum is a ridge fit, whose penalty is a fixed point.
        error, size = np.std(centred[:, -1] - centred[:, :-1] @ weights), np.hypot(np.linalg.norm(weights), 1)
        second = centred.T @ centred / 3000
        weights = np.linalg.solve(second[:-1, :-1] + radius * error / size * np.eye(3), second[:-1, -1])
    assert_solved(result, (error + radius * size) ** 2, known_to=1e-9)
    assert result.x[:-1] == pytest.approx(weights, abs=1e-5)
    assert result.rounds <= 4 * 2  # The start, two or three sums, and no more.
    assert result.plot().axes


@pytest.mark.parametrize(
    ("loss", "keys", "expected"),
    [
        ("absolute", {"label_cost": 1}, "only the losses logistic and hinge"),
        ("hinge", {"label_cost": 1, "order": np.inf}, "needs order 1 or 2"),
        ("hinge", {"label_cost": 1, "support": "label_hull"}, "one support for both"),
        ("hinge", {"scales": {-1: 2}}, "use ambiguity.label_cost"),
        ("hinge", {"scales": {"height": 2}}, "there is no column 'height'"),
        ("hinge", {"scales": {0: -1}}, "greater than or equal to 0"),
        ("hinge", {"scales": {0: 0}, "clusters": 2, "inflate": True}, "Remove 'inflate'"),
    ],
)
def test_what_has_no_meaning_is_refused(loss, keys, expected):
    with pytest.raises(InputError, match=expected):
        solve(config(loss, LABELS, **keys))


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 20))])
def test_random_problems_that_have_them(seed, newton):
    found = trial(60_000 + seed, newton=newton)
    assert not found.wrong, found


def test_the_published_method_takes_weights_and_scales():
    weighted, repeated = weighted_and_repeated(NUMBERS[:12])
    keys = {"support": "hull", "scales": {"column 1": 0}}
    published = {"name": "admm", "variant": "paper", "max_rounds": 60, "rho": 1}
    result = solve(config("absolute", weighted, published, {"weight": 0}, **keys))
    optimum = solve(config("absolute", repeated, "reformulation", support="hull", scales={0: 0})).objective
    assert result.lower_bound <= optimum <= result.objective <= 1.05 * optimum
