"""The Python interface, choosing the radius, and using an answer."""

import csv
import io
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from support import ANSWERS, CASES, REGRESSION, assert_solved, config_for, mpirun, netdro_here, solve_case, stored

from netdro import InputError, Result, settings, solve, violation_probability
from netdro.common.streams import Stream, stream
from netdro.launch import commands

LABELS = np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1)
FEATURES, TARGET = REGRESSION[:, :4], REGRESSION[:, 4]


@pytest.mark.slow
def test_typed_objects_with_arrays_and_a_graph():
    graph, bound = nx.cycle_graph("abcdef"), np.array([4, 4, 4, 4, 15])
    graph.add_edge("a", "d")
    config = settings.Config(
        problem=settings.Dro(loss=settings.Squared(), decision=settings.Decision(lower=np.zeros(5), upper=5)),
        ambiguity=settings.Ambiguity(radius=np.float64(0.01), support=settings.Support(lower=-bound, upper=bound)),
        data=settings.Data(table=REGRESSION, target=-1),
        network=graph,
        algorithm=settings.Admm(),
    )
    assert np.array_equal(solve(config).x, solve_case("regression").x)
    assert_solved(solve({**dict(config), "algorithm": settings.Exchange()}), ANSWERS["regression"]["optimum"])
    with pytest.raises(InputError, match="Did you mean 'delta'"):
        settings.Huber(detla=1)


def test_a_result_prints_plots_saves_and_loads():
    frame = pd.DataFrame(REGRESSION, columns=list("abcdy"))
    result = solve(
        {**config_for(REGRESSION, radius=0.05), "data": {"table": frame, "target": "y", "standardize": True}}
    )
    assert all(word in repr(result) for word in ("optimal", "proven", "intercept"))
    result.save("run")
    with pytest.raises(InputError, match="already holds a run"):
        result.save("run")
    loaded = Result.load("run")
    assert (loaded.to_json(), loaded.config) == (result.to_json(), result.config)
    np.testing.assert_equal((loaded.traces, loaded.worst_case), (result.traces, result.worst_case))
    assert [panel.get_title() for panel in loaded.plot().axes] == ["Objective", "Gap", "Agreement", "Cuts"]

    expected = FEATURES @ result.x[:4] + result.x[4]
    for table in (FEATURES, frame[list("dcba")]):
        assert loaded.predict(table) == pytest.approx(expected)
    assert loaded.evaluate(frame)["mean loss"] == pytest.approx(np.mean((TARGET - expected) ** 2))
    with pytest.raises(InputError, match="has 3 columns"):
        loaded.predict(FEATURES[:, :3])


def test_an_array_keeps_the_positions_that_it_was_fitted_with():
    table = REGRESSION[:, ::-1]
    result = solve({**config_for(table, algorithm="exchange", radius=0), "data": {"table": table, "target": 0}})
    assert result.evaluate(table)["mean loss"] == pytest.approx(result.objective)
    assert result.predict(table) == pytest.approx(result.predict(table[:, 1:]))


SCRIPT = """
import numpy as np
import netdro
own = {agent: np.random.default_rng(agent).normal(size=(8, 3)) for agent in netdro.hosted(4)}
result = netdro.solve({
    "problem": {"loss": "absolute"},
    "ambiguity": {"radius": "auto", "radii": [0, 0.2], "folds": 2},
    "data": {"tables": own, "target": -1},
    "network": {"topology": "ring", "agents": 4},
})
if 0 in own:
    print([len(own), result.status, result.x.tolist(), result.cross_validation])
"""


@pytest.mark.slow
def test_one_script_with_and_without_mpirun(capsys):
    Path("script.py").write_text(SCRIPT)
    exec(SCRIPT, {})
    alone = capsys.readouterr().out
    assert alone.startswith("[4, 'optimal'")
    assert mpirun(2, "script.py").stdout == alone.replace("[4,", "[2,")


def test_a_missing_table_is_named():
    with pytest.raises(InputError, match="agent 1 has no table"):
        solve({**config_for(REGRESSION, agents=2, radius=0), "data": {"tables": {0: REGRESSION}, "target": -1}})


def test_cross_validation_scores_are_those_of_held_out_least_squares():
    config = config_for(REGRESSION, agents=3, radius="auto", radii=[0, 2], folds=3)
    result = solve(config)
    folds = np.concatenate([(stream(0, Stream.FOLDS, agent).permutation(20) + 20 * agent) % 3 for agent in range(3)])
    fits = [LinearRegression().fit(FEATURES[folds != k], TARGET[folds != k]) for k in range(3)]
    errors = np.concatenate([fit.predict(FEATURES[folds == k]) - TARGET[folds == k] for k, fit in enumerate(fits)])
    assert result.cross_validation["scores"][0] == pytest.approx(np.mean(errors**2), rel=0.02)
    assert result.cross_validation["radius"] == 0
    assert result.rounds > solve({**config, "ambiguity": {"radius": 0}}).rounds


@pytest.mark.slow
def test_few_noisy_samples_get_a_wide_ball():
    random = np.random.default_rng(0)
    samples = random.normal(size=(14, 9))
    samples[:, -1] += samples[:, 0]
    result = solve(config_for(samples, "absolute", algorithm="exchange", radius="auto", support="none"))
    assert result.cross_validation["radius"] >= 0.1
    assert result.plot("radius").axes[0].get_xlabel() == "radius"


def test_the_radius_of_a_chance_constraint_is_the_least_that_holds_out_of_sample():
    chosen = solve_case("chance", "algorithm=reformulation", "ambiguity.radius=auto").cross_validation
    assert chosen["radius"] == chosen["radii"][-1]
    assert chosen["scores"][-1] <= 0.1 < min(chosen["scores"][:-1], default=1)


def test_the_violation_probability_of_any_decision():
    result = solve_case("chance", "algorithm=reformulation")
    assert violation_probability(CASES / "chance.yaml", result.x) == pytest.approx(result.worst_case_probability)
    assert [violation_probability(CASES / "chance.yaml", [x] * 3) for x in (1, 100)] == [0, 1]


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.slow
def test_sweep():
    done = netdro_here("sweep", CASES / "absolute.yaml", "ambiguity.radius", 0, 0.1, 1, "--out", "out")
    rows = table(Path("out/sweep.csv").read_text())
    assert (done.returncode, [row["ambiguity.radius"] for row in rows]) == (0, ["0", "0.1", "1"])
    assert [float(row["objective"]) for row in rows] == sorted(stored(f"out/run-{k}")["objective"] for k in range(3))
    assert Path("out/sweep.png").exists()
    with pytest.raises(InputError, match="not empty"):
        commands.sweep("regression", "seed", ["1"], [], Path("out"))
    with pytest.raises(InputError, match="expected a number"):
        commands.sweep("regression", "ambiguity.radius", ["1", "wide"], [], Path("new"))
    assert not Path("new").exists()


ODD = ["=SUM(A1)", "$x_$", "_hidden", "[bold]b[/bold]", "\x1b[2Jc", "@label"]


def test_predict_and_evaluate_where_names_must_stay_text():
    frame = pd.DataFrame(LABELS[:, :-1] * 100, columns=ODD[:-1]).assign(
        **{ODD[-1]: np.where(LABELS[:, -1] > 0, "=y", "=n")}
    )
    frame.to_csv("train.csv", index=False)
    frame.iloc[:, ::-1].to_csv("new.csv", sep=";", decimal=",")
    config = {"problem": {"loss": "logistic"}, "ambiguity": {"radius": 0.01}, "algorithm": "exchange"}
    Path("c.yaml").write_text(json.dumps({**config, "data": {"file": "train.csv", "target": -1, "standardize": True}}))
    printed = netdro_here("run", "c.yaml", "--out", "run").stdout
    assert "[bold]b[/bold]" in printed
    assert "\x1b" not in printed
    assert len(commands.plot_folder(Path("run"), None)) == 3

    x = np.array(stored("run")["x"])
    scores = LABELS[:, :-1] * 100 @ x[:-1] + x[-1]
    rows = table(netdro_here("predict", "run", "new.csv").stdout)
    assert [float(row["score"]) for row in rows] == pytest.approx(scores)
    assert [row["'@label"] for row in rows] == np.where(scores > 0, "'=y", "'=n").tolist()
    assert f"{np.mean((scores > 0) == (LABELS[:, -1] > 0)):.7g}" in commands.evaluate(Path("run"), Path("new.csv"), [])
    with pytest.raises(InputError, match="already exists"):
        commands.predict(Path("run"), Path("new.csv"), [], Path("train.csv"))

    assert commands.sweep("c.yaml", "ambiguity.norm", ["1", "inf"], [], Path("out")) == 0
    assert "'=SUM(A1)" in table(Path("out/sweep.csv").read_text())[0]
