"""A config that names no method gets one that takes it, and a refusal advises only methods that do."""

import re
from itertools import product

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from support import REGRESSION, netdro, netdro_here, stored, write_table

from netdro import InputError, settings, solve, violation_probability
from netdro.estimators import RobustRegressor
from netdro.launch import method_choice, methods, pipeline
from netdro.network.world import LocalWorld

NAMES = [name for name in methods.sections() if methods.named(name).offered]
TABLE = np.random.default_rng(0).integers(1, 6, size=(12, 2)).astype(float)
BOX = {"lower": -5, "upper": 5}
RING = {"topology": "ring", "agents": 3}
NETWORKS = {"none": None, "ring": RING, "one-way": RING | {"directed": True}}


def convex(x, samples):
    return cp.square(samples @ x - 3)


def concave(x, samples):
    return cp.sum_squares(x) - samples @ x - cp.sum(cp.square(samples), axis=1)


AFFINE = {"name": "max_affine", "pieces": [{"A": [[1, 0], [0, 1]], "b": -9}]}
PROBLEMS = {
    "squared": {"loss": "squared"},
    "absolute": {"loss": "absolute"},
    "newsvendor": {"loss": {"name": "newsvendor", "cost": 1, "price": 2}},
    "convex": {"loss": {"python": convex}},
    "concave": {"loss": {"python": concave}},
    "chance": {"kind": "chance", "cost": [-1, -1], "constraint": AFFINE, "alpha": 0.2},
    "exact": {"kind": "chance", "cost": [-1, -1], "constraint": AFFINE, "alpha": 0.2, "approximation": "exact"},
    "expectation": {"kind": "expectation", "cost": [-1, -1], "constraint": {"python": convex}},
}
BALLS = {
    "hull": {},
    "radius 0": {"radius": 0},
    "no support": {"support": "none"},
    "whole steps": {"integer": [0]},
    "split": {"order": "inf_split"},
    "rows": {"support": {"lower": 0, "upper": 9, "A": [[1, 1]], "b": [20]}},
}


def config(problem, ball="hull", network="none", integer=False, **algorithm):
    return {
        "problem": PROBLEMS[problem] | {"decision": BOX | {"integer": integer}},
        "ambiguity": {"radius": 0.1} | BALLS[ball],
        "data": {"table": TABLE, "target": -1 if problem in ("squared", "absolute") else None},
        "network": NETWORKS[network],
        "algorithm": algorithm,
    }


def outcome(given):
    """The method that would run and None, or None and the refusal."""

    def prepared(config, _):
        pipeline.build(config, pipeline.load(config, LocalWorld()))
        return config.algorithm.name

    try:
        return method_choice.with_suited_method(method_choice.load(given), LocalWorld(), prepared), None
    except InputError as error:
        return None, str(error)


def advised(refusal):
    sentence = re.search(r"(?:Use|Or use) (\w+)(?: or (\w+))?\.", refusal)
    return set(sentence.groups()) - {None} if sentence else set()


def check_choice_and_advice(given):
    refusals = {name: outcome(given | {"algorithm": name})[1] for name in NAMES}
    able = {name for name, refusal in refusals.items() if refusal is None}
    for keys in ({}, {"max_rounds": 500}):
        chosen, refusal = outcome(given | {"algorithm": keys})
        assert chosen in able if able else re.search("No method takes|no algorithm for", refusal), (given, refusal)
    for refusal in filter(None, refusals.values()):
        assert advised(refusal) <= able, refusal
        assert (bool(advised(refusal)), "No method takes" in refusal) == (bool(able), not able), refusal


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("ball", BALLS)
@pytest.mark.parametrize(
    "problem",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("squared", "chance", "exact"))) for name in PROBLEMS],
)
def test_every_combination(problem, ball):
    for network, integer in product(NETWORKS, (False, True)):
        check_choice_and_advice(config(problem, ball, network, integer))


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("name", ["semi-infinite", "robust-lp"])
def test_the_kinds_without_samples(name, network):
    problem = method_choice.load(name).problem
    check_choice_and_advice({"problem": problem, "network": NETWORKS[network]})


@pytest.mark.slow
def test_a_loss_of_too_many_pieces():
    wide = {"data": {"table": np.tile(TABLE, 5)}}
    check_choice_and_advice(config("newsvendor") | wide)
    assert "not 1,024. Use exchange or" in outcome(config("newsvendor", name="newton") | wide)[1]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("given", "method"),
    [
        (config("squared", max_rounds=5000), "newton"),
        (config("squared", checkpoint_every=5), "newton"),
        (config("chance"), "newton"),
        (config("chance", "rows"), "exchange"),
        (config("newsvendor"), "exchange"),
        (config("convex", integer=True), "cutting_plane"),
        (config("squared", integer=True), "cutting_plane"),
        (config("absolute", integer=True), "reformulation"),
        (config("concave", "no support", "ring"), "reformulation"),
        (config("squared", network="one-way"), "exchange"),
    ],
)
def test_the_method_that_is_chosen_solves_the_problem(given, method):
    result = solve(given, "run")
    assert (result.status, result.algorithm, f"name: {method}" in result.config) == ("optimal", method, True)
    assert solve(given, "run", resume=True).x == pytest.approx(result.x)


def test_fit_takes_a_limit_on_rounds():
    done = netdro_here("fit", write_table("t.csv", REGRESSION), "--target=v", "--set=algorithm.max_rounds=5000")
    assert (done.returncode, stored("runs/t")["algorithm"]) == (0, "newton")


def test_pooling_is_announced_and_never_chosen_for_protected_data():
    given = config("squared", network="one-way")
    assert "exchange, which reads all the data in one process" in solve(given).notes[-1]
    given["data"] |= {"min_rows": 2}
    with pytest.raises(InputError, match="Or use exchange"):
        solve(given)
    assert solve(given | {"algorithm": "exchange"}).status == "optimal"


def test_a_one_way_graph_in_the_other_interfaces():
    model = RobustRegressor(network=nx.cycle_graph(3, nx.DiGraph)).fit(REGRESSION[:, :2], REGRESSION[:, -1])
    assert model.result_.algorithm == "exchange"
    one_way, pooled = (violation_probability(config("chance", network=own), [1, 1]) for own in ("one-way", "none"))
    assert 0 < one_way == pooled
    assert (
        "exchange, to a gap"
        in netdro_here("check", "regression", "--set=algorithm=", "--set=network.directed=true").stdout
    )


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("override", ["network.directed=true", "problem.decision.integer=true"])
def test_ranks_change_their_method_together(override):
    flags = ["run", "regression", "--set=algorithm=", f"--set={override}", "--overwrite", "--out"]
    done = netdro(*flags, "two", ranks=2)
    assert done.returncode == netdro_here(*flags, "one", "--transport=local").returncode == 0, done.stderr
    assert {**stored("one"), "seconds": 0} == {**stored("two"), "seconds": 0}


def test_advice_names_the_keys_that_must_go():
    refusal = outcome(config("squared", integer=True, name="admm", variant="default"))[1]
    assert "Then remove algorithm.variant." in refusal


def test_a_typed_config_is_told_to_leave_the_choice_open():
    with pytest.raises(InputError, match=r"admm does not solve integer decisions\. Without algorithm\.name"):
        settings.Config(**config("squared", integer=True, name="admm"))
    assert solve(settings.Config(**config("squared", integer=True))).status == "optimal"
