"""What `fit` makes of wild cells, rare levels, wide tables and features that copy the target."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting import advice_in
from patients import MASKS, ONE_RADIUS, at_sites, notes_of, patients
from sklearn.datasets import load_iris
from support import ROOT, netdro_here, stored

import netdro
from netdro.estimators import RobustClassifier

TABLES = ROOT / "tests" / "data" / "tables"
WILD = TABLES / "one-wild-cell"
FRAME = patients(400).drop(columns="ill")


def with_cell(frame, column, value, rows=(7,)):
    frame = frame.copy()
    frame.loc[list(rows), column] = value
    return frame


def test_one_wild_cell_does_not_pick_the_radius_and_the_advice_mends_it():
    printed = netdro_here("fit", WILD / "wild.csv", "--target=y", "--out=run").stdout
    assert "wild.csv, row 5, column 'x2': 9999 is far from the other cells" in printed
    assert netdro.Result.load("run").evaluate(WILD / "clean.csv")["R^2"] > 0.82
    (advice,) = advice_in(printed).values()
    assert "Warning" not in netdro_here("fit", WILD / "wild.csv", "--target=y", *advice).stdout


def test_nor_does_it_make_a_classifier_constant():
    result = netdro.fit(WILD / "labels.csv", "y")
    assert "row 5, column 'x2': 999 is far" in notes_of(result)
    assert "constant" not in notes_of(result)
    assert result.evaluate(WILD / "labels.csv")["accuracy"] > 0.75


@pytest.mark.parametrize("network", [None, {}, MASKS])
@pytest.mark.parametrize(("column", "value"), [("age", 9999), ("age", -999), ("bmi", 2750), ("flag", 99)])
def test_a_wild_cell_in_any_column_at_any_site(column, value, network):
    clean = FRAME.assign(flag=1 * (FRAME.smoker == "yes")).drop(columns="smoker")
    sites = at_sites(with_cell(clean, column, value))
    result = netdro.fit(sites, "cost", network=network)
    plain = netdro.fit(sites, "cost", ambiguity=ONE_RADIUS | {"radius": 0})
    assert result.evaluate(clean)["R^2"] > plain.evaluate(clean)["R^2"] - 0.02
    (warning,) = (note for note in result.notes if "distorts" in note)
    assert f"'{column}'" in warning
    assert (str(value) in warning) == ("row 3" in warning) == (network != MASKS)


def test_sites_leave_out_its_whole_fold_so_that_no_two_sums_differ_by_one_row():
    wild = with_cell(FRAME, "age", 9999)
    assert netdro.fit(wild, "cost").cross_validation["held_out"]["rows"] == 399
    assert netdro.fit(at_sites(wild), "cost").cross_validation["held_out"]["rows"] == 320


def test_a_wild_target_and_a_code_in_several_rows_are_named():
    notes = notes_of(netdro.fit(with_cell(FRAME, "cost", 99999), "cost"))
    assert "column 'cost': 99999 is far" in notes
    assert "features tell" not in notes
    result = netdro.fit(at_sites(with_cell(FRAME, "bmi", -999, range(0, 30, 3))), "cost")
    assert "column 'bmi': -999 is far" in notes_of(result)
    assert result.cross_validation["held_out"]["rows"] == 400


@pytest.mark.parametrize("values", [(9999, 2000), (999, 222), (9999, -999, 999)])
def test_wild_cells_of_different_sizes_do_not_hide_each_other(values):
    result = netdro.fit(with_cell(FRAME, "bmi", values, range(5, 5 + len(values))), "cost")
    ((_, codes, *_),) = advice_in(notes_of(result)).values()
    assert all(f'"{value}"' in codes for value in values)
    assert result.cross_validation["held_out"]["rows"] == 400 - len(values)


def test_a_flag_with_gaps_has_half_its_span_for_a_scale_and_three_values_do_not():
    rows = np.arange(len(FRAME))
    frame = FRAME.assign(flag=np.where(rows % 7 == 0, np.nan, 5 + 4 * (rows < 9)), grade=rows % 3)
    scales = netdro.fit(at_sites(frame), "cost", ambiguity=ONE_RADIUS, network=MASKS).training["scales"]
    assert scales[2:7] == pytest.approx([0.5, 0.5, 0.5, 2, frame.grade.std(ddof=0)])


def test_skewed_columns_rare_flags_and_filled_gaps_are_not_wild():
    random = np.random.default_rng(0)
    frame = FRAME.assign(
        income=random.lognormal(10, 1, 400),
        visits=random.poisson(0.2, 400),
        rare=np.where(np.arange(400) % 9 == 0, np.nan, np.arange(400) == 1),
        dose=np.where(np.arange(400) < 6, 500, 0),
    )
    assert "Warning" not in notes_of(netdro.fit(frame, "cost"))


@pytest.mark.parametrize("network", [None, MASKS])
@pytest.mark.parametrize("codes", [None, (0, 1), (1, 2), (-1, 1), (2, 300), (False, True)])
def test_a_rare_level_is_shrunk_more_than_a_common_one(codes, network):
    rows = np.arange(len(FRAME))
    common, rare = rows % 3 == 0, rows % 200 == 1
    frame = FRAME[["age"]].assign(cost=FRAME.cost + 40 * (common | rare))
    if codes:
        frame = frame.assign(common=np.array(codes)[1 * common], rare=np.array(codes)[1 * rare])
    else:
        frame = frame.assign(level=np.select([common, rare], ["common", "rare"], "base"))
    result = netdro.fit(at_sites(frame), "cost", ambiguity=ONE_RADIUS | {"radius": 0.2}, network=network)
    of_common, of_rare = result.x[1:3] / result.coefficients["plain"][1:3]
    assert 0 < of_rare < of_common / 2 < 0.5


@pytest.mark.parametrize(("rows", "network"), [(25, None), (25, MASKS), (55, None)])
def test_the_plain_fit_that_is_beaten_is_that_of_least_norm(rows, network):
    random = np.random.default_rng(0)
    values = random.normal(size=(rows, 51)) * random.uniform(1, 9, 51)
    values[:, -1] += values[:, :-1] @ random.normal(size=50) / 5
    sites = np.array_split(values, 5)
    if network:
        found = netdro.fit(sites, -1, network=network).cross_validation["held_out"]
        assert found["plain"] < 3 * found["constant"]
        return
    errors = []
    for k, test in enumerate(sites):
        train = np.vstack(sites[:k] + sites[k + 1 :])
        mean, deviation = train.mean(axis=0), train.std(axis=0)
        train, test = (train - mean) / deviation, (test - mean) / deviation
        errors += list(
            (test[:, :-1] @ np.linalg.pinv(train[:, :-1], 1e-10) @ train[:, -1] - test[:, -1]) * deviation[-1]
        )
    result = netdro.fit(sites, -1, ambiguity={"validation": "sites"})
    assert result.cross_validation["held_out"]["plain"] == pytest.approx(np.mean(np.square(errors)), rel=1e-4)


def test_the_wide_table_claims_no_great_gain():
    assert 21 < netdro.fit(TABLES / "wide-plain" / "wide0.csv", -1).cross_validation["held_out"]["plain"] < 36


@pytest.mark.parametrize("network", [None, MASKS])
@pytest.mark.parametrize("target", ["cost", "smoker", "ward"])
def test_a_feature_that_copies_the_target_is_named(target, network):
    copies = {"cost": (FRAME.cost * 0.93).round(1), "smoker": FRAME.smoker.str[0], "ward": FRAME.ward.map(ord)}
    frame = FRAME.assign(copy=copies[target].mask(FRAME.index % 20 == 0))
    result = netdro.fit(at_sites(frame), target, ambiguity=ONE_RADIUS, network=network)
    assert "Warning: 'copy' copies the target" in notes_of(result)
    assert advice_in(notes_of(result))["If not"] == ["--set", "data.exclude=[copy]"]
    assert "copies" not in notes_of(netdro.fit(FRAME, target, ambiguity=ONE_RADIUS))


def test_the_commands_and_the_estimator_give_the_same_probabilities_for_several_labels():
    frame = load_iris(as_frame=True).frame
    features = frame.drop(columns="target")
    frame.to_csv("iris.csv", index=False)
    result = netdro.fit(frame, "target", problem={"loss": "logistic"}, ambiguity=ONE_RADIUS, out="run")
    netdro_here("predict", "run", "iris.csv", "--out=predicted.csv")
    estimator = RobustClassifier(radius=0.05, support="none", standardize=True).fit(features, frame.target)
    exponentials = np.exp(2 / 3 * estimator.decision_function(features))
    expected = exponentials / exponentials.sum(axis=1, keepdims=True)
    assert estimator.predict_proba(features) == pytest.approx(expected)
    assert result.predict_proba(features) == pytest.approx(expected, abs=1e-4)
    assert pd.read_csv("predicted.csv").iloc[:, -3:].to_numpy() == pytest.approx(expected, abs=1e-4)


def test_a_stored_config_repeats_its_run():
    with_cell(FRAME, "age", 9999).to_csv("t.csv", index=False)
    netdro_here("fit", "t.csv", "--target=cost", "--out=first", "--set=data.interactions=[[smoker, ward]]")
    netdro_here("run", "first/config.yaml", "--out=second")
    assert Path("first/coefficients.csv").read_text() == Path("second/coefficients.csv").read_text()
    assert stored("first")["notes"] == stored("second")["notes"]


@pytest.mark.parametrize("change", ["data.exclude=[ward]", "problem.loss=huber", "ambiguity.scales={age: 0}"])
def test_a_stored_config_can_be_changed_and_keeps_the_scale_of_its_levels(change):
    FRAME[:100].to_csv("t.csv", index=False)
    netdro_here(
        "fit", "t.csv", "--target=cost", "--out=first", "--set=ambiguity.radius=0.1", "--set=ambiguity.validation="
    )
    assert netdro_here("run", "first/config.yaml", "--out=second", "--set", change).returncode == 0
    assert stored("second")["training"]["scales"][2] == 0.5


def test_a_fit_that_an_earlier_release_began_repeats_and_resumes_as_it_was():
    shutil.copytree(ROOT / "tests" / "stored" / "fit", "run")
    earlier = stored("run")
    netdro_here("run", "run/config.yaml", "--out=repeated")
    assert netdro_here("fit", "run/table.csv", "--target=cost", "--out=run", "--resume").returncode == 0
    for folder in ("run", "repeated"):
        assert stored(folder)["cross_validation"]["radius"] == earlier["cross_validation"]["radius"]
        assert stored(folder)["x"] == pytest.approx(earlier["x"], rel=1e-4)
