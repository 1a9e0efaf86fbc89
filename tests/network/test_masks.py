"""Secure aggregation: its totals are exact, their parts are noise, and they give the optimum that plain sums do."""

import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from end_to_end.test_awkward import ANSWERS as AWKWARD_ANSWERS
from end_to_end.test_awkward import AWKWARD, assert_answers, is_for_newton
from scipy import stats
from soak.trial import trial
from support import ANSWERS, CASES, REGRESSION

from netdro import solve
from netdro.common.reduction import QuantisedMax, Reduction
from netdro.launch.config.loading import load
from netdro.launch.data.table_profile import LabelUnion
from netdro.launch.kinds import wasserstein
from netdro.network.allreduce import AllReduce
from netdro.network.links import Conditions
from netdro.network.privacy import UnmaskedError
from netdro.network.secure_sum import secure_passes
from netdro.network.topology import Topology
from netdro.network.world import LocalWorld
from netdro.problems.statistics import Moments
from netdro.solvers.dual_bound import GrowthBound
from netdro.solvers.ipm import solver
from netdro.solvers.ipm.certificate import Certificate


def masked_allreduce(agents, graph=nx.cycle_graph):
    return AllReduce(LocalWorld(), Topology.of(graph(agents), Conditions(masked=True)))


@pytest.mark.parametrize("seed", range(6))
def test_a_total_is_the_exact_sum_whatever_the_sizes(seed):
    random = np.random.default_rng(seed)
    agents, span = int(random.integers(3, 9)), [1, 20, 300][seed % 3]
    values = random.normal(size=(agents, 200)) * 10.0 ** random.uniform(-span, span, (agents, 200))
    values[-1, :50] = -values[:-1, :50].sum(axis=0)  # Plain sums keep no digit of these.
    values[:, 50:53] = 0.0, 5e-324, -(2.0**64)
    found = masked_allreduce(agents).sum("", values)
    exact = np.array([math.fsum(column) for column in values.T])
    assert (np.abs(found - exact) <= np.spacing(np.abs(exact)) * (exact != 0)).all()
    assert np.array_equal(found, masked_allreduce(agents, nx.complete_graph).sum("", values[::-1]))


def test_infinities_and_nan_add_up_as_floats_do():
    inf, most = np.inf, np.finfo(float).max
    values = [[inf, inf, np.nan, -inf, 1, most, most], [1, -inf, 1, -inf, 2, most, most], [1, 1, 1, 1, 3, -most, 0]]
    assert np.array_equal(
        masked_allreduce(3).sum("", values), [inf, np.nan, np.nan, -inf, 6, most, inf], equal_nan=True
    )
    assert masked_allreduce(3).sum("", [0, 0, 0]) == 0


def test_a_quantised_maximum_is_the_next_grid_point_and_a_clear_one_is_itself():
    grid, values = np.array([0, 1, 10, np.inf]), [[-5, 0.5, 1, 3, 11], [-1, 0, 0, 9, 0], [0, 0, 0, 0, np.nan]]
    parts = [Reduction(maxima=(local[3], QuantisedMax(np.array(local), grid))) for local in values]
    exact, quantised = masked_allreduce(3).reduce(parts).maxima
    assert (exact, quantised.tolist()) == (9, [0, 1, 1, 10, np.inf])


def test_a_part_is_uniform_noise_even_if_it_is_all_zeros():
    masks, parts = masked_allreduce(4).masks[1], []
    for _ in range(2):
        passes = secure_passes(Reduction((np.zeros(5000),), (QuantisedMax(np.zeros(2000), np.arange(3)),)), masks, 4)
        first = next(passes).part
        second = passes.send(Reduction(maxima=(None, np.array([2, 1]), False))).part
        parts += [first.marks.tobytes(), second.digits.tobytes()]
    for part in parts:
        assert stats.chisquare(np.bincount(np.frombuffer(part, np.uint8), minlength=256)).pvalue > 1e-9
    blocks = np.frombuffer(b"".join(parts), np.uint64)
    assert len(np.unique(blocks)) == len(blocks)


def test_agents_that_are_out_of_step_get_an_error_and_not_a_wrong_total():
    network = masked_allreduce(3)
    network.masks[1].cover(np.zeros(1, dtype=np.uint64), 8)
    with pytest.raises(RuntimeError, match="did not cancel"):
        network.sum("", [1, 2, 3])


@pytest.mark.parametrize(
    "send",
    [
        lambda allreduce: allreduce.gather("counts", [1, 2, 3]),
        lambda allreduce: allreduce.allgather("counts", [1, 2, 3]),
        lambda allreduce: allreduce.allgather_ranks("a count", 6),
        lambda allreduce: allreduce.scatter(3, lambda: [1, 2, 3]),
        lambda allreduce: AllReduce(allreduce.world).sum("counts", [1, 2, 3]),
    ],
)
def test_under_masks_no_way_out_carries_a_number_in_the_clear(send):
    allreduce = masked_allreduce(3)
    with allreduce.world.privacy(masked=True, discreet=False, folder=None):
        assert (allreduce.sum("counts", [1, 2, 3]), allreduce.any(True)) == (6, True)
        with pytest.raises(UnmaskedError):
            send(allreduce)


def test_words_are_united_up_to_a_limit():
    local = [{"a", "ab", "Zürich"}, {"", "abc", "a"}, set()]
    parts = [LabelUnion((frozenset(words), frozenset(f"{k}{j}" for j in range(3))), 6) for k, words in enumerate(local)]
    assert masked_allreduce(3).reduce(parts).columns == ({"", "a", "ab", "abc", "Zürich"}, None)


@pytest.mark.parametrize("heaviest", [1.0, 1e40])
def test_moments_keep_their_digits_and_their_extremes_are_rounded_outward(heaviest):
    random = np.random.default_rng(0)
    plain = [random.normal(size=60), random.random(60) < 0.05, np.full(60, 0.1), 1e-170 * random.random(60)]
    table = np.column_stack([*plain, 1.7e12 + 1e-3 * random.normal(size=60), np.append(random.random(59), 1e9)])
    weights = np.append(heaviest, random.integers(1, 4, 59))
    found = masked_allreduce(4).reduce([Moments.of(table[k::4], weights[k::4]) for k in range(4)])

    exact, masses = np.vectorize(Fraction)(table), np.vectorize(Fraction)(weights)
    centred = exact - (mean := masses @ exact / masses.sum())
    scatter = ((centred.T * masses) @ centred).astype(float)
    spread = np.maximum(np.sqrt(scatter.diagonal()), 1e-169)
    assert (np.abs(found.mean - mean.astype(float)) <= 1e-15 * (np.abs(found.mean) + found.deviation) + 1e-185).all()
    assert (np.abs(found.scatter - scatter) <= 1e-14 * np.outer(spread, spread)).all()
    lower, upper = table.min(axis=0), table.max(axis=0)
    assert (found.lower <= lower).all() and (upper <= found.upper).all()
    assert (found.lower[1:3].tolist(), found.upper[1:3].tolist()) == ([0, 0.1], [1, 0.1])
    assert 0 < found.upper[0] - upper[0] < max(found.deviation[0], (upper[0] - found.mean[0]) / 8)


@pytest.mark.parametrize("count", [3, 18])
@pytest.mark.parametrize("seed", range(4))
def test_summed_growth_bounds_keep_their_digits_and_are_never_steeper_than_their_error_allows(seed, count):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(size, 6)))[0] for size in (18, 6))
    units = 10 ** random.uniform(-9, 9, 6) * (np.arange(6) != seed)
    rows = ((left * 10.0 ** np.array([0, -1, -3, -6, -9, -11])) @ right.T * units)[:count]
    parts = [Certificate(0, *np.zeros((4, 6)), GrowthBound(part, 0.0, np.zeros(6))) for part in np.split(rows, 3)]
    growth = masked_allreduce(3).reduce(parts).growth
    lengths = np.linalg.norm(rows, axis=0) + (units == 0)
    steps = np.linalg.svd(rows / lengths)[2].T
    true, found = (np.linalg.norm(matrix / lengths @ steps, axis=0) for matrix in (rows, growth.rows))
    assert (found <= true + growth.row_error).all() and growth.row_error < (1e-12 if count > 6 else 1e-7)
    assert found == pytest.approx(true, abs=1e-12)


def split_among_agents(path, *overrides):
    """A config's samples in a table for each of three agents or more, with masks and without."""
    config = load(path, ["algorithm=newton", *overrides])
    dataset, values = wasserstein.load(config, LocalWorld()).data, config.model_dump(exclude_none=True)
    rows = np.concatenate([block.values for block in dataset.blocks.values()])
    agents, target = max(len(dataset.blocks), 3), None if config.data.target is None else -1
    data = {"tables": np.array_split(rows, agents), "target": target, "standardize": config.data.standardize}
    return [
        values | {"data": data, "network": {"topology": "ring", "agents": agents, "masked": secure}}
        for secure in (True, False)
    ]


def assert_as_without_masks(masked, plain):
    """Without masks, the support is the box to which they rounded the hull."""
    result = solve(masked)
    if masked["ambiguity"]["support"] == "hull":
        box = {side: result.training[side][: -1 if result.classes else None] for side in ("lower", "upper")}
        plain = plain | {"ambiguity": plain["ambiguity"] | {"support": box}}
    other = solve(plain)
    assert (result.status, result.certified, result.bound_box is None) == ("optimal", True, other.bound_box is None)
    assert result.lower_bound <= other.objective and other.lower_bound <= result.objective
    assert result.objective == pytest.approx(other.objective, rel=1e-4, abs=0)
    return result


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("name", [name for name in AWKWARD_ANSWERS if is_for_newton(AWKWARD / f"{name}.yaml")])
def test_awkward_inputs_lose_no_accuracy(name):
    masked, plain = split_among_agents(AWKWARD / f"{name}.yaml")
    assert_as_without_masks(masked, plain)
    if masked["ambiguity"]["support"] == "hull":  # The known answer is for the hull itself.
        rows = np.concatenate(masked["data"]["tables"])
        masked["ambiguity"]["support"] = {"lower": rows.min(axis=0), "upper": rows.max(axis=0)}
    result = solve(masked)
    result.names[:] = wasserstein.problem_over(
        config := load(AWKWARD / f"{name}.yaml"), wasserstein.load(config, LocalWorld()).data
    )[1]
    assert_answers(name, result)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("name", ["regression", "logistic", "portfolio", "newsvendor"])
def test_the_rounded_hull_is_solved_and_bounds_the_true_one(name):
    result = assert_as_without_masks(*split_among_agents(CASES / f"{name}.yaml", "ambiguity.support=hull"))
    tight = solve(load(CASES / f"{name}.yaml", ["ambiguity.support=hull", "algorithm=exchange"]))
    assert result.objective >= tight.lower_bound
    assert any("rounded outward" in note for note in result.notes)


def test_each_label_gets_its_own_rounded_hull():
    masked, plain = split_among_agents(CASES / "logistic.yaml", "ambiguity.support=label_hull", "ambiguity.radius=1")
    each = solve(masked)
    both = solve(masked | {"ambiguity": masked["ambiguity"] | {"support": "hull"}})
    assert solve(plain).lower_bound <= each.objective and each.lower_bound <= both.objective


def test_rough_links_change_nothing():
    masked, _ = split_among_agents(CASES / "regression.yaml")
    rough = masked["network"] | {"loss": 0.3, "delay": 2, "slowdown": {1: 2}, "clock": {}}
    assert np.array_equal(solve(masked).x, solve(masked | {"network": rough}).x)


@pytest.mark.parametrize("order", [2, "inf"])
def test_clusters_widen_the_radius_by_as_much_or_a_little_more(order):
    ball = {"radius": 0.1, "order": order, "support": "none", "clusters": 4, "inflate": True}
    config = {
        "problem": {"loss": "absolute"},
        "ambiguity": ball,
        "data": {"tables": np.split(REGRESSION, 3), "target": -1},
    }
    masked, plain = (
        solve(config | {"network": {"topology": "ring", "masked": secure}}).clustering for secure in (True, False)
    )
    assert 1 - 1e-12 <= masked["radius"] / plain["radius"] <= (1 + 1e-12 if order == 2 else 1.05)


def test_admm_does_not_take_over(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_STEPS", 3)
    masked, plain = split_among_agents(CASES / "logistic.yaml")
    result = solve(masked)
    assert (result.status, solve(plain).status) == ("failed", "optimal")
    assert result.lower_bound <= result.objective and ANSWERS["logistic"]["optimum"] <= result.objective
    assert "ADMM cannot take over under masks" in result.notes[-2] and "looser algorithm.tolerance" in result.notes[-1]


def test_too_many_moves_are_answered_with_advice_that_works(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_COORDINATES", (10, 10))
    masked, _ = split_among_agents(CASES / "logistic.yaml", "ambiguity.order=2")
    result = solve(masked)
    assert (result.status, "Try ambiguity.order 1" in result.notes[-1]) == ("failed", True)
    assert solve(masked | {"ambiguity": masked["ambiguity"] | {"order": 1}}).status == "optimal"


def test_a_round_limit_leaves_time_for_the_bounds():
    masked, _ = split_among_agents(CASES / "regression.yaml", "algorithm.max_rounds=200")
    result = solve(masked)
    assert (result.status, result.rounds <= 200) == ("round_limit", True)
    assert result.lower_bound <= solve(masked | {"algorithm": "newton"}).objective <= result.objective


def test_an_unbounded_problem_is_proven_so():
    config = {
        "problem": {"loss": "portfolio"},
        "ambiguity": {"radius": 0.01},
        "data": {"tables": np.split(REGRESSION + 5, 3)},
    }
    config["problem"]["decision"] = {"lower": 0}
    result = solve(config | {"network": {"topology": "ring", "masked": True}})
    assert (result.status, result.certified) == ("unbounded", True)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("seed", range(70_000, 70_012))
def test_random_problems(seed):
    found = trial(seed, masked=True)
    assert not found.wrong, found
