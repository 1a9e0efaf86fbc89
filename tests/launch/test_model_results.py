"""What `netdro.Problem.solve` gives back, against plain CVXPY and NumPy."""

import copy
import pickle
from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from allocation import ALPHAS, BALL, LIMITS, RADIUS, SAMPLES, TARGET, model, pieces, reference, samples, tail_mean
from allocation import values as term_values
from support import assert_solved, write_table

import netdro
from netdro import InputError
from netdro.launch.runner import Run

RING = {"topology": "ring", "agents": 3}
WAYS = {
    "central": {"algorithm": {"name": "reformulation", "tolerance": 1e-6}},
    "alone": {"algorithm": {"tolerance": 1e-7}},
    "ring": {"algorithm": {"tolerance": 1e-7}, "network": RING},
}
EVEN = np.full(len(SAMPLES), 1 / len(SAMPLES))
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def solved(problem=None, **sections):
    return (problem or model()).solve(**{"data": SAMPLES, "ambiguity": BALL} | sections)


def risks(x, rows):
    masses = np.full(len(rows), 1 / len(rows))
    return np.array([tail_mean(*each) for each in zip(term_values(x, rows).T, [masses] * 4, ALPHAS, strict=True)])


def worst_risks(x):
    steepest = np.array([max(np.linalg.norm(slope) for slope, _ in term) for term in pieces(x)])
    return risks(x, SAMPLES) + RADIUS * steepest / ALPHAS


def worst_probability(term, limit):
    """The samples nearest to a violation move there, until the budget is spent."""
    gaps = [np.maximum(limit - SAMPLES @ slope - offset, 0) / np.linalg.norm(slope) for slope, offset in term]
    spent = np.cumsum(np.sort(np.min(gaps, axis=0)) * EVEN)
    return np.interp(RADIUS, [0, *spent], [0, *np.cumsum(EVEN)])


@each_way
@pytest.mark.parametrize("maximise", [False, True])
def test_values_and_dual_values_are_those_of_cvxpy_also_when_solved_again(way, maximise):
    problem = model(maximise=maximise)
    (x,), (budget,) = problem.variables(), problem.parameters()
    for budget.value, rows in ((1.5, SAMPLES), (1.4, samples(1))):
        result, expected = solved(problem, data=rows, **way), reference(rows, budget=budget.value, maximise=maximise)
        assert_solved(result, -expected.value if maximise else expected.value, known_to=1e-6)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(expected.value, abs=1e-6))
        assert (result.names, result.x.tolist()) == (["x[0]", "x[1]", "x[2]"], x.value.tolist())
        assert x.value == pytest.approx(expected.var_dict["x"].value, abs=2e-4)
        assert problem.objective.value == pytest.approx(problem.value, abs=1e-6)
        duals = [constraint.dual_value for constraint in problem.constraints]
        assert duals == pytest.approx([constraint.dual_value for constraint in expected.constraints], abs=2e-3)


@each_way
def test_each_term_has_its_worst_value_probability_and_distribution(way):
    result = solved(**way)
    exact = worst_risks(result.x)
    assert [(term["alpha"], term["limit"]) for term in result.terms] == list(zip(ALPHAS, LIMITS, strict=True))
    assert [term["value"] for term in result.terms] == pytest.approx(exact, abs=1e-7)
    assert all(term["value"] >= value - 1e-14 for term, value in zip(result.terms, exact, strict=True))
    chances = list(map(worst_probability, pieces(result.x)[1:], LIMITS[1:]))
    assert [term["probability"] for term in result.terms] == [None, *map(pytest.approx, chances)]

    moves = pd.concat(map(pd.DataFrame, result.worst_case.values()))
    for term, alpha in enumerate(ALPHAS):
        own = moves[moves["term"] == term]
        starts, ends, masses = own.filter(like="from").to_numpy(), own.filter(like="to").to_numpy(), own["mass"]
        rows = [SAMPLES.tolist().index(start) for start in starts.tolist()]
        staying = EVEN - np.bincount(rows, masses, len(EVEN))
        assert staying.min() > -1e-15
        assert masses @ np.linalg.norm(ends - starts, axis=1) <= RADIUS * (1 + 1e-9)
        reached = term_values(result.x, np.vstack([SAMPLES, ends]))[:, term]
        assert tail_mean(reached, np.append(staying, masses), alpha) == pytest.approx(exact[term], abs=1e-6)


def test_a_limit_is_found_through_whatever_stands_beside_the_term():
    sample, x = netdro.Uncertain(3), cp.Variable(3)
    first, second, third = (netdro.cvar(sample[k] * x[k], 0.25) for k in range(3))
    constraints = [2 * first + cp.norm(x) <= 9, cp.maximum(second, 3 * third) <= 6, second + third <= 1.5, x == 1]
    result = solved(netdro.Problem(cp.Minimize(cp.square(cp.pos(first))), constraints))
    value = [term["value"] for term in result.terms]
    expected = [(9 - 3**0.5) / 2, 1.5 - value[2], 1.5 - value[1]]
    assert [term["limit"] for term in result.terms] == pytest.approx(expected, abs=1e-6)
    with pytest.warns(UserWarning, match="not a weighted sum"):
        assert "objective" not in result.evaluate(SAMPLES)


@each_way
def test_a_slack_term_with_a_convex_function_of_x_inside_has_its_true_value(way):
    sample, x = netdro.Uncertain(3), cp.Variable(3)
    slack = netdro.mean(sample[0] + cp.norm1(x)) <= 100
    result = solved(netdro.Problem(cp.Minimize(cp.sum_squares(x - TARGET) + 1), [slack]), **way)
    on_samples = SAMPLES[:, 0].mean() + np.abs(x.value).sum()
    assert result.terms[0]["value"] == pytest.approx(on_samples + RADIUS)
    assert result.evaluate(SAMPLES)["constraint 0: mean"] == pytest.approx(on_samples)


def lower_risk(outcome, model):
    outcome.u[model.terms.epigraphs[1]] -= 1e-5


def broken_equation(outcome, model):
    outcome.u[model.decision[2]] -= 1e-5
    outcome.u[model.terms.epigraphs] += 1e-3


def lower_objective(outcome, _):
    return replace(outcome, objective=outcome.objective - 1e-6, lower_bound=outcome.lower_bound - 1e-6)


@each_way
@pytest.mark.parametrize(
    ("spoil", "finding"),
    [(lower_risk, "gives 'constraint 2: cvar"), (broken_equation, "breaks a constraint"), (lower_objective, "x costs")],
)
def test_the_second_check_refutes_a_false_claim(way, spoil, finding, monkeypatch):
    def spoilt(run, outcomes=Run.outcomes):
        copies = {agent: replace(outcome, u=outcome.u.copy()) for agent, outcome in outcomes(run).items()}
        return {agent: spoil(outcome, run.instance.model) or outcome for agent, outcome in copies.items()}

    monkeypatch.setattr(Run, "outcomes", spoilt)
    result = solved(**way)
    assert (result.status, result.certified, result.lower_bound) == ("failed", False, None)
    assert finding in result.notes[-1]


@each_way
def test_without_a_solution_the_values_are_cleared(way):
    problem = model(maximise=True)
    solved(problem, **way)
    problem.parameters()[0].value = 9.0
    result = solved(problem, **way)
    assert (problem.status, problem.value, problem.variables()[0].value) == ("infeasible", -np.inf, None)
    assert (result.terms, problem.constraints[0].dual_value) == (None, None)
    with pytest.raises(InputError, match="without a decision"):
        result.evaluate(SAMPLES)

    x = cp.Variable(3, nonneg=True)
    gain = netdro.Problem(cp.Maximize(-netdro.mean(-netdro.Uncertain(3) @ x)))
    assert (solved(gain, **way).status, gain.value, x.value) == ("unbounded", np.inf, None)


@pytest.mark.parametrize("maximise", [False, True])
def test_a_decision_is_judged_on_new_samples_also_once_stored(maximise):
    frame = pd.DataFrame(SAMPLES, columns=list("abc"))
    result, rows = solved(model(maximise=maximise), data=frame), samples(5, 200)
    expected = dict(zip([term["name"] for term in result.terms], risks(result.x, rows), strict=True))
    cost = np.sum((result.x - TARGET) ** 2) + expected["objective: mean"]
    for term, column in list(zip(result.terms, term_values(result.x, rows).T, strict=True))[1:]:
        expected[f"{term['name']}, share over its limit"] = np.mean(column > term["limit"])
    expected |= {"samples": 200, "objective": -cost if maximise else cost}

    result.save("run")
    shuffled = write_table("new.csv", rows[:, ::-1], list("cba"))
    for each, table in product([result, netdro.Result.load("run"), copy.deepcopy(result)], [rows, shuffled]):
        assert each.evaluate(table) == pytest.approx(expected, abs=1e-7)
        assert each.terms == result.terms


def test_an_array_to_judge_may_be_one_column_and_is_remarked_on_if_too_wide():
    demand, order = netdro.Uncertain(1), cp.Variable()
    result = solved(netdro.Problem(cp.Minimize(netdro.mean(cp.abs(order - demand[0])))), data=SAMPLES[:, 0])
    assert result.evaluate(SAMPLES[:, 1])["objective"] == pytest.approx(np.abs(order.value - SAMPLES[:, 1]).mean())
    with pytest.warns(UserWarning, match="Of the array's 3 columns, only column 0"):
        result.evaluate(SAMPLES)


def test_pieces_that_are_concave_in_the_sample_are_checked_and_judged():
    sample, x = netdro.Uncertain(3), cp.Variable(3, nonneg=True)
    cost = cp.sum_squares(x - TARGET) + netdro.mean(-cp.square(sample) @ x)
    result, rows = solved(netdro.Problem(cp.Minimize(cost)), data=SAMPLES[:6], ambiguity=0.05), samples(2)
    assert result.status == "optimal"
    assert result.evaluate(rows)["objective: mean"] == pytest.approx(np.mean(-(rows**2) @ x.value))


@each_way
def test_the_figure_shows_each_terms_samples_and_its_limit(way):
    result = solved(**way)
    panels = result.plot("terms").axes
    for panel, term, column in zip(panels, result.terms, term_values(result.x, SAMPLES).T, strict=True):
        shares, edges, _ = panel.patches[0].get_data()
        assert shares == pytest.approx(np.histogram(column, edges)[0] / len(column), abs=1e-8)
        assert [line.get_xdata()[0] for line in panel.lines] == [
            each for each in (term["limit"], term["value"]) if each is not None
        ]
    assert result.plot("worst-case").axes and result.plot().axes


def test_of_many_terms_those_with_the_least_room_are_shown():
    sample, x = netdro.Uncertain(3), cp.Variable()
    terms = netdro.cvar(x + sample[0] + np.arange(40), 0.25)
    result = solved(netdro.Problem(cp.Maximize(x), [terms <= 0]))
    labels = [label.get_text() for label in result.plot("terms").axes[0].get_yticklabels()]
    assert labels == [f"constraint 0: cvar(0.25)[{k}]" for k in range(39, 9, -1)]
    assert "and 34 more" in repr(result)


@each_way
def test_weights_count_as_repeated_rows(way):
    counts = np.resize([2, 1, 0, 1], len(SAMPLES))
    result = solved(data={"table": np.column_stack([SAMPLES, counts]), "weight": 3}, **way)
    repeated = SAMPLES.repeat(counts, axis=0)
    assert_solved(result, reference(repeated).value, known_to=1e-6)
    chances = [[term["probability"] for term in each.terms[1:]] for each in (result, solved(data=repeated))]
    assert chances[0] == pytest.approx(chances[1], abs=1e-3)


@each_way
def test_clusters_of_equal_rows_change_nothing(way):
    rows = np.tile(SAMPLES[:4], (9, 1))
    result = solved(data=rows, ambiguity=BALL | {"clusters": 4}, **way)
    assert_solved(result, reference(rows).value, known_to=1e-6)
    assert result.clustering["distortion"] == pytest.approx(0, abs=1e-20)


@each_way
def test_tables_at_several_sites_give_the_pooled_optimum(way):
    tables = np.split(SAMPLES, [5, 25])
    files = [write_table(f"{site}.csv", table) for site, table in enumerate(tables)]
    by_column = {"table": pd.DataFrame(SAMPLES).assign(site=list("xyz") * 12), "site": "site"}
    for data in (tables, files, by_column):
        assert_solved(solved(data=data, **way), reference().value, known_to=1e-6)


@each_way
def test_the_radius_is_chosen_by_the_objective_on_held_out_rows(way):
    tables, radii = np.split(SAMPLES, 3), [0.0, 0.3, 3.0]

    def score(radius):
        costs = []
        for site, held_out in enumerate(tables):
            fit = reference(np.vstack(tables[:site] + tables[site + 1 :]), radius, limited=False)
            x = fit.var_dict["x"].value
            costs.append(np.sum((x - TARGET) ** 2) + term_values(x, held_out)[:, 0].mean())
        return np.mean(costs)

    ball = BALL | {"radius": "auto", "radii": radii, "validation": "sites"}
    problem, scores = model(limited=False), list(map(score, radii))
    result = solved(problem, data=tables, ambiguity=ball, **way)
    assert result.cross_validation["scores"] == pytest.approx(scores, abs=2e-3)
    best = result.cross_validation["radius"]
    assert scores[radii.index(best)] <= min(scores) + 2e-3
    assert problem.value == pytest.approx(reference(radius=best, limited=False).value, abs=1e-6)


@pytest.mark.parametrize(
    ("sections", "complaint"),
    [
        ({"ambiguity": "auto"}, "cross-validation takes a model with one mean or cvar.* Give a number"),
        ({"data": SAMPLES[:, :2]}, "Uncertain has length 3, but a sample has 2 columns"),
        ({"ambiguity": {"radius": 0.1, "support": {"lower": 0}}}, "outside the support"),
        ({"algorithm": "admm", "network": RING}, "admm does not solve .* Use "),
        ({"ambiguity": None}, "needs 'ambiguity'"),
    ],
)
def test_a_refusal_leaves_no_stale_values(sections, complaint):
    problem = model()
    solved(problem)
    with pytest.raises(InputError, match=complaint):
        solved(problem, **sections)
    assert (problem.value, problem.status, problem.variables()[0].value) == (None, None, None)


@pytest.mark.parametrize("copied", [copy.deepcopy, pickle.dumps])
def test_a_problem_is_not_copied(copied):
    with pytest.raises(TypeError, match="a function that makes it"):
        copied(model())
