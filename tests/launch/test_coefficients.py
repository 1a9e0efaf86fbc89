"""The plain fit's weights and intervals, against statsmodels and against the truth."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fitting import advice_in
from patients import ENCODED, MASKS, ONE_RADIUS, at_sites, design, notes_of, other_target, patients
from scipy import sparse
from support import netdro as command
from support import netdro_here, stored

import netdro

FRAME = patients()


def reference(features, target, weights=None):
    if target.dtype.kind == "f":
        return sm.WLS(target, features, weights=1.0 if weights is None else weights).fit(cov_type="HC0")
    return sm.GLM(1.0 * target, features, sm.families.Binomial(), var_weights=weights).fit(cov_type="HC0", tol=1e-13)


def target_of(frame, name):
    return frame.cost.to_numpy() if name == "cost" else (frame.ill == "yes").to_numpy()


def assert_matches(table, fitted, rel=1e-5):
    lower, upper = fitted.conf_int().T
    for name, expected in {
        "plain": fitted.params,
        "standard_error": fitted.bse,
        "lower": lower,
        "upper": upper,
    }.items():
        assert np.array(table[name], dtype=float) == pytest.approx(expected, rel=rel, abs=1e-7), name


@pytest.mark.parametrize("target", ["cost", "ill"])
@pytest.mark.parametrize(
    "sections",
    [None, {}, {"network": MASKS}, {"network": MASKS, "data": {"min_rows": 5}}, {"algorithm": "exchange"}],
    ids=["pooled", "sites", "masks", "minimum", "central"],
)
def test_the_plain_fit_and_its_intervals_are_those_of_statsmodels_on_the_pooled_rows(target, sections):
    tables = FRAME if sections is None else at_sites(FRAME)
    sections = {"ambiguity": ONE_RADIUS | ({"radius": 0} if sections and "algorithm" in sections else {})} | (
        sections or {}
    )
    result = netdro.fit(tables, target, exclude=other_target(target), out="run", **sections)
    table = pd.read_csv("run/coefficients.csv")
    assert list(table) == ["name", "robust", "plain", "standard_error", "lower", "upper"]
    assert table.name.tolist() == [*ENCODED, "intercept"]
    assert table.robust.to_numpy() == pytest.approx(result.x, rel=1e-12)
    assert_matches(table, reference(design(FRAME), target_of(FRAME, target)))


@pytest.mark.parametrize("target", ["cost", "ill"])
def test_weights_are_sampling_weights_whose_scale_does_not_matter(target):
    weights = np.random.default_rng(1).uniform(1, 5, len(FRAME)).round(1)
    fitted = reference(design(FRAME), target_of(FRAME, target), weights)
    for factor in (1, 1e-3):
        frame = FRAME.assign(w=factor * weights)
        result = netdro.fit(frame, target, exclude=other_target(target), data={"weight": "w"}, ambiguity=ONE_RADIUS)
        assert_matches(result.coefficients, fitted)


def test_each_of_several_labels_has_its_intervals_against_the_rest():
    result = netdro.fit(at_sites(FRAME), "ward", exclude=["cost", "ill"], ambiguity=ONE_RADIUS)
    for k, label in enumerate("abc"):
        own = {name: column[4 * k : 4 * k + 4] for name, column in result.coefficients.items()}
        assert_matches(own, reference(design(FRAME)[:, [0, 1, 2, 5]], (FRAME.ward == label).to_numpy()))


@pytest.mark.parametrize("target", ["cost", "ill"])
def test_a_large_offset_and_a_tiny_unit_cost_no_digits(target):
    frame = FRAME.assign(age=FRAME.age + 1e8, bmi=FRAME.bmi * 1e-9)
    found = netdro.fit(frame, target, exclude=other_target(target), ambiguity=ONE_RADIUS).coefficients
    fitted = reference(design(FRAME), target_of(FRAME, target))
    assert np.multiply(found["standard_error"][:2], [1, 1e-9]) == pytest.approx(fitted.bse[:2], rel=1e-5)


@pytest.mark.slow
def test_sparse_samples_have_the_same_intervals():
    random = np.random.default_rng(0)
    features = sparse.random_array((30_000, 70), density=0.03, rng=random).toarray()
    target = features @ random.normal(size=70) + random.normal(size=30_000)
    shifted = features + 1e8 * (np.arange(70) == 0)
    result = netdro.fit(sparse.csr_array(np.column_stack([shifted, target])), -1, ambiguity=ONE_RADIUS)
    fitted = reference(sm.add_constant(features, prepend=False), target)
    assert result.coefficients["plain"][:-1] == pytest.approx(fitted.params[:-1], rel=1e-5)
    assert result.coefficients["standard_error"][:-1] == pytest.approx(fitted.bse[:-1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth"), [("cost", [1, 2, 16, 0, -10, -6]), ("ill", [0.05, 0.1, 0.8, 0, -0.5, -5.3])]
)
def test_the_intervals_cover_the_true_weights_about_95_times_in_100(target, truth):
    covered = []
    for seed in range(300):
        frame = patients(400, seed)
        found = netdro.fit(at_sites(frame, 2), target, exclude=other_target(target), ambiguity=ONE_RADIUS).coefficients
        covered.append(np.less(found["lower"], truth) & np.less(truth, found["upper"]))
    assert 0.935 < np.mean(covered) < 0.965
    assert np.mean(covered, axis=0).min() > 0.91


def test_the_summary_has_odds_ratios_and_advice_that_leaves_a_weight_unshrunk():
    FRAME.to_csv("t.csv", index=False)
    arguments = [
        "fit",
        "t.csv",
        "--target=ill",
        "--exclude=cost",
        "--set=ambiguity.radius=5",
        "--overwrite",
        "--out=run",
    ]
    printed = netdro_here(*arguments).stdout
    fitted = reference(design(FRAME), target_of(FRAME, "ill"))
    lower, upper = np.exp(fitted.conf_int()[2])
    assert re.search(rf"smoker=yes .* {np.exp(fitted.params[2]):.3g} +{lower:.3g} to {upper:.3g}\n", printed)
    assert stored("run")["x"][0] == 0

    option = re.search(r"To leave one unshrunk: (.*)", printed)[1]
    netdro_here(*arguments, *advice_in(f"  advice: {option}")["advice"])
    alone = reference(design(FRAME)[:, [0, 5]], target_of(FRAME, "ill")).params  # The others are shrunk to nothing.
    assert np.array(stored("run")["x"])[[0, 5]] == pytest.approx(alone, rel=1e-4)


@pytest.mark.parametrize("radius", [0, 0.05])
@pytest.mark.parametrize("network", [None, MASKS])
@pytest.mark.parametrize("cause", ["age", "ward=c"])
def test_separated_labels_have_no_plain_fit_and_the_note_names_the_column(cause, network, radius):
    ill = FRAME.age > 50 if cause == "age" else (FRAME.ill == "yes") | (FRAME.ward == "c")
    sections = {"ambiguity": ONE_RADIUS | {"radius": radius}, "network": network}
    result = netdro.fit(at_sites(FRAME.assign(ill=ill)), "ill", exclude="cost", out="run", **sections)
    assert f"the plain fit does not exist, as the labels are separated by {cause}." in notes_of(result)
    assert pd.read_csv("run/coefficients.csv").iloc[:, 2:].isna().all(axis=None)
    assert ("can give them away" in notes_of(result)) == bool(network)
    assert result.plot("coefficients").axes
    assert list(advice_in(notes_of(result)).values()) == [["--set", f"data.exclude=[cost, {cause.removesuffix('=c')}]"]]


def test_one_row_on_the_wrong_side_is_no_separation():
    frame = FRAME.assign(ill=(FRAME.age > 50) ^ (np.arange(len(FRAME)) == 3))[["age", "ill"]]
    result = netdro.fit(frame, "ill", ambiguity=ONE_RADIUS)
    fitted = sm.Logit(1.0 * frame.ill.to_numpy(), design(FRAME)[:, [0, 5]]).fit(cov_type="HC0", disp=False, tol=1e-12)
    assert_matches(result.coefficients, fitted)


def test_with_too_few_rows_the_plain_fit_has_the_least_norm_and_no_interval():
    values = np.random.default_rng(0).normal(size=(8, 13)) * np.arange(1, 14)
    result = netdro.fit(values, -1, ambiguity=ONE_RADIUS)
    features, target = values[:, :-1] - values[:, :-1].mean(axis=0), values[:, -1]
    expected = np.linalg.pinv(features / features.std(axis=0)) @ target / features.std(axis=0)
    assert result.coefficients["plain"][:-1] == pytest.approx(expected)
    assert set(result.coefficients["lower"]) == {None}
    assert "the rows are too few" in notes_of(result)


def test_only_the_weights_that_the_rows_determine_have_an_interval():
    frame = FRAME.assign(months=12 * FRAME.age, same=7.0, once=np.arange(len(FRAME)) == 5)
    result = netdro.fit(frame, "cost", exclude="ill", ambiguity=ONE_RADIUS)
    errors = dict(zip(result.names, result.coefficients["standard_error"], strict=True))
    assert [name for name, error in errors.items() if error is None] == ["age", "months", "same", "once"]
    fitted = reference(np.column_stack([design(FRAME), frame.once]), FRAME.cost.to_numpy())
    assert [errors[name] for name in [*ENCODED[1:], "intercept"]] == pytest.approx(fitted.bse[1:6], rel=1e-5)
    assert "No interval for age, months, once" in notes_of(result)


def vaccinated(cases):
    """Each site has 20 vaccinated patients, of whom the first `cases` fell ill."""
    rows = np.arange(len(FRAME))
    return FRAME.assign(vaccine=1 * (rows < 60), ill=(FRAME.ill == "yes") & (rows >= 60) | (rows < cases)).iloc[
        :, [0, 1, 6, 5]
    ]


def with_large_error():
    return FRAME.assign(cost=FRAME.cost + 400 * (np.arange(len(FRAME)) == 0)).drop(columns="ill")


@pytest.mark.parametrize("frame", [vaccinated(1), vaccinated(6), with_large_error()], ids=["one", "two each", "error"])
def test_a_minimum_of_rows_keeps_the_meat_at_home_and_the_errors_are_then_the_classical_ones(frame):
    target = frame.columns[-1]
    sections = {"ambiguity": ONE_RADIUS, "data": {"min_rows": 3}, "network": MASKS | {"log": True}}
    result = netdro.fit(at_sites(frame), target, out="run", **sections)
    assert "plain fit's gradients" not in Path("run/messages/agent-0.md").read_text()
    assert "the classical ones" in notes_of(result)
    if target == "cost":
        assert_matches(result.coefficients, sm.OLS(frame.cost.to_numpy(), design(frame)).fit(use_t=False))
    else:
        features = sm.add_constant(frame.iloc[:, :-1].to_numpy(), prepend=False)
        assert_matches(result.coefficients, sm.Logit(1.0 * frame.ill.to_numpy(), features).fit(disp=False))


@pytest.mark.parametrize("network", [{}, MASKS])
def test_without_a_minimum_a_row_that_stands_out_by_its_error_gets_a_warning(network):
    for frame, is_exposed in [(vaccinated(1), True), (with_large_error(), True), (vaccinated(15), False)]:
        result = netdro.fit(at_sites(frame), frame.columns[-1], ambiguity=ONE_RADIUS, network=network)
        assert ("the sums for the intervals can give it away" in notes_of(result)) == is_exposed


def test_a_weight_that_one_row_decides_through_two_columns_has_no_interval():
    flag = 1 * (FRAME.smoker == "yes")
    frame = FRAME[["age", "cost"]].assign(u=flag, v=flag ^ (np.arange(len(FRAME)) == 9))
    result = netdro.fit(frame, "cost", ambiguity=ONE_RADIUS)
    assert [error is None for error in result.coefficients["standard_error"]] == [False, True, True, False]


def test_a_far_outlier_is_not_called_separation():
    frame = FRAME.assign(age=FRAME.age.mask(np.arange(len(FRAME)) == (FRAME.ill == "yes").argmax(), 1e10))
    assert "are separated" not in notes_of(netdro.fit(frame, "ill", exclude="cost", ambiguity=ONE_RADIUS))


def test_other_problems_have_no_intervals():
    limited = netdro.fit(FRAME, "cost", exclude="ill", ambiguity=ONE_RADIUS, problem={"decision": {"lower": 0}})
    assert set(limited.coefficients["plain"]) == {None}
    assert "limits on the weights" in notes_of(limited)
    assert (
        netdro.fit(FRAME, "cost", exclude="ill", ambiguity=ONE_RADIUS, problem={"loss": "huber"}).coefficients is None
    )


def test_the_file_goes_with_its_run_and_never_replaces_the_users_own():
    def fit(**sections):
        return netdro.fit(FRAME, "cost", ambiguity=ONE_RADIUS, out="run", overwrite=True, **sections)

    fit().save("copy")
    assert Path("copy/coefficients.csv").read_bytes() == Path("run/coefficients.csv").read_bytes()
    fit(problem={"intervals": False})
    assert not Path("run/coefficients.csv").exists()
    Path("run/coefficients.csv").write_text("mine")
    fit(problem={"intervals": False})
    with pytest.raises(netdro.InputError, match=r"coefficients\.csv that this run would replace"):
        fit()
    assert Path("run/coefficients.csv").read_text() == "mine"


def test_a_wide_model_at_many_sites_fits_on_one_screen():
    values = np.random.default_rng(0).normal(size=(2400, 61)).round(2)
    frame = pd.DataFrame(values).add_prefix("x").assign(x60=values[:, :9].sum(axis=1) > 3 * values[:, 60])
    lines = repr(netdro.fit(at_sites(frame, 12), "x60")).splitlines()
    assert len(lines) <= 45
    assert max(len(line) for line in lines if line.startswith(("weight", "  "))) <= 120


@pytest.mark.slow
def test_ranks_under_masks_write_the_same_coefficients():
    for site, table in enumerate(at_sites(FRAME)):
        table.to_csv(f"{site}.csv", index=False)
    arguments = ["0.csv", "1.csv", "2.csv", "--target=ill", "--exclude=cost", "--out=run", "--set=network.masked=true"]
    done = command("fit", *arguments, "--set=data.min_rows=5", "--set=network.log=true", ranks=3)
    assert done.returncode == 0, done.stderr
    assert_matches(pd.read_csv("run/coefficients.csv"), reference(design(FRAME), target_of(FRAME, "ill")))
    assert stored("run")["cross_validation"]["held_out"]["calibration"]["auc"] > 0.6
