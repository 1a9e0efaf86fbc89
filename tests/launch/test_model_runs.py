"""A model's runs: the default method, privacy, the commands, resuming, and ranks."""

import json
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import yaml
from allocation import ALPHAS, BALL, LIMITS, RADIUS, SAMPLES, TARGET, model, pieces, reference, tail_mean, values
from support import ROOT, assert_solved, mpirun, netdro_here, stored, write_table
from support import netdro as command

import netdro
from netdro import InputError

RING = {"topology": "ring", "agents": 3}
MASKED = RING | {"masked": True}
SLANTED = {"lower": -9, "upper": 9, "A": [[1, 1, 1]], "b": [9]}
TABLES = np.split(SAMPLES, [9, 25])


def solved(problem=None, **sections):
    return (problem or model()).solve(**{"data": TABLES, "ambiguity": BALL, "network": RING} | sections)


def with_logarithm():
    x = cp.Variable(3)
    return netdro.Problem(cp.Minimize(netdro.mean(netdro.Uncertain(3) @ x) - cp.sum(cp.log(x))))


@pytest.fixture
def config():
    Path("mine.py").write_text((ROOT / "tests" / "allocation.py").read_text())
    files = [write_table(f"site-{site}.csv", table) for site, table in enumerate(TABLES)]
    sections = {"ambiguity": BALL, "data": {"files": files}, "network": RING}
    Path("model.yaml").write_text(yaml.safe_dump({"problem": {"kind": "model", "python": "mine.py:model"}} | sections))
    return "model.yaml"


def run(config, *flags):
    return netdro_here("run", config, "--transport=local", "--out=run", *flags)


# The default method


@pytest.mark.parametrize("sections", [{}, {"network": None}, {"algorithm": {"max_rounds": 10_000}}])
def test_newton_is_the_default(sections):
    result = solved(**sections)
    assert (result.algorithm, bool(result.links)) == ("newton", "network" not in sections)
    assert_solved(result, reference().value, known_to=1e-6)


@pytest.mark.parametrize(("network", "method"), [(RING, "benders"), (MASKED, "benders"), (None, "reformulation")])
def test_integers_stay_on_the_network_if_there_is_one(network, method):
    def cost(x):
        masses = np.full(len(SAMPLES), 1 / len(SAMPLES))
        risks = [
            tail_mean(column, masses, alpha) + RADIUS * max(np.linalg.norm(slope) for slope, _ in term) / alpha
            for column, term, alpha in zip(values(x, SAMPLES).T, pieces(x), ALPHAS, strict=True)
        ]
        return np.sum((x - TARGET) ** 2) + risks[0] if np.all(np.less_equal(risks[1:], LIMITS[1:])) else np.inf

    grid = [np.array([15 - second - third, second, third]) / 10 for second, third in product(range(10), range(7))]
    problem = model(whole=True)
    result = solved(problem, network=network)
    assert_solved(result, min(map(cost, grid)), known_to=1e-6)
    assert result.algorithm == method
    assert problem.constraints[0].dual_value is None


@pytest.mark.parametrize(
    ("make", "ball"), [(with_logarithm, BALL), (model, BALL | {"order": "inf_split", "support": SLANTED})]
)
def test_rows_that_are_protected_are_pooled_only_by_name(make, ball):
    result = solved(make(), ambiguity=ball)
    assert result.status == "optimal"
    assert "reformulation, which reads all the data in one process" in result.notes[-1]
    with pytest.raises(InputError, match=r"mask|central|No method"):
        solved(make(), ambiguity=ball, network=MASKED)
    guarded = {"tables": TABLES, "min_rows": 1}
    with pytest.raises(InputError, match=r"reformulation.* all the data in one process"):
        solved(make(), ambiguity=ball, data=guarded)
    assert solved(make(), ambiguity=ball, data=guarded, algorithm="reformulation").objective == result.objective


# Privacy


def test_a_minimum_of_rows_is_refused_and_without_it_there_is_a_warning():
    with pytest.raises(InputError, match=r"min_rows cannot be kept.* remove the key"):
        solved(data={"tables": TABLES, "min_rows": 3})
    assert any("can give those rows away, even under masks" in note for note in solved(network=MASKED).notes)


@pytest.mark.parametrize("ball", [BALL, {"radius": RADIUS, "order": 2}], ids=["free", "hull"])
def test_under_masks_nothing_that_is_stored_or_read_shows_who_holds_which_rows(ball):
    def readable(order, out):
        result = solved(data=[TABLES[k] for k in order], ambiguity=ball, network=MASKED | {"log": True}, out=out)
        assert result.status == "optimal"
        lines = map(json.loads, Path(out, "messages", "agent-1.jsonl").read_text().splitlines())
        in_the_clear = [line for line in lines if not line["masked"] and "key" not in str(line["message"])]
        return [(line["about"], line["message"]) for line in in_the_clear], stored(out) | {"seconds": 0}

    assert readable([0, 1, 2], "one") == readable([2, 0, 1], "other")


def test_masks_change_neither_the_optimum_nor_the_terms():
    plain, masked = (solved(network=network, algorithm={"tolerance": 1e-7}) for network in (RING, MASKED))
    assert_solved(masked, reference().value, known_to=1e-6)
    assert masked.terms == [pytest.approx(term, abs=1e-5) for term in plain.terms]


# Commands


def test_a_run_is_checked_solved_drawn_and_judged(config):
    assert "1 mean and 3 CVaRs, 7 pieces, 3 variables" in netdro_here("check", config).stdout
    assert "constraint 3: cvar(0.1)" in run(config).stdout
    assert_solved(netdro.Result.load("run"), reference().value, known_to=1e-6)
    assert netdro_here("plot", "run", "--reference").returncode == 0

    Path("mine.py").write_text("raise SystemExit('A stored run needs none of this.')")
    assert "terms.png" in netdro_here("plot", "run").stdout
    assert "share over it" in netdro_here("evaluate", "run", "site-0.csv").stdout
    assert "makes no predictions" in netdro_here("predict", "run", "site-0.csv").stderr
    assert "has no model file" in netdro_here("export", "run", "model.json").stderr


def test_a_sweep_and_a_comparison(config):
    assert netdro_here("sweep", config, "ambiguity.radius", 0, 0.01, 5, "--out=sweep").returncode == 3
    table = pd.read_csv("sweep/sweep.csv")
    assert table["status"].tolist() == ["optimal", "optimal", "infeasible"]
    assert table["objective"][:2].tolist() == pytest.approx([reference(radius=r).value for r in (0, 0.01)], abs=2e-5)

    assert netdro_here("compare", config, "newton", "reformulation", "admm", "--out=compare").returncode == 0
    table = pd.read_csv("compare/compare.csv")
    assert table["status"].tolist() == ["optimal", "optimal", "unsuitable"]
    assert (table["distance"][:2] < 1e-4).all()


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("import cvxpy\ndef model(): return cvxpy.Problem(cvxpy.Minimize(0))", "returned a cvxpy.Problem"),
        ("def model(): return 1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_fault_in_the_function_is_named(config, code, complaint):
    Path("mine.py").write_text(code)
    done = netdro_here("check", config)
    assert (done.returncode, complaint in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("name", ["dispatch", "portfolio"])
def test_the_bundled_models_are_solved_over_their_networks(name):
    result = netdro.solve(name)
    assert (result.status, result.algorithm) == ("optimal", "newton")
    assert all(term["probability"] <= term["alpha"] for term in result.terms if term["limit"] is not None)


# Resuming


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize(("network", "share"), list(product([RING, MASKED], [0.1, 0.5, 0.9])))
def test_a_resumed_run_ends_as_the_whole_one(network, share):
    whole, problem = solved(network=network), model()
    cut_short = {"name": "newton", "max_rounds": int(share * whole.rounds), "checkpoint_every": 1}
    solved(problem, network=network, algorithm=cut_short, out="run")
    resumed = solved(problem, network=network, algorithm="newton", out="run", resume=True)
    assert (resumed.x.tolist(), resumed.objective, resumed.terms) == (whole.x.tolist(), whole.objective, whole.terms)

    problem.parameters()[0].value = 1.4
    with pytest.raises(InputError, match="the model, or the value of one of its parameters, changed"):
        solved(problem, network=network, algorithm="newton", out="run", resume=True)


def test_a_resumed_choice_of_radius_recalls_its_folds(config):
    flags = ["--set=problem.python=mine.py:unlimited", "--set=ambiguity={radius: auto, radii: [0.01, 0.3]}"]
    run(config, *flags)
    first = stored("run")
    assert run(config, *flags, "--resume").stdout.count("was scored before resuming") == 2
    assert [stored("run")[key] for key in ("cross_validation", "x")] == [first["cross_validation"], first["x"]]


# Ranks

ON_RANKS = f"""
import json, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import numpy as np
import netdro
from allocation import BALL, SAMPLES, model

(mine,) = netdro.hosted(3)
tables, ring = np.split(SAMPLES, [9, 25]), {RING}

def attempt(problem, data, **sections):
    try:
        result = problem.solve(data=data, ambiguity=BALL, network=ring, **sections)
    except netdro.InputError as error:
        return str(error)
    duals = [constraint.dual_value for constraint in problem.constraints]
    return [problem.value, problem.variables()[0].value, duals, result.terms, result.evaluate(SAMPLES)]

own, differing = {{"tables": {{mine: tables[mine]}}}}, model()
differing.parameters()[0].value += mine / 100
found = [attempt(model(), own), attempt(model(whole=True), own), attempt(model(), own, algorithm="reformulation")]
json.dump([*found, attempt(differing, own)], open(f"rank-{{mine}}.json", "w"), default=np.ndarray.tolist)
"""


@pytest.mark.slow
def test_every_rank_gets_the_values_of_one_process():
    Path("script.py").write_text(ON_RANKS)
    done = mpirun(3, "script.py")
    assert done.returncode == 0, done.stderr
    first, *others = (json.loads(Path(f"rank-{rank}.json").read_text()) for rank in range(3))
    assert others == [first, first]
    for problem, (value, x, duals, terms, _) in zip([model(), model(whole=True)], first, strict=False):
        result = solved(problem)
        assert (value, x, terms) == (problem.value, problem.variables()[0].value.tolist(), result.terms)
        assert duals[0] == problem.constraints[0].dual_value
    assert "central method" in first[2]
    assert "the model, or the value of one of its parameters" in first[3]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--set=network.masked=true"], ["--set=algorithm=reformulation"]])
def test_ranks_store_the_run_of_one_process(config, flags):
    run(config, *flags)
    done = command("run", config, "--out=ranks", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    assert stored("ranks") | {"seconds": 0} == stored("run") | {"seconds": 0}
