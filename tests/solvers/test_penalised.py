"""Where robustness is a penalty: against the formulas in CVXPY, other solvers, and the interior-point method."""

import tracemalloc
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import OneHotEncoder
from soak.trial import trial
from support import assert_solved, calls, netdro, netdro_here, stored

from netdro import Result, solve
from netdro.agents.penalised import PenalisedAgent
from netdro.launch import side_by_side
from netdro.launch.data.dataset import Encoding
from netdro.solvers.penalised.roots import Root, increasing_root
from netdro.solvers.penalised.solver import ProximalNewton
from netdro.solvers.penalised.subproblem import Hessian, Penalty, Subproblem

CLASSIFIERS = ("logistic", "hinge")
LOSSES = {"huber": {"name": "huber", "delta": 0.5}, "pinball": {"name": "pinball", "quantile": 0.8}}
NORMS = [1, 2, np.inf]


def draw(loss, rows=80, columns=4, seed=0):
    random = np.random.default_rng(seed)
    features = random.normal(size=(rows, columns))
    target = features[:, :3] @ [1, -1, 0.5] + random.normal(size=rows)
    return np.column_stack([features, np.sign(target) if loss in CLASSIFIERS else target])


def config(loss, table=None, decision=None, data=None, algorithm="newton", **ambiguity):
    return {
        "problem": {"loss": LOSSES.get(loss, loss), "decision": decision},
        "ambiguity": {"radius": 0.1, "support": "none", **ambiguity},
        "data": {"table": draw(loss) if table is None else table, "target": -1, **(data or {})},
        "network": {"topology": "ring", "agents": 3},
        "algorithm": algorithm,
    }


@pytest.fixture
def handed_over(monkeypatch):
    return calls(monkeypatch, PenalisedAgent, "hand_over")


def by_formula(loss, table, radius=0.1, order=1, norm=2, label_cost=None, weights=None, units=None, limits=None):
    """The optimum, and its x."""
    x, t = cp.Variable(table.shape[1]), cp.Variable()
    masses = np.full(len(table), 1 / len(table)) if weights is None else weights / weights.sum()
    prediction, target = table[:, :-1] @ x[:-1] + x[-1], table[:, -1]
    score = -cp.multiply(target, prediction) if loss in CLASSIFIERS else target - prediction
    slopes = cp.hstack([x[:-1], np.array([loss not in CLASSIFIERS], dtype=float)])
    size = cp.norm(slopes if units is None else cp.multiply(units, slopes), {1: "inf", 2: 2, np.inf: 1}[norm])
    sides, steepest = {
        "squared": ([lambda s: cp.square(cp.pos(s))] * 2, None),
        "absolute": ([cp.pos] * 2, 1),
        "huber": ([lambda s: cp.huber(cp.pos(s), 0.5) / 2] * 2, 0.5),
        "pinball": ([lambda s: 0.8 * cp.pos(s), lambda s: 0.2 * cp.pos(s)], 0.8),
        "logistic": ([cp.logistic], 1),
        "hinge": ([lambda s: cp.pos(1 + s)], 1),
    }[loss]
    shift = radius * t if order == np.inf else 0
    pieces = [side(sign * score + shift) for side, sign in zip(sides, (1, -1), strict=False)]
    pieces += [sides[0](-score) - label_cost * t] if label_cost else []
    cost = masses @ (cp.maximum(*pieces) if len(pieces) > 1 else pieces[0])
    under_root = (loss, order) == ("squared", 2)
    if under_root:
        cost = cp.norm(cp.multiply(np.sqrt(masses), score)) + radius * t
    elif order < np.inf and radius:
        cost += radius * steepest * t
    problem = cp.Problem(cp.Minimize(cost), [t >= size, *(limits(x) if limits else [])])
    value = problem.solve(cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-9)
    return value**2 if under_root else value, x.value


FORMS = [
    *((loss, {"order": 1}) for loss in ("absolute", "huber", "pinball", *CLASSIFIERS)),
    *((loss, {"order": np.inf}) for loss in ("squared", "absolute", "huber", "pinball", *CLASSIFIERS)),
    *((loss, {"order": 2}) for loss in ("squared", "absolute")),
    *((loss, {"label_cost": 0.7}) for loss in CLASSIFIERS),
]


@pytest.mark.repeats(quick=15)
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(("loss", "ball"), FORMS, ids=str)
def test_every_form_and_norm_against_its_formula(loss, ball, norm, handed_over):
    result = solve(config(loss, norm=norm, **ball))
    optimum, x = by_formula(loss, draw(loss), norm=norm, **ball)
    assert_solved(result, optimum)
    assert (handed_over, result.certified, result.objective) == ([], True, pytest.approx(optimum, rel=1e-5))
    if loss in ("logistic", "squared", "huber"):  # The others' x may not be unique.
        assert result.x == pytest.approx(x, abs=2e-3)


@pytest.mark.repeats(quick=6)
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(("loss", "ball"), [FORMS[k] for k in (0, 1, 3, 11, 13)], ids=str)
def test_weights_and_scales(loss, ball, norm, handed_over):
    table, weights = draw(loss), np.random.default_rng(1).uniform(0.2, 3, 80)
    data = {"target": 4, "weight": 5}
    result = solve(config(loss, np.column_stack([table, weights]), None, data, norm=norm, scales={0: 0, 1: 3}, **ball))
    assert_solved(result, by_formula(loss, table, norm=norm, weights=weights, units=[0, 3, 1, 1, 1], **ball)[0])
    assert handed_over == []


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("loss", ["squared", "absolute", "huber", "pinball", *CLASSIFIERS])
def test_radius_zero(loss, handed_over):
    assert_solved(solve(config(loss, radius=0, support="hull")), by_formula(loss, draw(loss), radius=0)[0])
    assert handed_over == []


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize(
    ("decision", "limits"),
    [
        ({"lower": [0, 0, 0, 0, -np.inf]}, lambda x: [x[:-1] >= 0]),
        ({"lower": [-np.inf] * 4 + [0], "upper": [np.inf] * 4 + [0]}, lambda x: [x[-1] == 0]),
        ({"sum": 1, "A": [[1, 0, 1, 0, 0]], "b": [0.5]}, lambda x: [cp.sum(x) == 1, x[0] + x[2] <= 0.5]),
    ],
    ids=["positive", "no intercept", "rows"],
)
@pytest.mark.parametrize(("loss", "order"), [("logistic", 1), ("squared", 2), ("huber", 1)])
def test_constraints_on_the_decision(loss, order, decision, limits, handed_over):
    result = solve(config(loss, decision=decision, order=order))
    assert_solved(result, by_formula(loss, draw(loss), order=order, limits=limits)[0])
    assert handed_over == []


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("lower", [0, -np.inf])
@pytest.mark.parametrize(("norm", "order"), [(1, 1), (2, 2), (np.inf, np.inf)])
def test_a_portfolio(norm, order, lower, handed_over):
    returns = np.random.default_rng(0).normal(0.01, 0.05, (50, 6))
    given = config("portfolio", decision={"lower": lower, "sum": 1}, radius=0.1, norm=norm, order=order)
    x = cp.Variable(6)
    cost = -returns.mean(axis=0) @ x + 0.1 * cp.norm(x, {1: "inf", 2: 2, np.inf: 1}[norm])
    optimum = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= max(lower, -1e3)]).solve(cp.CLARABEL)
    assert_solved(solve(given | {"data": {"table": returns}}), optimum, known_to=1e-6)
    assert handed_over == []


def test_the_lasso_has_the_zeros_of_scikit_learns_and_holds_no_square_matrix():
    table = draw("logistic", 60, 1500)
    solve(config("logistic", norm=np.inf))  # It loads the libraries.
    tracemalloc.start()
    result = solve(config("logistic", table, norm=np.inf))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    features, labels = table[:, :-1], table[:, -1]
    gradient = -features.T @ (labels / (1 + np.exp(labels * (features @ result.x[:-1] + result.x[-1])))) / 60
    is_zero = result.x[:-1] == 0
    assert (result.status, 1400 < is_zero.sum() < 1500, peak < 8 * 1500**2 / 2) == ("optimal", True, True)
    assert np.abs(gradient[is_zero]).max() < 0.1
    assert gradient[~is_zero] == pytest.approx(-0.1 * np.sign(result.x[:-1][~is_zero]), abs=1e-6)

    # The square-root lasso is the lasso whose penalty is the radius times its own root mean square residual.
    table = draw("squared", 60, 300)
    result = solve(config("squared", table, norm=np.inf, order=2, radius=0.25))
    root = np.sqrt(np.mean(np.square(table[:, :-1] @ result.x[:-1] + result.x[-1] - table[:, -1])))
    lasso = Lasso(0.25 * root, tol=1e-12).fit(table[:, :-1], table[:, -1])
    assert np.array_equal(result.x[:-1] != 0, lasso.coef_ != 0)
    assert result.x[:-1] == pytest.approx(lasso.coef_, abs=1e-6)


def test_a_smooth_fit_takes_a_handful_of_sums():
    result = solve(config("logistic", draw("logistic", 900, 20), radius=0.01))
    assert (result.status, result.rounds <= 8 * 2) == ("optimal", True)


def test_labels_that_a_plane_parts():
    table = draw("logistic")
    table[:, -1] = np.sign(table[:, 0])
    result = solve(config("logistic", table, radius=0))
    assert (result.status, result.lower_bound, result.objective < 1e-10) == ("optimal", 0, True)


# A support


@pytest.mark.repeats(quick=5)
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("radius", [0.05, 0.5, 2])
@pytest.mark.parametrize("loss", ["absolute", "pinball", "hinge"])
def test_a_hull_with_room_and_without(loss, radius, norm):
    given = {"table": draw(loss, 30), "radius": radius, "norm": norm, "support": "hull"}
    exact = solve(config(loss, algorithm={"name": "reformulation", "tolerance": 1e-6}, **given))
    assert_solved(solve(config(loss, **given)), exact.objective, known_to=2e-6)


def test_the_general_method_is_needed_only_where_the_hull_is_in_the_way(handed_over):
    roomy = solve(config("absolute", support="hull"))
    assert (handed_over, roomy.objective) == ([], pytest.approx(by_formula("absolute", draw("absolute"))[0]))
    tight = solve(config("absolute", support="hull", radius=3))
    assert len(handed_over) == 3
    assert tight.objective < 0.99 * by_formula("absolute", draw("absolute"), radius=3)[0]


# Bounds that rest on nothing


@pytest.mark.repeats(quick=6)
@pytest.mark.parametrize("noise", [1e-4, 0.3])
@pytest.mark.parametrize(("loss", "ball"), [*FORMS, ("logistic", {"radius": 0}), ("huber", {"radius": 0})], ids=str)
def test_wrong_steps_weaken_the_bounds_but_cannot_falsify_them(loss, ball, noise, monkeypatch):
    random = np.random.default_rng(0)
    for name in ("minimise", "minimise_with_free_norm"):
        exact = getattr(Subproblem, name)
        spoiled = lambda *given, exact=exact: exact(*given) * random.normal(1, noise, len(given[0].centre))  # noqa: E731
        monkeypatch.setattr(Subproblem, name, spoiled)
    monkeypatch.setattr("netdro.launch.methods.newton._fits_in_full", lambda _: False)  # So nothing takes over.
    result = solve(config(loss, algorithm={"name": "newton", "max_rounds": 30}, **ball))
    optimum, _ = by_formula(loss, draw(loss), **ball)
    trace = result.traces[0]
    assert trace["lower_bound"].max() <= optimum * (1 + 1e-7) and trace["upper_bound"].min() >= optimum * (1 - 1e-7)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("radius", [2, 7, 30])
@pytest.mark.parametrize("negative_t", [False, True])
def test_a_large_radius_at_order_inf_where_all_rows_lie_on_one_piece(radius, negative_t, monkeypatch):
    """The Hessian is then singular in t. Even a negative t must not raise the lower bound."""
    if negative_t:
        evaluate = ProximalNewton._evaluate

        def at_negative_t(self, y, *rest):
            return evaluate(self, np.append(y[:-1], -abs(y[-1])), *rest)

        monkeypatch.setattr(ProximalNewton, "_evaluate", at_negative_t)
    given = config("pinball", radius=radius, order=np.inf)
    optimum, _ = by_formula("pinball", draw("pinball"), radius, np.inf)
    result = solve(given | {"algorithm": {"name": "newton", "max_rounds": 40}} if negative_t else given)
    assert result.traces[0]["lower_bound"].max() <= optimum * (1 + 1e-7)
    assert negative_t or result.status == "optimal"


def test_many_equal_terms_do_not_round_below_the_upper_bound():
    table = np.column_stack([np.arange(36_500) // 2 % 7, np.resize([-1, 1], 36_500)])
    result = solve(config("logistic", table, radius=2) | {"network": None})
    assert (result.x.tolist(), result.lower_bound <= np.log(2) <= result.objective) == ([0, pytest.approx(0)], True)


@pytest.mark.parametrize("rounds", [1, 5, 9, 15])
def test_the_bounds_hold_whenever_it_is_stopped(rounds):
    result = solve(config("absolute", algorithm={"name": "newton", "max_rounds": rounds}))
    assert (result.status, result.rounds <= rounds, result.x is None) == ("round_limit", True, rounds < 4)
    assert (result.lower_bound or 0) <= by_formula("absolute", draw("absolute"))[0] <= (result.objective or np.inf)


@pytest.mark.repeats(quick=10)
@pytest.mark.parametrize("seed", range(60_000, 60_060))
def test_both_paths_agree_on_random_problems(seed):
    assert not (found := trial(seed, 15, penalised=True)).wrong, found


# Resuming


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("loss", "support"), [("logistic", "none"), ("hinge", "none"), ("logistic", "hull")])
def test_a_run_resumed_at_any_round_ends_as_it_would_have(loss, support, masked):
    def limited(rounds):
        algorithm = {"name": "newton", "checkpoint_every": 1, "max_rounds": rounds}
        given = config(loss, algorithm=algorithm, support=support) | {"network": {"topology": "ring", "masked": masked}}
        return given | {"data": {"tables": np.array_split(draw(loss), 3), "target": -1}}

    whole = solve(limited(None))
    for rounds in (3, 6, 7, 8, 9, 30):
        solve(limited(rounds), "run", overwrite=True)
        resumed = solve(limited(None) | {"algorithm": "newton"}, "run", resume=True)
        assert (resumed.x.tolist(), resumed.lower_bound) == (whole.x.tolist(), whole.lower_bound), rounds
        assert masked or resumed.rounds == whole.rounds  # Under masks the last sum begins again.


def test_a_resumed_run_may_ask_for_more():
    def algorithm(**keys):
        return {"name": "newton", "checkpoint_every": 2, **keys}

    solve(config("absolute", algorithm=algorithm(tolerance=0.01)), "run")
    resumed = solve(config("absolute", algorithm=algorithm(tolerance=1e-7)), "run", resume=True)
    assert_solved(resumed, by_formula("absolute", draw("absolute"))[0], tolerance=1e-7)


# Side by side


@pytest.fixture
def one_by_one(monkeypatch):
    def switch():
        monkeypatch.setattr(side_by_side, "suits", lambda *_: False)
        monkeypatch.setattr("netdro.launch.methods.newton.starts_penalised", lambda _: False)

    return switch


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("validation", ["folds", "sites"])
@pytest.mark.parametrize(("loss", "order"), [("logistic", 1), ("squared", 2), ("huber", 1)])
def test_folds_score_as_they_do_one_by_one(loss, order, validation, one_by_one):
    table = draw(loss, 90) * [1, 10, 0.1, 1, 1] + [0, 2000, 0, 0, 0]
    given = config(loss, table, data={"standardize": True}, order=order, validation=validation, folds=3)
    given["ambiguity"] |= {"radius": "auto", "radii": [0, 0.03, 0.3]}
    result = solve(given)
    one_by_one()
    other = solve(given)
    assert result.cross_validation["scores"] == pytest.approx(other.cross_validation["scores"], rel=3e-3)
    assert result.x == pytest.approx(other.x, rel=1e-4, abs=1e-5)
    scores, others = result.cross_validation["held_out"], other.cross_validation["held_out"]
    assert [scores["plain"], scores["constant"]] == pytest.approx([others["plain"], others["constant"]], rel=3e-3)


def test_a_whole_cross_validation_takes_few_sums():
    result = solve(config("logistic", draw("logistic", 300, 10), radius="auto", refine=True))
    assert (result.status, result.rounds <= 30 * 2) == ("optimal", True)


def three_labels():
    table = draw("squared", 90)
    table[:, -1] = np.digitize(table[:, -1], [-1, 1])
    return table


def test_labels_share_their_sums():
    table = three_labels()
    result = solve(config("logistic", table))
    against_rest = [np.column_stack([table[:, :-1], np.where(table[:, -1] == k, 1, -1)]) for k in range(3)]
    singles = [solve(config("logistic", each)) for each in against_rest]
    assert_solved(result, np.mean([by_formula("logistic", each)[0] for each in against_rest]))
    assert result.x == pytest.approx(np.concatenate([single.x for single in singles]), abs=1e-6)
    assert result.rounds == max(single.rounds for single in singles)


def write_config(table, loss="logistic", **ambiguity):
    np.savetxt("table.csv", table, delimiter=",")
    values = config(loss, **ambiguity) | {"data": {"file": "table.csv", "target": -1}}
    Path("config.yaml").write_text(pd.Series(values).to_json())


def test_a_sweep_solves_its_radii_at_once(monkeypatch):
    write_config(draw("logistic"))
    batches = calls(monkeypatch, side_by_side, "_run_in_batches")
    radii = [0, 0.01, 0.1, 1]
    done = netdro_here("sweep", "config.yaml", "ambiguity.radius", *radii, "--out=runs")
    assert (done.returncode, len(batches)) == (0, 1), done.stderr
    for index, radius in enumerate(radii):
        assert_solved(Result.load(f"runs/run-{index}"), by_formula("logistic", draw("logistic"), radius)[0])
    flags = ["--out=runs/run-2", "--resume", "--transport=local"]
    assert netdro_here("run", "runs/run-2/config.yaml", *flags).returncode == 0


@pytest.mark.slow
def test_any_number_of_ranks_gives_the_same_result():
    write_config(three_labels(), radius="auto")
    flags = ["run", "config.yaml", "--out"]
    assert netdro_here(*flags, "one", "--transport=local").returncode == netdro(*flags, "two", ranks=2).returncode == 0
    assert {**stored("one"), "seconds": 0} == {**stored("two"), "seconds": 0}


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("radius", [0, 0.02, "auto"])
@pytest.mark.parametrize(("loss", "order"), [("logistic", 1), ("squared", 2), ("absolute", 1)])
def test_sparse_samples_give_the_model_of_dense_ones(loss, order, radius, monkeypatch):
    table = draw(loss, 200, 8)
    table[:, 3:-1] *= np.abs(table[:, 3:-1]) > 1
    table[:, 0] += 2000
    given = {"data": {"standardize": True}, "radius": radius, "order": order}
    dense = solve(config(loss, table, **given))
    monkeypatch.setattr(Encoding, "pays_to_be_sparse", lambda *_: True)
    monkeypatch.setattr(sparse.csr_array, "toarray", refusing_tables(sparse.csr_array.toarray))
    result = solve(config(loss, sparse.csr_array(table), **given))
    assert_solved(result, dense.objective, known_to=1e-4)
    assert result.x == pytest.approx(dense.x, rel=1e-4, abs=1e-5)


@pytest.mark.slow
def test_a_plain_fit_of_many_rows_and_levels_is_proven():
    """The allowance for rounding grows with the rows and with the weights that have no penalty."""
    random = np.random.default_rng(0)
    levels = random.integers(100, size=(15, 100_000))
    signal = sum(random.normal(0, 0.3, 100)[column] for column in levels)
    frame = pd.DataFrame({f"c{k}": np.char.add("v", column.astype(str)) for k, column in enumerate(levels)})
    labels = signal + random.logistic(size=len(frame)) > 0
    data = {"table": frame.assign(y=labels), "target": "y", "categorical": list(frame)}
    result = solve({"problem": {"loss": "logistic"}, "ambiguity": {"radius": 0, "support": "none"}, "data": data})
    features = OneHotEncoder(drop="first").fit_transform(frame)
    plain = LogisticRegression(C=1e30, solver="newton-cholesky", tol=1e-10).fit(features, labels)
    assert_solved(result, log_loss(labels, plain.predict_proba(features)))


def refusing_tables(toarray):
    def checked(matrix, *arguments, **options):
        assert matrix.shape[0] < 200 or matrix.shape[1] < 8
        return toarray(matrix, *arguments, **options)

    return checked


def test_a_plain_fit_is_scikit_learns():
    table = draw("logistic", 400, 30)
    plain = LogisticRegression(C=1e30, solver="newton-cholesky", tol=1e-12).fit(table[:, :-1], table[:, -1])
    assert solve(config("logistic", table, radius=0)).x == pytest.approx([*plain.coef_[0], *plain.intercept_], abs=1e-6)


# A step


@pytest.mark.repeats(quick=9)
@pytest.mark.parametrize(("norm", "seed"), list(product(NORMS, range(8))))
def test_a_step_is_the_minimum_of_its_model(norm, seed):
    """The Hessian may be all but singular. With an odd seed the last entry is t."""
    random = np.random.default_rng(seed)
    factor, has_t = random.normal(size=(random.choice([5, 30]), 12)), seed % 2
    matrix = factor.T @ factor / len(factor) + 1e-8 * np.eye(12)
    centre, gradient = random.normal(size=12), factor.T @ random.normal(size=len(factor)) / len(factor)
    factors = np.append(random.uniform(0.1, 3, 10), [0, 0])
    penalty, weight = Penalty(norm, factors, random.choice([0, 0.5])), 10 ** random.uniform(-2, 0)
    subproblem = Subproblem(Hessian(matrix), gradient, centre, penalty)
    found = subproblem.minimise_with_free_norm() if has_t else subproblem.minimise(weight)

    y = cp.Variable(12)
    size = cp.norm(cp.hstack([cp.multiply(factors, y), [penalty.constant]]), norm if norm < 3 else "inf")
    model = gradient @ (y - centre) + cp.sum_squares(np.linalg.cholesky(matrix).T @ (y - centre)) / 2
    problem = cp.Problem(cp.Minimize(model + (0 if has_t else weight * size)), [size <= y[-1]] * has_t)
    least = problem.solve(cp.CLARABEL)
    y.value = found
    assert problem.objective.value == pytest.approx(least, abs=1e-6)
    assert not has_t or penalty(found) <= found[-1] + 1e-6


@pytest.mark.parametrize("function", [lambda a: np.log(a / 7), lambda a: a**9 / 7**9 - 1, lambda a: np.tanh(a - 7)])
@pytest.mark.parametrize("first", [1e-9, 6.9, 1e9])
def test_a_root_is_found_from_afar_or_is_the_floor(function, first):
    def with_argument(argument):
        return function(argument), argument

    assert increasing_root(with_argument, Root(first), 0, 1e-12)[1] == pytest.approx(7, rel=1e-10)
    assert increasing_root(with_argument, Root(max(first, 8)), 8, 1e-12)[1] == pytest.approx(8, rel=1e-14)
