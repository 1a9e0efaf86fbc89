"""The stress test, against closed forms, shifted tables and the solver's own bounds."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from patients import ENCODED, MASKS, ONE_RADIUS, at_sites, design, other_target, patients
from support import netdro_here

import netdro
from netdro.launch.config.loading import load

pytestmark = pytest.mark.filterwarnings("ignore:Outside the range")

TRAIN, NEW = patients(300), patients(200, seed=1)
SCALES = np.array([TRAIN.age.std(ddof=0), TRAIN.bmi.std(ddof=0), 0.5, 0.5, 0.5])


def closed_form(x, frame, target, radius):
    predictions = design(frame) @ x
    if target == "ill":
        loss = np.logaddexp(0, np.where(frame.ill == "yes", -predictions, predictions)).mean()
        return loss + radius * np.linalg.norm(x[:-1] * SCALES)
    slope = np.linalg.norm([*(x[:-1] * SCALES), TRAIN.cost.std(ddof=0)])
    return (np.sqrt(np.mean((frame.cost - predictions) ** 2)) + radius * slope) ** 2


def fit(target, tables=TRAIN, **sections):
    return netdro.fit(tables, target, exclude=other_target(target), **{"ambiguity": ONE_RADIUS} | sections)


@pytest.mark.parametrize("target", ["cost", "ill"])
def test_the_worst_case_on_a_new_table_is_just_above_the_closed_form(target):
    result = fit(target)
    found = result.evaluate(NEW, radius=[0, 0.1, 2])
    for prefix, x in [("", result.x), ("plain ", np.array(result.coefficients["plain"]))]:
        for radius in (0, 0.1, 2):
            exact = closed_form(x, NEW, target, radius)
            assert exact <= found[f"{prefix}worst case at radius {radius}"] <= exact * (1 + 1e-9)


@pytest.mark.parametrize("target", ["cost", "ill"])
@pytest.mark.parametrize("network", [{}, MASKS])
def test_the_fit_stores_both_curves_and_where_they_cross(target, network):
    result = fit(target, at_sites(TRAIN), network=network)
    stress, plain = result.stress, np.array(result.coefficients["plain"])
    assert stress["robust"] == pytest.approx(
        [closed_form(result.x, TRAIN, target, radius) for radius in stress["radii"]]
    )
    assert stress["plain"] == pytest.approx([closed_form(plain, TRAIN, target, radius) for radius in stress["radii"]])
    crossing = stress["crossing"]
    assert 0 < crossing < 0.05
    assert closed_form(result.x, TRAIN, target, crossing) == pytest.approx(
        closed_form(plain, TRAIN, target, crossing), rel=1e-9
    )
    assert f"from {crossing:.2g}" in str(
        [text.get_text() for text in result.plot("stress").axes[0].get_legend().get_texts()]
    )


def test_the_worst_shift_in_the_columns_units_attains_the_bound():
    result = fit("cost")
    stress = result.stress
    moves = np.array([stress["shift"][name] for name in [*ENCODED, "cost"]])
    assert np.linalg.norm(moves / [*SCALES, TRAIN.cost.std(ddof=0)]) == pytest.approx(stress["radii"][-1])
    excess = design(TRAIN) @ result.x - TRAIN.cost.to_numpy()
    shifted = excess + excess / np.sqrt(np.mean(excess**2)) * (moves[:-1] @ result.x[:-1] - moves[-1])
    assert np.mean(shifted**2) == pytest.approx(stress["robust"][-1])


@pytest.mark.parametrize(
    ("target", "problem", "ball"),
    [
        ("cost", {}, {"order": 1, "support": "hull"}),
        ("cost", {}, {"order": "inf", "norm": 1}),
        ("cost", {"loss": "absolute"}, {"norm": "inf", "scales": {"age": 0}}),
        ("cost", {"loss": "huber", "risk": {"cvar": 0.2}}, {}),
        ("ill", {}, {"support": "label_hull"}),
        ("ill", {}, {"label_cost": 2}),
        ("ill", {"loss": "hinge"}, {"support": {"lower": -100, "upper": 100}}),
        ("ward", {}, {}),
        ("ward", {}, {"support": "hull"}),
    ],
)
def test_on_the_training_rows_it_lies_between_the_runs_bounds_also_from_a_model_file(target, problem, ball):
    result = fit(target, TRAIN[:120], problem=problem, ambiguity=ONE_RADIUS | ball, out="run")
    worst = result.evaluate(TRAIN[:120], radius=0.05)["worst case at radius 0.05"]
    assert result.lower_bound <= worst <= result.objective * (1 + 1e-5)
    TRAIN[:120].to_csv("t.csv", index=False)
    netdro_here("export", "run", "model.json")
    printed = netdro_here("evaluate", "model.json", "t.csv", "--radius=0.05", "--plots=plots").stdout
    assert re.search(rf"worst case, proven.*\n  radius 0.05 +{worst:.7g}", printed)
    assert ("flips the labels" if "label_cost" in ball else "the worst shift moves a row") in printed
    assert Path("plots/stress.png").is_file()


@pytest.mark.parametrize("name", ["newsvendor", pytest.param("own-loss", marks=pytest.mark.slow)])
def test_a_decision_that_predicts_nothing(name):
    config = load(name, ["ambiguity.clusters="])
    result = netdro.solve(config)
    radius = config.ambiguity.radius
    worst = result.evaluate(config.data.file, radius=radius)[f"worst case at radius {radius:g}"]
    assert result.lower_bound <= worst <= result.objective + 1e-5 * abs(result.objective)


def test_one_row_cannot_leave_the_hull_of_its_label():
    result = fit("ill", TRAIN[:60], ambiguity=ONE_RADIUS | {"support": "label_hull"})
    found = result.evaluate(TRAIN[:1], radius=2)
    assert found["worst case at radius 2"] == pytest.approx(found["mean loss"], rel=1e-4)


def test_a_ball_without_a_finite_worst_case_is_refused():
    result = fit("cost", ambiguity=ONE_RADIUS | {"radius": 0, "order": 1})
    with pytest.raises(netdro.InputError, match="the worst case is unbounded"):
        result.evaluate(NEW, radius=0.1)


def test_what_cannot_be_bounded_is_refused():
    result = fit("ill", ambiguity=ONE_RADIUS | {"support": {"lower": -100, "upper": 100}}, out="run")
    with pytest.raises(netdro.InputError, match="does not hold row 1"):
        result.evaluate(NEW[:1].assign(age=500), radius=0.1)
    for radius in (-1, np.nan):
        with pytest.raises(netdro.InputError, match="expected a number from 0"):
            result.evaluate(NEW, radius=radius)
    netdro_here("export", "run", "model.json")
    earlier = {
        key: value
        for key, value in json.loads(Path("model.json").read_text()).items()
        if key not in ("ambiguity", "scales", "plain")
    }
    Path("earlier.json").write_text(json.dumps(earlier))
    NEW.to_csv("t.csv", index=False)
    assert netdro_here("evaluate", "earlier.json", "t.csv").returncode == 0
    assert "Export it again" in netdro_here("evaluate", "earlier.json", "t.csv", "--radius=1").stderr


def test_a_run_that_stored_no_scales_has_them_from_its_config():
    ball = ONE_RADIUS | {"flag_scale": None, "scales": {"ward": 2}}
    expected = fit("ill", out="run", ambiguity=ball).evaluate(NEW, radius=0.3)
    record = json.loads(Path("run/result.json").read_text())
    del record["training"]["scales"]
    Path("run/result.json").write_text(json.dumps(record))
    assert netdro.Result.load("run").evaluate(NEW, radius=0.3) == expected
