"""One bank of problems with known optima, run against every method, and properties of the answers."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import yaml
from scipy.optimize import minimize
from support import ANSWERS, CASES, REGRESSION, assert_solved, config_for, solve_case

from netdro import InputError, solve
from netdro.launch import commands
from netdro.launch.config.loading import load

BY_CUTS = ["admm", "exchange", "central_cutting_surface"]
METHODS = ["newton", *BY_CUTS]
CONFIGS = {path.stem: yaml.safe_load(path.read_text()) for path in sorted(CASES.glob("*.yaml"))}
BANK = [name for name, c in CONFIGS.items() if (c["problem"]["kind"], c["algorithm"]["name"]) == ("dro", "admm")]
LABELS = np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1)
DESIGN = np.column_stack([REGRESSION[:, :4], np.ones(60)])


def distribution(result, config):
    """The atoms and masses of the worst case, and what it spends on transport."""
    paths = config.data.files or [config.data.file]
    tables = [np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2) for path in paths]
    samples, ball = np.vstack(tables), config.ambiguity
    points, masses, lengths, staying = [], [], [], np.full(len(samples), 1 / len(samples))
    for agent, moves in result.worst_case.items():
        rows = moves["row"].astype(int) - 2 + (sum(map(len, tables[:agent])) if config.data.files else 0)
        start, end = (np.array([moves[key] for key in moves if key.startswith(side)]).T for side in ("from ", "to "))
        assert np.array_equal(start, samples[rows, : start.shape[1]])
        np.subtract.at(staying, rows, moves["mass"])
        points.append(np.hstack([end, samples[rows, start.shape[1] :]]))
        masses.append(moves["mass"])
        lengths.append(np.linalg.norm(end - start, ball.norm, axis=1))
    masses, lengths = np.concatenate(masses), np.concatenate(lengths)
    assert masses.min(initial=0) >= 0 and staying.min() >= -1e-15
    distance = lengths.max(initial=0) if ball.order == np.inf else (masses @ lengths**ball.order) ** (1 / ball.order)
    return np.vstack([*points, samples]), np.append(masses, staying), distance


def assert_worst_case_attains_the_objective(result, config):
    points, masses, distance = distribution(result, config)
    assert distance <= config.ambiguity.radius * (1 + 1e-9)
    loss = config.problem.loss.build(list(map(str, range(points.shape[1]))), None)
    if loss.labels:
        points[:, -1] = np.where(points[:, -1] > 0, 1, -1)
    values, tail = loss.values(result.x, points), config.problem.tail or 1
    order = np.argsort(-values)
    attained = np.diff(np.minimum(np.cumsum(masses[order]), tail), prepend=0) @ values[order] / tail
    assert result.objective - 2e-4 * abs(result.objective) <= attained <= result.objective + 1e-12


@pytest.mark.repeats(quick=8)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", BANK)
def test_the_bank(name, method):
    result = solve_case(name, f"algorithm={method}")
    assert_solved(result, ANSWERS[name]["optimum"])
    assert result.certified
    assert result.rounds <= 500
    assert_worst_case_attains_the_objective(result, load(CASES / f"{name}.yaml"))


@pytest.mark.repeats(quick=6)
@pytest.mark.parametrize("seed", range(16))
def test_the_optimum_never_falls_as_the_radius_grows_and_a_distribution_attains_it(seed):
    random = np.random.default_rng(seed)
    loss = ["squared", "absolute", "huber", "pinball", "logistic", "hinge", "portfolio", "squared"][seed % 8]
    samples = LABELS[random.choice(120, 25), 3:] if loss in ("logistic", "hinge") else random.normal(size=(25, 3))
    support = random.choice(["hull", "none"]) if loss != "squared" else "hull"
    ball = {"norm": random.choice([1, 2, np.inf]), "order": random.choice([1, 2, np.inf]), "support": str(support)}
    decision = {"lower": 0, "sum": 1} if loss == "portfolio" else None
    previous = -np.inf
    for radius in (0.02, 0.1, 0.6):
        config = config_for(
            samples, loss, 1, "exchange", decision, {"cvar": 0.3} if seed % 3 == 0 else None, radius=radius, **ball
        )
        result = solve(config)
        assert (result.status, result.objective >= previous) == ("optimal", True)
        assert_worst_case_attains_the_objective(result, load(config))
        previous = result.lower_bound


@pytest.mark.repeats(quick=6)
@pytest.mark.parametrize("method", ["admm", "exchange"])
@pytest.mark.parametrize(("norm", "dual"), [(1, "inf"), (2, 2), ("inf", 1)])
@pytest.mark.parametrize(("loss", "order"), [("absolute", 1), ("squared", 2), ("absolute", "inf")])
def test_closed_forms_with_no_support(loss, order, norm, dual, method):
    x = cp.Variable(5)
    errors, steepness = REGRESSION[:, 4] - DESIGN @ x, cp.norm(cp.hstack([x[:4], 1]), dual)
    fit = cp.norm1(errors) / 60 if loss == "absolute" else cp.norm2(errors) / np.sqrt(60)
    optimum = cp.Problem(cp.Minimize(fit + 0.2 * steepness)).solve("CLARABEL") ** (1 if loss == "absolute" else 2)
    config = config_for(REGRESSION, loss, 2, method, radius=0.2, order=order, norm=norm, support="none")
    assert_solved(solve(config), optimum)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("method", BY_CUTS)
@pytest.mark.parametrize("rows", [[[1, 1], [-1, 0], [0, -1]], [[-1, 0], [0, -1]]])
def test_a_polytope_against_the_conic_dual(rows, method):
    samples, rows = np.random.default_rng(0).uniform(0, 0.5, (10, 2)), np.array(rows)
    bounds, pieces = rows.sum(axis=1).clip(0) / 2, [(np.eye(2), [0, 0]), (-2 * np.eye(2), [1, 0.3])]
    x, price, levels = cp.Variable(2), cp.Variable(), cp.Variable(10)
    constraints = [x >= 0, cp.sum(x) == 1, x[0] - x[1] <= 0.4]
    for coupling, linear in pieces:  # Mohajerin Esfahani and Kuhn (2018), Corollary 5.1
        prices, direction = cp.Variable((10, len(rows)), nonneg=True), x @ coupling + linear
        constraints.append(
            samples @ direction + cp.sum(cp.multiply(prices, bounds - samples @ rows.T), axis=1) <= levels
        )
        constraints += [cp.norm2(rows.T @ prices[i] - direction) <= price for i in range(10)]
    optimum = cp.Problem(cp.Minimize(0.3 * price + cp.sum(levels) / 10), constraints).solve("CLARABEL")
    loss = {"name": "max_affine", "pieces": [{"A": coupling, "a": linear} for coupling, linear in pieces]}
    decision = {"lower": 0, "sum": 1, "A": [[1, -1]], "b": [0.4]}
    assert_solved(
        solve(config_for(samples, loss, 2, method, decision, radius=0.3, support={"A": rows, "b": bounds})), optimum
    )


@pytest.mark.parametrize("method", BY_CUTS)
def test_whole_steps_and_a_box_per_label_against_enumeration(method):
    random = np.random.default_rng(3)
    labels = np.repeat([-1, 1], 6)
    features = random.integers(0, 3, (12, 2)) + (labels[:, None] > 0)
    x, price, levels = cp.Variable(3), cp.Variable(nonneg=True), cp.Variable(12)
    constraints = []
    for index, (sample, label) in enumerate(zip(features, labels, strict=True)):
        grid = np.array(list(np.ndindex(3, 3))) + (label > 0)
        constraints.append(
            cp.logistic(-label * (grid @ x[:2] + x[2])) - price * np.linalg.norm(grid - sample, axis=1) <= levels[index]
        )
    optimum = cp.Problem(cp.Minimize(0.2 * price + cp.sum(levels) / 12), constraints).solve("CLARABEL")
    support = {"by_label": {-1: {"lower": 0, "upper": 2}, 1: {"lower": 1, "upper": 3}}}
    config = config_for(
        np.column_stack([features, labels]), "logistic", 2, method, radius=0.2, support=support, integer=["u1", 1]
    )
    assert_solved(solve(config), optimum)


def test_the_cost_can_be_unbounded():
    for method in METHODS:
        assert solve(config_for(REGRESSION + 1, "portfolio", 2, method, radius=0.01)).status == "unbounded"


SIGNED = np.column_stack([LABELS[:60, :3], 2 * LABELS[:60, -1] - 1])
AWKWARD = {
    "separable": np.column_stack([SIGNED[:, :3], np.sign(SIGNED[:, 0])]),
    "constant column": np.column_stack([np.full(60, 3.0), SIGNED]),
    "repeated rows": np.repeat(SIGNED[:12], 5, axis=0),
    "tiny": SIGNED * [1e-4, 1e-4, 1e-4, 1],
    "huge": SIGNED * [1e4, 1e4, 1e4, 1],
    "mixed": SIGNED * [1e4, 1, 1e-4, 1],
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_awkward_logistic_regression(name, method):
    # With no support, the robust problem is logistic regression with a norm penalty.
    samples = AWKWARD[name]
    size, radius = np.abs(samples[:, :-1]).mean(axis=0), 0.03 * np.median(np.abs(samples[:, -4:-1]).mean(axis=0))
    weights, intercept = cp.Variable(len(size)), cp.Variable()
    margins = cp.multiply(samples[:, -1], samples[:, :-1] / size @ weights + intercept)
    objective = cp.sum(cp.logistic(-margins)) / 60 + cp.norm2(cp.multiply(radius / size, weights))
    optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert_solved(
        solve(config_for(samples, "logistic", 3, method, radius=radius, support="none")), optimum, known_to=1e-6
    )
    assert solve(config_for(samples, "logistic", 3, method, radius=radius)).lower_bound <= optimum


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", METHODS)
def test_plain_logistic_regression(method):
    def mean_loss(x):
        return np.logaddexp(0, -SIGNED[:, 3] * (SIGNED[:, :3] @ x[:3] + x[3])).mean()

    assert_solved(
        solve(config_for(SIGNED, "logistic", 3, method, radius=0)), minimize(mean_loss, np.zeros(4), tol=1e-12).fun
    )
    separated = solve(config_for(AWKWARD["separable"], "logistic", 3, method, radius=0))
    assert (separated.status, separated.objective < 1e-8) == ("optimal", True)


@pytest.mark.parametrize(("labels", "positive"), [(("spam", "ham"), 0), (("9", "10"), 1), (("True", "False"), 0)])
def test_the_label_that_sorts_last_is_positive_even_if_each_agent_has_one(labels, positive):
    for agent, label in enumerate(labels):
        Path(f"{agent}.csv").write_text(f"u,kind\n{agent},{label}\n{agent + 1},{label}\n{agent - 0.2},{label}\n")
    data = {"files": ["0.csv", "1.csv"], "target": "kind"}
    result = solve(
        {"problem": {"loss": "logistic"}, "ambiguity": {"radius": 0.01}, "data": data, "network": {"topology": "path"}}
    )
    assert (result.status, np.sign(result.x[0])) == ("optimal", 1 if positive else -1)


@pytest.mark.parametrize(
    ("case", "overrides", "expected"),
    [
        ("regression", ["ambiguity.support=none"], "the worst case is unbounded"),
        ("regression", ["ambiguity.support={lower: -20}", "ambiguity.order=2"], "not between"),
        ("regression", ["ambiguity.support={A: [[1, 1, 0, 0, 0]], b: [50]}"], "needs it to be bounded"),
        ("regression", ["ambiguity.support=label_hull"], "only the losses logistic and hinge"),
        ("regression", ["ambiguity.integer=[u1]"], "row 2, column 'u1': 0.12573 is not whole"),
        ("regression", ["ambiguity.integer=[u9]"], "no column 'u9'"),
        ("regression", ["problem.loss=logistic"], "too many for a classifier"),
        ("regression", ["problem.risk.cvar=0"], "problem.risk.cvar: expected greater than 0"),
        ("regression", ["problem.loss.delta=2"], "unknown key 'delta'"),
        ("hinge", ["ambiguity.support=none", "ambiguity.integer=[f1]"], "within a finite box"),
        ("hinge", ["ambiguity.support={by_label: {0: {}, 2: {}}}"], "expected the labels 0 and 1"),
        ("newsvendor", ["problem.loss.price=[1, 2, 3]"], "problem.loss.price: expected 2 numbers"),
        ("portfolio", ["problem.loss={name: max_affine, pieces: [{A: [[1]]}]}"], r"pieces\[0\].A\[0\]: expected 10"),
        ("portfolio", ["data.target=0"], "This loss has none"),
    ],
)
def test_refusals_give_the_reason(case, overrides, expected):
    with pytest.raises(InputError, match=expected):
        commands.check(str(CASES / f"{case}.yaml"), overrides)


def test_the_worst_case_is_written_per_agent_and_drawn():
    assert commands.run(str(CASES / "newsvendor.yaml"), [], commands.Destination(Path("run")), "local", None) == 0
    assert Path("run/worst-case/agent-3.csv").read_text().startswith("row,mass,from a,from b,to a,to b\n")
    assert Path("run/plots/worst-case.png") in commands.plot_folder(Path("run"), False)
