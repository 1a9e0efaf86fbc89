"""Judging a classifier, against scikit-learn and statsmodels."""

import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from patients import MASKS, ONE_RADIUS, at_sites, patients
from scipy.special import logit
from sklearn import metrics
from sklearn.calibration import calibration_curve
from support import netdro_here

import netdro
from netdro.launch import held_out
from netdro.launch.report import calibration
from netdro.launch.report.calibration import Cases
from netdro.network.allreduce import AllReduce
from netdro.network.world import LocalWorld

pytestmark = pytest.mark.filterwarnings("ignore:Outside the range")

TRAIN, NEW = patients(), patients(500, seed=1)


@pytest.fixture(scope="module")
def model():
    return netdro.fit(TRAIN, "ill", exclude="cost", ambiguity=ONE_RADIUS)


def expected_scores(truth, chances, threshold=0.5, weights=None):
    def regression(design, offset=None):
        return sm.GLM(1.0 * truth, design, sm.families.Binomial(), offset, var_weights=weights).fit(tol=1e-12).params

    called = chances > threshold
    intercept, slope = regression(sm.add_constant(logit(chances)))
    return {
        "AUC": metrics.roc_auc_score(truth, chances, sample_weight=weights),
        "Brier score": metrics.brier_score_loss(truth, chances, sample_weight=weights),
        "accuracy": metrics.accuracy_score(truth, called, sample_weight=weights),
        "sensitivity": metrics.recall_score(truth, called, sample_weight=weights),
        "specificity": metrics.recall_score(~truth, ~called, sample_weight=weights),
        "positive predictive value": metrics.precision_score(truth, called, sample_weight=weights),
        "negative predictive value": metrics.precision_score(~truth, ~called, sample_weight=weights),
        "mean predicted": np.average(chances, weights=weights),
        "share observed": np.average(truth, weights=weights),
        "calibration slope": slope,
        "calibration intercept": intercept,
        "calibration in the large": regression(np.ones(len(truth)), logit(chances))[0],
    }


@pytest.mark.parametrize("threshold", [None, 0.3])
def test_the_scores_in_all_and_by_group(model, threshold):
    found = model.evaluate(NEW, by="ward", threshold=threshold)
    for prefix, rows in [("", NEW), *((f"ward={ward}: ", rows) for ward, rows in NEW.groupby("ward"))]:
        expected = expected_scores((rows.ill == "yes").to_numpy(), model.predict_proba(rows)[:, 1], threshold or 0.5)
        assert {name: found[prefix + name] for name in expected} == pytest.approx(expected)
        assert found[f"{prefix}samples"] == len(rows)


def test_weighted_scores():
    weights = np.random.default_rng(0).integers(0, 4, len(NEW))
    result = netdro.fit(TRAIN.assign(w=1), "ill", exclude="cost", ambiguity=ONE_RADIUS, data={"weight": "w"})
    expected = expected_scores((NEW.ill == "yes").to_numpy(), result.predict_proba(NEW)[:, 1], weights=weights)
    found = result.evaluate(NEW.assign(w=weights))
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_several_labels():
    result = netdro.fit(TRAIN, "ward", ambiguity={"radius": 0.001, "validation": None})
    chances, truth = result.predict_proba(NEW), NEW.ward.to_numpy()[:, None] == np.array(result.classes)
    found = result.evaluate(NEW)
    assert found["AUC"] == pytest.approx(metrics.roc_auc_score(NEW.ward, chances, multi_class="ovr"))
    assert found["Brier score"] == pytest.approx(np.square(chances - truth).sum(axis=1).mean())
    assert found["calibration slope"] == pytest.approx(
        expected_scores(truth.ravel(), chances.ravel())["calibration slope"]
    )


def test_groups_of_a_number_are_its_quartiles_and_gaps_are_a_group(model):
    rows = NEW.assign(visits=np.where(np.arange(500) < 400, np.arange(500), np.nan))
    found = model.evaluate(rows, by="visits")
    sizes = {name.removesuffix(": samples"): count for name, count in found.items() if name.endswith(": samples")}
    assert sizes == {
        f"visits={name}": 100 for name in ["0 to 99", "100 to 199", "200 to 299", "300 to 399", "(missing)"]
    }


def test_what_does_not_exist_is_left_out(model):
    one_label = model.evaluate(NEW[NEW.ill == "yes"])
    assert not {"AUC", "specificity", "calibration slope", "calibration in the large"} & set(one_label)
    separated = model.evaluate(NEW.assign(ill=model.predict(NEW)))
    assert separated["AUC"] == pytest.approx(1)
    assert "calibration slope" not in separated


def test_the_curve_has_the_tenths_of_scikit_learn(model):
    chances, truth = model.predict_proba(NEW)[:, 1], (NEW.ill == "yes").to_numpy()
    observed, predicted = calibration_curve(truth, chances, n_bins=10, strategy="quantile")
    curve = calibration.calibration_curve(Cases(logit(chances), truth, np.ones(500)))
    assert np.array([curve["predicted"], curve["observed"]]) == pytest.approx(np.array([predicted, observed]))


def test_the_command_takes_a_model_file_and_draws(model):
    model.save("run")
    NEW.to_csv("new.csv", index=False)
    netdro_here("export", "run", "model.json")
    done = netdro_here("evaluate", "model.json", "new.csv", "--by=WARD", "--threshold=0.3", "--plots=plots")
    expected = model.evaluate(NEW, by="ward", threshold=0.3)
    assert re.search(rf"ward=c +{expected['ward=c: samples']:.0f} .* {expected['ward=c: AUC']:.3f} ", done.stdout)
    assert [path.name for path in Path("plots").iterdir()] == ["calibration.png"]
    for option, complaint in [("--threshold=30", "between 0 and 1"), ("--by=wart", "Did you mean 'ward'")]:
        assert complaint in netdro_here("evaluate", "run", "new.csv", option).stderr


def test_a_threshold_needs_two_probabilities_and_a_regression_has_groups():
    result = netdro.fit(TRAIN, "cost", exclude="ill", ambiguity=ONE_RADIUS)
    rows = NEW[NEW.smoker == "yes"]
    assert result.evaluate(NEW, by="smoker")["smoker=yes: mean error"] == pytest.approx(
        (rows.cost - result.predict(rows)).mean()
    )
    with pytest.raises(netdro.InputError, match="needs the logistic loss"):
        result.evaluate(NEW, threshold=0.5)
    with pytest.raises(netdro.InputError, match="gives probabilities"):
        result.predict_proba(NEW)


def test_a_site_that_was_held_out_shows_its_risk_beside_its_rate():
    sites = dict(zip("abc", at_sites(TRAIN), strict=True))
    sites["c"] = sites["c"][(sites["c"].ill == "yes") | (np.arange(200) % 5 == 0)]
    result = netdro.fit(sites, "ill", exclude="cost", ambiguity={"radius": 0, "validation": "sites"})
    truth, chances = [], []
    for name, rows in sites.items():
        others = [table for other, table in sites.items() if other != name]
        alone = netdro.fit(others, "ill", exclude="cost", ambiguity={"radius": 0, "validation": None})
        truth.append((rows.ill == "yes").to_numpy())
        chances.append(alone.predict_proba(rows)[:, 1])
    scores = result.cross_validation["held_out"]
    assert [site["predicted"] for site in scores["sites"]] == pytest.approx(list(map(np.mean, chances)), abs=1e-3)
    assert re.search(rf"\n  c .* {truth[2].mean():.3f}\n", repr(result))
    expected = expected_scores(np.concatenate(truth), np.concatenate(chances))
    names = {"auc": "AUC", "brier": "Brier score", "slope": "calibration slope", "intercept": "calibration intercept"}
    for key, name in names.items():
        assert scores["calibration"][key] == pytest.approx(expected[name], abs=0.01)
    assert result.plot("calibration").axes


def test_masks_give_the_same_measures_and_none_by_site():
    plain, masked = (
        netdro.fit(at_sites(TRAIN), "ill", exclude="cost", network=network).cross_validation["held_out"]
        for network in ({}, MASKS)
    )
    assert masked["sites"] == []
    for key in ("auc", "brier", "slope", "intercept", "predicted"):
        assert masked["calibration"][key] == pytest.approx(plain["calibration"][key], abs=1e-6)


@pytest.mark.parametrize("shape", ["normal", "skewed", "two clusters", "three values", "rare", "sharp"])
def test_the_auc_from_moments_is_near_the_exact_one_and_the_line_is_exact(shape):
    random = np.random.default_rng(0)
    z = random.normal(size=1000)
    logits = {
        "normal": z,
        "skewed": np.exp(z) - 2,
        "two clusters": 3 * np.sign(z) + z / 2,
        "three values": np.sign(z.round()),
        "rare": 1.5 * z - 4.5,
        "sharp": 8 * z,
    }[shape]
    truth = logits + random.logistic(size=1000) > 0
    parts = [np.split(each, 5) for each in (np.logaddexp(0, np.where(truth, -logits, logits)), truth, z * 0 + 1, z * 0)]
    found, _ = held_out.judge_classifier(*parts, AllReduce(LocalWorld()))
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(truth, logits), abs=0.01)
    line = sm.Logit(1.0 * truth, sm.add_constant(logits)).fit(disp=False).params
    assert [found["intercept"], found["slope"]] == pytest.approx(line, abs=1e-6)
    assert found["curve"]["observed"] == pytest.approx(found["curve"]["predicted"], abs=0.1)  # The logits are true.


def test_folds_that_a_minimum_makes_uneven_do_not_count_against_the_ranking():
    frame = patients(900)[["age", "bmi", "ill"]]
    frame = frame[(frame.ill == "no") | (np.arange(900) % 5 == 0)]
    even, uneven = (
        netdro.fit(at_sites(frame), "ill", data={"min_rows": least}).cross_validation["held_out"]["calibration"]["auc"]
        for least in (None, 12)
    )
    assert uneven == pytest.approx(even, abs=0.04)


def test_a_site_with_a_minimum_sends_no_moments_of_a_few_rows():
    sites = at_sites(TRAIN[["age", "ill"]])
    sites[2] = sites[2][(sites[2].ill == "no") | ((sites[2].ill == "yes").cumsum() <= 18)]
    result = netdro.fit(sites, "ill", data={"min_rows": 3}, network={"log": True}, out="run")
    found = result.cross_validation["held_out"]["calibration"]
    assert found["auc"] is None
    assert found["slope"] == pytest.approx(1, abs=0.2)
    assert "moments of each label" not in Path("run/messages/agent-2.md").read_text()


def test_a_constant_model_has_no_held_out_ranking():
    result = netdro.fit(TRAIN, "ill", exclude="cost", ambiguity={"radius": 5})
    assert result.cross_validation["held_out"]["calibration"]["slope"] is None
    assert "AUC" not in repr(result)
