"""From a table to a model in one command, whether it helped, what it warns of, and using it on new rows."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.datasets import load_iris
from sklearn.linear_model import LinearRegression
from support import CASES, REGRESSION, ROOT, netdro, netdro_here, stored
from test_columns import AWKWARD, fit, shops

from netdro import InputError, Result, solve
from netdro.estimators import RobustClassifier
from netdro.launch import commands
from netdro.launch.report import comparison_plots

FIXED = ["--set", "ambiguity.radius=0.05"]


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def customers(rows=90, seed=0):
    frame, random = shops(rows, seed), np.random.default_rng(seed)
    return frame.assign(
        ref=[f"{k:04d}" for k in range(rows)],
        when=pd.date_range("2024-01-01", periods=rows).strftime("%d/%m/%Y"),
        remark=[f"called on line {k}, no answer" for k in range(rows)],
        unused=np.nan,
        spend=[f"${amount:,.2f}" if amount > 200 else "" for amount in random.uniform(0, 3000, rows)],
        y=np.where(frame.y > 0.3, "Yes", "No"),
    ).rename(columns={"ref": "customer_id"})


def test_a_messy_table_needs_only_its_target_and_the_config_repeats_the_run():
    customers().to_csv("t.csv", index=False)
    done = netdro_here("fit", "t.csv", "--target", "y", "--out", "run")
    said = ["logistic", "customer_id: an id", "when: dates", "remark: free text", "unused: no values", "in spend"]
    assert (done.returncode, [words for words in said if words not in done.stdout]) == (0, [])
    result = Result.load("run")
    assert result.encoding["features"] == ["size", "colour", "town", "spend"]
    assert np.array_equal(solve("run/config.yaml").x, result.x)
    assert {"weights", "radius"} <= {path.stem for path in commands.plot_folder(Path("run"), None)}
    bars = {
        text.get_text(): bar.get_width() for text, bar in zip(*labelled(result.plot("weights").axes[0]), strict=True)
    }
    assert bars["size"] == pytest.approx(result.x[0] * customers()["size"].std(ddof=0))


def labelled(panel):
    return panel.get_yticklabels(), panel.patches


@pytest.mark.slow
@pytest.mark.parametrize("tables", [["t.csv", "--site", "town"], ["a.csv", "b.csv", "c.csv"]])
def test_ranks_make_the_same_choices_and_the_same_model(tables):
    customers().to_csv("t.csv", index=False)
    for town, rows in customers().groupby("town"):
        rows.drop(columns="town").to_csv(f"{town}.csv", index=False)
    arguments = ["fit", *tables, "--target", "y", "--set", "ambiguity.validation=sites", *FIXED]
    assert (
        netdro(*arguments, "--out", "two", ranks=2).returncode
        == netdro_here(*arguments, "--out", "one").returncode
        == 0
    )
    assert netdro("run", "one/config.yaml", "--out", "again").returncode == 0
    assert {**stored("one"), "seconds": 0} == {**stored("two"), "seconds": 0} == {**stored("again"), "seconds": 0}


@pytest.mark.repeats(quick=1)
@pytest.mark.filterwarnings("ignore:Outside")
@pytest.mark.parametrize("method", ["newton", "admm", "exchange"])
def test_the_scores_of_held_out_sites_are_those_of_least_squares_and_the_mean(method):
    frame = shops().assign(w=np.arange(60) % 3 + 1.0)
    result = solve(
        {
            "problem": {"loss": "squared"},
            "ambiguity": {"radius": 0.05, "validation": "sites"},
            "data": {"table": frame, "target": "y", "site": "town", "weight": "w"},
            "network": {"topology": "path"},
            "algorithm": method,
        }
    )
    held_out, design = result.cross_validation["held_out"], pd.get_dummies(frame[["size", "colour"]])
    for site in held_out["sites"]:
        at_site = frame.town == site["name"]
        (y, w), (new_y, new_w) = ((frame.y[rows], frame.w[rows]) for rows in (~at_site, at_site))
        plain = LinearRegression().fit(design[~at_site], y, w).predict(design[at_site])
        robust = fit(table=frame[~at_site], radius=0.05, weight="w", exclude="town")
        assert site["plain"] == pytest.approx(np.average((new_y - plain) ** 2, weights=new_w), rel=0.02)
        assert site["constant"] == pytest.approx(
            np.average((new_y - np.average(y, weights=w)) ** 2, weights=new_w), rel=0.02
        )
        assert site["robust"] == pytest.approx(robust.evaluate(frame[at_site])["mean loss"], rel=0.03)
    assert held_out["plain"] == pytest.approx(
        np.average([site["plain"] for site in held_out["sites"]], weights=frame.groupby("town").w.sum())
    )
    assert all(word in repr(result) for word in ("held-out sites", "robust", "plain", "constant"))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("rows", "columns", "signal", "settings", "expected"),
    [
        (400, 2, 1, [], "The plain fit is as good"),
        (24, 16, 0.5, [], "less than the plain fit"),
        (200, 2, 1, ["--set", "ambiguity.radius=0.8"], "The plain fit does better"),
        (200, 2, 0, [], "no better than a constant"),
    ],
)
def test_the_verdict(rows, columns, signal, settings, expected):
    values = np.random.default_rng(0).normal(size=(rows, columns + 1))
    values[:, -1] += signal * values[:, :-1].sum(axis=1)
    np.savetxt("t.txt", values)
    assert expected in netdro_here("fit", "t.txt", "--target", "-1", *settings).stdout


def test_more_than_two_classes():
    features, labels = load_iris(return_X_y=True, as_frame=True)
    features.assign(kind=np.array(["s", "ve", "vi"])[labels]).to_csv("t.csv", index=False)
    assert netdro_here("fit", "t.csv", "--target", "kind", *FIXED, "--out", "run").returncode == 0
    result = Result.load("run")
    each = RobustClassifier(radius=0.05, support="none", standardize=True).fit(features, labels)
    assert result.x.reshape(3, -1)[:, :-1] == pytest.approx(each.coef_, abs=1e-3)
    assert result.objective == pytest.approx(np.mean([part.objective for part in each.result_]), rel=1e-4)
    rows = table(netdro_here("predict", "run", "t.csv").stdout)
    assert [result.classes.index(row["kind"]) for row in rows] == each.predict(features).tolist()
    chances = [[float(row[f"probability of {label}"]) for label in result.classes] for row in rows]
    scores = result.evaluate("t.csv")
    assert scores["mean loss"] < result.objective
    assert scores["log loss"] == pytest.approx(metrics.log_loss(labels, chances))
    assert scores["AUC"] == pytest.approx(metrics.roc_auc_score(labels, chances, multi_class="ovr"))
    assert commands.plot_folder(Path("run"), None)
    assert netdro_here("fit", "t.csv", "--target", "kind", *FIXED, "--out", "run", "--resume").returncode == 0


def warnings_of(result):
    return " ".join(note for note in result.notes if note.startswith("Warning"))


def test_a_model_that_predicts_one_class_says_so():
    keys = {"file": AWKWARD / "rare-class.csv", "target": "default", "standardize": True}
    assert "constant" in warnings_of(fit("logistic", 0.05, **keys))
    assert "predicts No for every training row" in warnings_of(fit("logistic", 0.03, **keys))
    assert not warnings_of(fit("logistic", 0, **keys))


def test_ids_and_dates_are_named_by_run_and_left_out_by_fit():
    assert all(f"'{name}' looks like" in warnings_of(fit(file=AWKWARD / "ids.csv")) for name in ("customer_id", "date"))
    assert netdro_here("fit", AWKWARD / "ids.csv", "--target", "y", "--out", "run").returncode == 0
    assert (stored("run")["names"], stored("run")["x"][0]) == (["x", "intercept"], pytest.approx(2, abs=0.1))


def test_measurements_are_not_taken_for_ids():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"year": np.arange(1950, 2010), "dose": np.arange(60), "paid": random.integers(20_000, 90_000, 60)}
    )
    frame.assign(y=frame.dose + frame.paid / 1000 + random.normal(size=60)).to_csv("t.csv", index=False)
    assert netdro_here("fit", "t.csv", "--target", "y", *FIXED, "--out", "run").returncode == 0
    assert stored("run")["names"] == ["year", "dose", "paid", "intercept"]


def test_a_radius_beyond_the_box_and_rows_beyond_it():
    frame = shops()[["size", "y"]]
    near, far, further = (fit("absolute", radius, table=frame) for radius in (0.05, 30, 300))
    assert all(words in warnings_of(far) for words in ("no larger one", "covers only the box"))
    assert (further.objective, warnings_of(near)) == (pytest.approx(far.objective, rel=1e-4), "")
    assert "only distributions within the box" in repr(near)
    with pytest.warns(UserWarning, match="1 of 2 rows, in size. The bound covers only that box"):
        near.predict(pd.DataFrame({"size": [0, 9]}))


def test_predict_gives_a_line_for_every_row():
    customers().to_csv("t.csv", index=False)
    netdro_here("fit", "t.csv", "--target", "y", *FIXED, "--out", "run")
    Path("new.csv").write_text(
        "customer_id,size,colour,town,spend\n007,1,red,a,$900\n008,1,pink,a,$900\n,NA,NA,NA,NA\n\n009,,red,a,$900\n"
    )
    done = netdro_here("predict", "run", "new.csv")
    rows = table(done.stdout)
    assert [(row["row"], row["customer_id"], bool(row["y"])) for row in rows] == [
        ("2", "007", True),
        ("3", "008", True),
        ("4", "", False),
        ("6", "009", True),
    ]
    assert all(words in done.stderr for words in ("'colour' has a new level: pink", "row 4", "training mean, in size"))
    assert float(rows[0]["probability"]) == pytest.approx(1 / (1 + np.exp(-float(rows[0]["score"]))))

    known = pd.DataFrame({"size": 1, "colour": customers().colour, "town": "a", "spend": 900})
    known.to_csv("known.csv", index=False)
    scores = [float(row["score"]) for row in table(netdro_here("predict", "run", "known.csv").stdout)]
    assert float(rows[1]["score"]) == pytest.approx(np.mean(scores))


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_an_incomplete_row_comes_back_empty_or_filled_on_request(missing):
    fit(table=shops()[["size", "y"]], missing=missing).save("run")
    Path("new.csv").write_text("size,other\n1,a\n,b\n0,c\n")
    done = netdro_here("predict", "run", "new.csv")
    assert ([bool(row["y"]) for row in table(done.stdout)], "--set data.missing=impute" in done.stderr) == (
        [True, False, True],
        True,
    )
    filled = table(netdro_here("predict", "run", "new.csv", "--set", "data.missing=impute").stdout)
    assert float(filled[1]["y"]) == pytest.approx(shops().y.mean())
    with pytest.warns(UserWarning, match="no prediction"):
        assert np.isnan(Result.load("run").predict(np.array([[1], [np.nan]]))).tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:Outside")
def test_the_scores_of_evaluate_are_scikit_learns():
    train, test = shops(), shops(seed=1)
    result = fit(table=train)
    scores = result.evaluate(test)
    assert scores["R^2"] == pytest.approx(metrics.r2_score(test.y, result.predict(test)))
    assert scores["baseline root mean squared error"] == pytest.approx(np.sqrt(np.mean((test.y - train.y.mean()) ** 2)))

    train, test = (frame.assign(y=np.where(frame.y > 1, "up", "down")) for frame in (train, test))
    fit("logistic", 0.01, table=train).save("run")
    test.to_csv("test.csv", index=False)
    rows = pd.read_csv(io.StringIO(netdro_here("predict", "run", "test.csv").stdout))
    scores = Result.load("run").evaluate(test)
    assert scores["AUC"] == pytest.approx(metrics.roc_auc_score(test.y, rows.score))
    assert scores["log loss"] == pytest.approx(metrics.log_loss(test.y, rows.probability))
    assert scores["baseline log loss"] == pytest.approx(metrics.log_loss(test.y, [np.mean(train.y == "up")] * 60))
    lines = netdro_here("evaluate", "run", "test.csv").stdout.splitlines()[-2:]
    assert [list(map(int, line.split()[-2:])) for line in lines] == metrics.confusion_matrix(test.y, rows.y).tolist()


def test_a_sweeps_plot_magnifies_no_noise_and_keeps_the_intercept_apart():
    ends = {"objective": [1.86941, 1.86942], "lower_bound": [1.8694, None], "rounds": [48, 60]}
    entries = {"size": [0.2, 0.1], "intercept": [500.0, 500.001]}
    objective, weights, intercept, _ = comparison_plots.sweep_figure("key", "ab", "ab", ends, entries).axes
    assert np.ptp(objective.get_ylim()) > 0.03
    assert max(weights.get_ylim()) < 0.3
    assert np.ptp(intercept.get_ylim()) > 9


def test_a_sweep_marks_an_unsuitable_method_and_goes_on():
    values = ["reformulation", "constraints_consensus", "newton"]
    done = netdro_here("sweep", CASES / "regression.yaml", "algorithm", *values, "--out", "out")
    rows = table(Path("out/sweep.csv").read_text())
    assert (done.returncode, [row["status"] for row in rows]) == (3, ["unsuitable", "unsuitable", "optimal"])
    assert "affine or concave pieces" in rows[0]["reason"]
    assert Path("out/sweep.png").exists()


def test_one_site_cannot_be_held_out():
    with pytest.raises(InputError, match="only one site"):
        solve(
            {
                "problem": {"loss": "squared"},
                "ambiguity": {"radius": 0, "validation": "sites"},
                "data": {"table": REGRESSION, "target": -1},
            }
        )


def test_separable_labels_do_not_get_the_plain_fit():
    random = np.random.default_rng(0)
    np.savetxt("t.txt", np.column_stack([random.normal(size=40) + np.arange(40) % 2 * 20, np.arange(40) % 2]))
    assert "Radius 0 was passed over" in netdro_here("fit", "t.txt", "--target", "1", "--out", "run").stdout
    assert 0 < stored("run")["x"][0] < 1


@pytest.mark.parametrize("stray", ["oops", "inf"])
def test_one_stray_word_among_numbers_stops_fit_too(stray):
    frame = shops().astype({"size": object})
    frame["size"], frame.loc[7, "size"] = frame["size"] + np.arange(60) / 1e4, stray
    frame.to_csv("t.csv", index=False)
    done = netdro_here("fit", "t.csv", "--target", "y")
    assert (done.returncode, f"row 9, column 'size': '{stray}'" in done.stderr) == (2, True)


def test_names_that_hint_at_an_id_or_a_code():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"Reynolds number": random.integers(1e5, 9e5, 90), "Order No": random.integers(1e5, 9e5, 90)})
    frame["zip"], frame["slot"] = random.choice([2139, 10001, 94110], 90), random.choice(["09:00", "18:00"], 90)
    frame["ticket"] = [f"PC {k}" if k % 3 == 0 else k * 977 for k in range(90)]
    frame.assign(a=1, b=2, y=frame["Reynolds number"] / 1e5 + random.normal(size=90)).to_csv("t.csv", index=False)
    netdro_here("fit", "t.csv", "--target", "y", "--exclude", "a", "--set", "data.exclude=b", *FIXED, "--out", "run")
    encoding = stored("run")["encoding"]
    assert (encoding["features"], list(encoding["categories"])) == (["Reynolds number", "zip", "slot"], ["zip", "slot"])
    weights = pd.DataFrame({"mass": [f"{60 + k % 5} kg" for k in range(90)], "zip": frame.zip, "y": frame["Order No"]})
    assert all(
        words in warnings_of(fit(table=weights)) for words in ("such amounts as 60 kg", "'zip' looks like a code")
    )


def test_sites_can_be_pooled_and_still_be_scored_apart():
    shops().to_csv("t.csv", index=False)
    netdro_here("fit", "t.csv", "--target", "y", "--site", "town", "--set", "network=", *FIXED, "--out", "run")
    sites = stored("run")["cross_validation"]["held_out"]["sites"]
    assert (len(stored("run")["agents"]), [site["name"] for site in sites]) == (1, ["a", "b", "c"])


def test_a_stored_model_with_categories_and_three_labels():
    """Its scores are worked out here from the stored names, with a gap filled by the stored mean."""
    result = Result.load(ROOT / "tests" / "stored" / "model")
    x = dict(zip(result.names, result.x, strict=True))
    with pytest.warns(UserWarning, match="training mean, in size"):
        predicted = result.predict(pd.DataFrame({"size": [np.nan, -1, 1], "colour": ["Blue", "teal", "red"]}))
    for label, size, colour in zip(
        predicted, [result.training["mean"][0], -1, 1], ["blue", "teal", "red"], strict=True
    ):
        scores = {
            k: x[f"{k}: intercept"] + size * x[f"{k}: size"] + x.get(f"{k}: colour={colour}", 0) for k in result.classes
        }
        assert label == max(scores, key=scores.get)
    assert len(set(predicted)) > 1
    assert "held-out rows" in repr(result)
