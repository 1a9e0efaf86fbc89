"""Rows that the totals give away: each is rebuilt from another site's log, and with `data.min_rows` it cannot be."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from clinics import LOGGED, MASKED, log_of
from scipy.optimize import brentq
from support import netdro_here, stored

from netdro import InputError, solve
from netdro.launch.jobs import sampled
from netdro.launch.schema import load
from netdro.network.world import LocalWorld
from netdro.problems.leverage import Rows
from netdro.solvers.newton.concentration import Concentration
from netdro.solvers.newton.interior import Interior
from netdro.solvers.newton.quadratic import Quadratic

FILES, ROWS, LONE = ["a.csv", "b.csv", "c.csv"], 200, 17
"""The lone row is at site b. The curious agent is that of site a, which is the root and reads every total."""
MINIMUM = "data.min_rows=10"
MEASURES = ["age", "pressure", "peak"]


def table(site, seed=0, steepness=1.0):
    random = np.random.default_rng([seed, site])
    scores = random.normal(size=(ROWS, 3))
    frame = pd.DataFrame((scores * [9, 20, 1] + [55, 130, 1]).round(3), columns=MEASURES)
    return frame.assign(ill=1 * (steepness * scores @ [1, -1, 0.5] + random.logistic(size=ROWS) > 0))


def config(plant, *overrides, seed=0, steepness=1.0, rows=(ROWS, ROWS, ROWS)):
    for site, name in enumerate(FILES):
        frame = table(site, seed, steepness)
        plant(frame, (np.arange(ROWS) == LONE) & (site == 1), site)
        frame[[*frame.columns.drop("ill"), "ill"]][: rows[site]].to_csv(name, index=False)
    values = {
        "problem": {"loss": "logistic"},
        "ambiguity": {"radius": 0.02, "support": "none"},
        "data": {"files": FILES, "target": "ill", "standardize": True},
        "network": {"topology": "ring"},
    }
    return load(values, [MASKED, LOGGED, *overrides])


def nothing(frame, lone, site):
    pass


def heard(folder, about):
    """The totals of one kind that the curious agent read, once each."""
    lines = log_of(folder, 0) if Path(folder, "messages").exists() else []
    return [line["message"] for line in lines if line["about"] == f"the total of {about}" and line["to"] == 1]


def grams(folder, strata=1):
    """Every Z'Z in the set-up's totals, where Z is the table with a column of ones. It uses the log alone."""
    steps = ("the count and the columns' sums", "the columns' sums, measured from their means")
    for totals in zip(*(heard(folder, about) for about in (*steps, "the columns' sums of products")), strict=False):
        if isinstance(totals[0], list):
            continue
        for first, second, third in zip(*(np.split(np.array(own["sums"][0]), strata) for own in totals), strict=True):
            count, size = first[0], len(second)
            centred = np.zeros((size + 1, size + 1))
            centred[np.tril_indices(size)], centred[-1] = third[size:], [*third[:size], count]
            shift = np.eye(size + 1)
            shift[-1, :-1] = (first[1:] + second) / count
            yield shift.T @ (centred + np.tril(centred, -1).T) @ shift


def rebuilt(gram, combination):
    """The weighted mean of the rows in which the combination is not zero."""
    sums = gram @ combination
    return sums[:3] / sums[-1] if abs(sums[-1]) > 1e-6 else np.full(3, np.inf)


def is_a_row(measures):
    rows = pd.read_csv("b.csv")[MEASURES].to_numpy()
    return bool((np.abs(rows - measures).max(axis=1) < 1e-5).any())


def column(usual, odd):
    def plant(frame, lone, site):
        frame["extra"] = np.where(lone, odd, usual)

    return plant


def twins(frame, lone, site):
    frame["ward"] = np.resize(["a", "a", "b"], ROWS)
    frame["team"] = np.where(lone, "x", np.resize(["x", "x", "y"], ROWS))


def one_of_a_label(frame, lone, site):
    """Sixty rows of ward b, at one site, of which one is healthy."""
    in_ward = (np.arange(ROWS) < 60) & (site == 1)
    frame["ward"] = np.where(in_ward, "b", "a")
    frame["ill"] = np.where(in_ward, ~lone, frame["ill"])


@pytest.mark.parametrize(
    ("plant", "settings", "combination", "name"),
    [
        (column(0, 1), [], [0, 0, 0, 1, 0, 0], "extra"),
        (column(1, 2), [], [0, 0, 0, 1, 0, -1], "extra"),
        (column(0, 37.5), [], [0, 0, 0, 1, 0, 0], "extra"),
        (twins, [], [0, 0, 0, 1, -1, 0, 0], "ward|team"),
        (one_of_a_label, ["ambiguity.support=label_hull", "ambiguity.radius=0"], [0, 0, 0, 1, 0, 0], "ward"),
    ],
)
def test_a_lone_row_is_warned_of_and_with_a_minimum_is_not_sent(plant, settings, combination, name):
    def attempts(folder):
        return [is_a_row(rebuilt(gram, combination)) for gram in grams(folder, 1 + bool(settings))]

    result = solve(config(plant, *settings), "open")
    assert any(attempts("open"))
    assert any(re.search(f"stand apart by '({name})'", note) for note in result.notes)

    with pytest.raises(InputError, match=rf"b\.csv: .* by '({name})'.*\n  It has 1 row.*: row {LONE + 2}\.") as refusal:
        solve(config(plant, *settings, MINIMUM), "kept")
    assert attempts("kept") == []
    advised = re.search(r"Add '(\w+)' to data.exclude", str(refusal.value))[1]
    assert solve(config(plant, *settings, MINIMUM, f"data.exclude={advised}"), "kept").status == "optimal"


@pytest.mark.parametrize("seed", range(40))
def test_rows_planted_by_a_random_combination_of_columns_are_refused(seed):
    random = np.random.default_rng(seed)
    planted = [LONE] if seed % 2 else random.choice(ROWS, random.integers(2, 10), replace=False)
    weights = random.normal(size=5) * (random.random(5) < 0.8) * 10.0 ** random.integers(-2, 3, 5)

    def plant(frame, lone, site):
        frame["flag"] = 1 * (random.random(ROWS) < 0.4)
        frame["extra"] = frame.to_numpy() @ weights + random.normal() * (1 + np.abs(weights).sum())
        frame.loc[planted, "extra"] += (site == 1) * random.choice([-1, 1], len(planted)) * random.uniform(1, 3)

    with pytest.raises(InputError, match=r"b\.csv: data.min_rows is 10, but agent 1 would send") as refusal:
        solve(config(plant, MINIMUM, seed=seed), "run")
    assert f"It has {len(planted)} row" in str(refusal.value)
    assert not list(grams("run"))


@pytest.mark.parametrize("seed", range(20))
def test_one_row_is_isolated_exactly_where_its_leverage_is_near_one(seed):
    random = np.random.default_rng(seed)
    values, weights = random.normal(size=(30, 4)), random.uniform(1, 3, 30)
    values[5] *= 10 ** random.uniform(1, 2)
    rows = np.column_stack([values, np.ones(30)]) * np.sqrt(weights)[:, None]
    leverage = (rows @ np.linalg.pinv(rows)).diagonal()
    found = [each.rows.tolist() for each in Rows(values * 1e-3 + 1e4, weights, 2).isolated()]
    assert found == [[row] for row in np.flatnonzero(leverage >= 0.99)]


def test_a_row_that_only_the_last_digits_set_apart():
    """The set-up sums what is left of columns that nearly cancel, so it would show there."""

    def plant(frame, lone, site):
        frame["start"] = 1_700_000_000_000 + np.random.default_rng(site).integers(10**10, size=ROWS)
        frame["end"] = frame["start"] + 1000 + lone

    with pytest.raises(InputError, match=r"It has 1 row set apart by '(start|end)', '(start|end)'"):
        solve(config(plant, MINIMUM), "run")


def test_a_cell_among_gaps_is_not_sent_as_their_mean():
    def means(folder):
        return [total["sums"][0][0] for total in heard(folder, "the means that fill gaps")]

    solve(config(column(np.nan, 37.5), "data.missing=impute"), "open")
    assert 37.5 in means("open")
    with pytest.raises(InputError, match=r"Add 'extra' to data\.exclude"):
        solve(config(column(np.nan, 37.5), "data.missing=impute", MINIMUM), "kept")
    assert means("kept") == []


def ages_beside(folder):
    """All pressures but one are whole, as are the ages. So their sum of products is whole but for that row's age."""
    gram, ages = next(grams(folder)), np.arange(20, 100)
    rests = gram[0, 1] - gram[1, -1] % 1 * ages
    return ages[np.abs(rests - rests.round()) < 1e-5].tolist()


def odd_pressure(odd):
    def plant(frame, lone, site):
        frame["age"], frame["pressure"] = np.where(lone, 47, frame["age"].round()), frame["pressure"].round()
        frame.loc[lone, "pressure"] = odd

    return plant


def test_the_digits_of_a_mean_that_fills_a_gap():
    result = solve(config(odd_pressure(np.nan), "data.missing=impute"), "open")
    assert ages_beside("open") == [47]
    assert any("stand apart by 'pressure'" in note for note in result.notes)
    result = solve(config(odd_pressure(np.nan), "data.missing=impute", MINIMUM), "kept")
    assert (result.status, len(ages_beside("kept"))) == ("optimal", 80)
    others = pd.concat(map(pd.read_csv, FILES))["pressure"]
    assert result.training["mean"][1] == pytest.approx(others.fillna(round(others.mean())).mean(), rel=1e-12)


def test_the_digits_of_a_cell_that_was_computed():
    solve(config(odd_pressure(130.2718281828)), "open")
    assert ages_beside("open") == [47]
    with pytest.raises(InputError, match="It has 1 row set apart by 'pressure'"):
        solve(config(odd_pressure(130.2718281828), MINIMUM), "kept")


@pytest.mark.parametrize(
    ("usual", "odd", "age", "expected", "remedy"),
    [
        (1, 1.411, 50, "Add 'w' to data.exclude and unset data.weight", ["data.exclude=w", "data.weight="]),
        (None, 1e5, 50, "Add 'w' to data.exclude and unset data.weight", ["data.exclude=w", "data.weight="]),
        (None, 1.411, np.nan, "data.missing=drop removes", ["data.missing=drop"]),
    ],
)
def test_no_sum_shows_one_row_s_weight(usual, odd, age, expected, remedy):
    def plant(frame, lone, site):
        frame["w"] = np.where(lone, odd, usual or np.random.default_rng(site).uniform(1, 2, ROWS))
        frame.loc[lone, "age"] = age

    settings = [MINIMUM, "data.weight=w", "data.missing=impute"]
    with pytest.raises(InputError, match=expected):
        solve(config(plant, *settings), "run")
    assert heard("run", "the means that fill gaps") == list(grams("run")) == []
    assert solve(config(plant, *settings, *remedy), "run").status == "optimal"


def rare_ward(rows, everywhere=False):
    def plant(frame, lone, site):
        frame["ward"] = np.where((np.arange(ROWS) < rows) & (everywhere or site == 1), "b", "a")

    return plant


def ward_in_each_fold(folder):
    """The whole, less each fold's training rows: how many rows of ward b that leaves, and whether their mean is one."""
    whole, *trainings = (gram for gram in grams(folder) if len(gram) == 6)
    ward = np.eye(6)[3]
    folds = [whole - training for training in trainings]
    return {round(ward @ fold @ ward) for fold in folds}, any(is_a_row(rebuilt(fold, ward)) for fold in folds)


def test_no_fold_gets_one_row_of_a_small_category():
    settings, leaks = ["ambiguity.validation=folds"], 0
    for seed in range(4):
        warnings = solve(config(rare_ward(15), *settings, f"seed={seed}"), f"open-{seed}").notes
        leaks += (leaked := ward_in_each_fold(f"open-{seed}")[1])
        assert not leaked or any("or in one of its folds" in note for note in warnings)
        result = solve(config(rare_ward(15), *settings, f"seed={seed}", MINIMUM), f"kept-{seed}")
        assert (result.status, ward_in_each_fold(f"kept-{seed}")) == ("optimal", ({0, 15}, False))
        assert result.cross_validation["held_out"]["rows"] == 3 * ROWS
    assert leaks


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_tables_are_dealt_into_folds_that_keep_the_minimum(seed):
    random = np.random.default_rng(seed)

    def plant(frame, lone, site):
        frame["ward"] = random.permutation(np.repeat(list("abcd"), [100, 60, 27, 13]))
        frame["smoker"] = random.permutation(np.arange(ROWS) < random.integers(10, 100)) * 1
        frame["dose"] = random.permutation(np.arange(ROWS) < 35) * random.lognormal(size=ROWS).round(2)
        frame["ill"] = random.permutation(np.arange(ROWS) < random.integers(25, 100)) * 1

    holding = sampled.load(config(plant, MINIMUM, "ambiguity.radius=auto", "network.log=", seed=seed), LocalWorld())
    assert holding.folds.count >= 3
    for agent, name in enumerate(FILES):
        frame = pd.read_csv(name).assign(fold=holding.folds.of[agent])
        assert sorted(frame["fold"].unique()) == list(range(holding.folds.count))
        for groups in (frame["ward"], frame["smoker"], frame["ill"], frame["dose"] > 0):
            assert frame.groupby(["fold", groups]).size().min() >= 10


@pytest.mark.parametrize(
    ("minimum", "healthy", "expected"),
    [(90, 100, "cannot be dealt into even two folds"), (10, 15, "the label 0 is too rare at every site")],
)
def test_where_folds_cannot_be_dealt_it_says_so(minimum, healthy, expected):
    def plant(frame, lone, site):
        frame["ill"] = 1 * (np.arange(ROWS) >= healthy)

    config(plant)
    fit = ["fit", *FILES, "--target=ill", f"--set={MASKED}", f"--set=data.min_rows={minimum}", "--out=run"]
    assert expected in netdro_here(*fit).stderr
    assert netdro_here(*fit, "--set=ambiguity.radius=0.02", "--set=ambiguity.validation=null").returncode == 0


def test_all_sites_use_fewer_folds_where_one_must():
    settings = ["problem.loss=squared", "data.target=peak", "data.exclude=ill", "ambiguity.order=2"]
    given = config(nothing, *settings, "data.min_rows=12", "ambiguity.validation=folds", rows=(ROWS, ROWS, 45))
    result = solve(given, "run")
    assert any("uses 3 folds and not 5" in note for note in result.notes)


def tied_rows(folder, basis):
    """From the last Hessian of the squared loss on the hull, whose largest part is  g g'  for the row that is tied.

    g = 2 r' (corner, 1) - 2 r (row, 1), and then the distance between the two, with r' and r their residuals.
    """
    hessian, result = np.zeros((4, 4)), stored(folder)
    hessian[np.tril_indices(4)] = heard(folder, "the Hessian, the gradient and the cost")[-1]["sums"][0][:10]
    g = np.linalg.solve(basis.T, np.linalg.eigh(hessian, "L")[1][:, -1])
    x, training = np.array(result["x"]), result["training"]
    ends, slopes = np.array([training["lower"], training["upper"]]), np.append(-x[:-1], 1)

    def row(near, corner, far):
        features = (far * corner[:2] - (far - near) * g[:2] / g[2]) / near
        return np.append(features, near + features @ x[:-1] + x[-1])

    def mismatch(near, corner, far):
        distance = np.linalg.norm((corner - row(near, corner, far)) / training["deviation"])
        return distance - abs(2 * (far - near) * g[3] / g[2])

    for side in (1, -1):
        corner = ends[1 * (side * slopes > 0), np.arange(3)]
        far = slopes @ corner - x[-1]
        grid = far * np.linspace(0.01, 0.99, 99)
        signs = np.sign([mismatch(near, corner, far) for near in grid])
        for k in np.flatnonzero(np.diff(signs)):
            yield row(brentq(mismatch, grid[k], grid[k + 1], (corner, far)), corner, far)


def test_a_row_tied_between_staying_and_moving(monkeypatch):
    bases, made = [], Interior.__init__  # The natural coordinates follow from the totals, so every agent has them.
    monkeypatch.setattr(
        Interior, "__init__", lambda self, *given: made(self, *given) or bases.append(self.kinds.frame.basis)
    )
    settings = ["problem.loss=squared", "data.target=peak", "data.exclude=ill", "ambiguity.support=hull"]

    def plant(frame, lone, site):
        frame["peak"] += ((frame["age"] - 55) / 9 - (frame["pressure"] - 130) / 20).round(3)

    result = solve(config(plant, *settings), "open")
    rows = pd.concat(map(pd.read_csv, FILES))[MEASURES].to_numpy()
    assert min(np.abs(rows - row).max(axis=1).min() for row in tied_rows("open", bases[-1])) < 1e-3
    assert any(
        "between staying and moving, and can give those rows away, even under masks" in note for note in result.notes
    )

    with pytest.raises(InputError, match=r"data\.min_rows cannot be kept"):
        solve(config(plant, *settings, MINIMUM), "kept")
    assert not Path("kept/messages").exists()


@pytest.mark.parametrize(
    "settings",
    [
        ["ambiguity.support=hull"],
        ["ambiguity.support={lower: -999, upper: 999}", "ambiguity.order=2"],
        ["problem.loss=hinge", "ambiguity.radius=0"],
        ["ambiguity.label_cost=1"],
        ["ambiguity.order=inf", "problem.risk={cvar: 0.3}"],
        ["ambiguity.clusters=20", "ambiguity.inflate=true"],
        ["problem.loss={name: huber, delta: 0.5}", "data.target=peak"],
        ["problem.loss=absolute", "data.target=peak", "network.masked=", "algorithm=admm"],
    ],
)
def test_kinks_are_warned_of_or_refused_with_settings_that_are_safe(settings):
    notes = solve(config(nothing, *settings, "algorithm.max_rounds=1"), "open").notes
    with pytest.raises(InputError, match=r"data\.min_rows cannot be kept") as refusal:
        solve(config(nothing, *settings, MINIMUM), "kept")
    advice = str(refusal.value).partition("These settings avoid that: ")[2]
    assert any(note.endswith(advice) for note in notes)
    result = solve(config(nothing, *settings, MINIMUM, *advice.split()[1::2]), "kept")
    assert (result.status, [note for note in result.notes if "Warning" in note]) == ("optimal", [])


@pytest.mark.parametrize("radius", [0, 0.02, 1])
def test_no_row_has_a_part_of_its_own_in_a_logistic_fit(radius):
    """If the first row, say, made the move that bounds the price, the totals would change with the rows' order."""

    def backwards(frame, lone, site):
        frame[:] = frame[::-1].to_numpy()

    totals = []
    for plant in (nothing, backwards):
        solve(config(plant, f"ambiguity.radius={radius}", MINIMUM), plant.__name__)
        totals.append(
            [total["sums"][0] for total in heard(plant.__name__, "the Hessian, the gradient and the cost")[:3]]
        )
    assert np.array(totals[0]) == pytest.approx(np.array(totals[1]), rel=1e-7, abs=1e-9)


def test_the_steps_after_a_closed_form_has_failed_are_warned_of_or_not_taken(monkeypatch):
    monkeypatch.setattr(Quadratic, "settle", lambda self, bounds: iter(()))
    settings = ["problem.loss=squared", "data.target=peak", "data.exclude=ill", "ambiguity.order=2"]
    assert any("residual is zero" in note for note in solve(config(nothing, *settings), "open").notes)
    assert solve(config(nothing, *settings, MINIMUM), "kept").status == "failed"
    assert heard("kept", "the Hessian, the gradient and the cost") == []


def test_a_fit_stops_before_a_parting_plane_leaves_few_rows_in_its_hessians():
    def highest_leverage(result):
        decisions = np.column_stack([result.traces[0][f"x{k}"] for k in range(4)])
        for name in FILES:
            rows = np.column_stack([pd.read_csv(name)[MEASURES], np.ones(ROWS)])
            for scores in decisions @ rows.T:
                weighted = rows / np.cosh(np.clip(scores, -600, 600) / 2)[:, None]
                yield np.square(np.linalg.qr(weighted)[0]).sum(axis=1).max()

    result = solve(config(nothing, "ambiguity.radius=0", steepness=1e6), "open")
    assert max(highest_leverage(result)) > 0.9999
    assert any("a plane all but parts the labels" in note for note in result.notes)
    for masks in ([], ["network.masked="]):
        result = solve(config(nothing, "ambiguity.radius=0", MINIMUM, *masks, steepness=1e6), "kept", overwrite=True)
        assert max(highest_leverage(result)) <= 0.99
        assert (result.status, result.fallback, "Try a larger ambiguity.radius" in result.notes[-1]) == (
            "failed",
            None,
            True,
        )
    chosen = solve(config(nothing, "ambiguity.radius=auto", MINIMUM, steepness=1e6), "chosen")
    assert (chosen.status, chosen.cross_validation["radius"] > 0) == ("optimal", True)


def words_sent(folder):
    """Under masks a word is spelt out in totals, of which each says which letters follow the beginnings so far."""
    letters = [
        np.argwhere(peak)[:, 1]
        for total in heard(folder, "the names of labels and categories, a letter at a time")
        for peak in total["peaks"]
    ]
    return {chr(code) for codes in letters for code in codes.tolist() if code < 256}


@pytest.mark.parametrize("settings", [[], [MASKED], [MASKED, "data.min_rows=5"]])
def test_names_of_which_a_few_repeat_stay_at_home(settings):
    def plant(frame, lone, site):
        frame["name"] = [f"Z{'QWX'[site]}{k % 26} Q" for k in range(ROWS)]

    config(plant, rows=(30, 30, 30))
    done = netdro_here(
        "fit",
        *FILES,
        "--target=ill",
        "--out=run",
        *(f"--set={own}" for own in [LOGGED, "ambiguity.radii=[0.1]", *settings]),
    )
    assert (done.returncode, bool(re.search(r"left out +name", done.stdout))) == (0, True), done.stderr
    assert words_sent("run") <= {"0", "1"}
    assert "zw1" not in json.dumps([log_of("run", agent) for agent in range(3)]).lower()


@pytest.mark.parametrize("settings", [["network.masked="], [MINIMUM]])
def test_a_label_that_the_model_does_not_use_stays_at_home(settings):
    def plant(frame, lone, site):
        frame["ill"] = np.where(lone, "ZQX", np.where(frame["ill"], "yes", "no"))

    result = solve(config(plant, "data.positive=yes", *settings), "run")
    assert (result.classes, words_sent("run") <= set("yes")) == (["not yes", "yes"], True)
    assert "zqx" not in json.dumps([log_of("run", agent) for agent in range(3)]).lower()


@pytest.mark.parametrize(
    ("sites", "rows", "levels"), [(40, 1, 3), (100, 5, 8), (40, 10, 8), (10, 300, 40), (3, 30, 12)]
)
def test_a_category_is_known_from_counts_however_thinly_it_is_spread(sites, rows, levels):
    random = np.random.default_rng(0)
    wards = [f"ward {chr(65 + k // 26)}{chr(65 + k % 26)}" for k in range(levels)]
    tables = [pd.DataFrame({"ward": random.choice(wards, rows), "y": random.normal(size=rows)}) for _ in range(sites)]
    given = {"problem": {"loss": "squared"}, "ambiguity": {"radius": 0}, "data": {"tables": tables, "target": "y"}}
    assert sorted(solve(given).encoding["categories"]["ward"]) == wards


@pytest.mark.parametrize("seed", range(8))
def test_an_allowed_step_passes_no_hessian_that_rests_on_one_row(seed):
    random = np.random.default_rng(seed)
    features = random.standard_t(5, (80, 4))
    rows = np.column_stack([features[:, :-1], np.ones(80)])
    guard = Concentration([SimpleNamespace(features=features, ones=np.ones(80), masses=np.ones(80))])
    scores, verdicts = np.zeros(80), set()
    for length in 10.0 ** random.uniform(-1.5, 2, 60):
        changes = length * rows @ random.normal(size=4)
        verdicts.add(allowed := guard.allows(scores, changes))
        for share in np.linspace(0, 1, 9) if allowed else ():
            weighted = rows / np.cosh((scores + share * changes) / 2)[:, None]
            assert np.square(np.linalg.qr(weighted)[0]).sum(axis=1).max() <= 0.99
        scores = scores + allowed * changes
    assert verdicts == {True, False}


@pytest.mark.parametrize(("odd", "settings"), [("zqx", ["data.positive=[yes, zqx, flu]"]), ("YEs", [])])
def test_a_positive_label_or_a_spelling_that_one_row_has_stays_at_home(odd, settings):
    def plant(frame, lone, site):
        frame["ill"] = np.where(lone, odd, np.where(frame["ill"], "yes", "no"))

    result = solve(config(plant, MINIMUM, *settings), "run")
    assert words_sent("run") <= set("yesno")
    assert result.classes == ["no", "flu|yes|zqx" if settings else "yes"]


def test_under_masks_no_word_is_sent_to_judge_a_column_that_counts_cannot():
    tables = [pd.DataFrame({"name": [f"Q{letter}"], "y": [k]}) for k, letter in enumerate("abcdefgh")]
    given = {"problem": {"loss": "squared"}, "ambiguity": {"radius": 0}, "data": {"tables": tables, "target": "y"}}
    for network in ({"topology": "ring"}, {"topology": "ring", "masked": True, "log": True}):
        with pytest.raises(InputError, match="it holds free text"):
            solve(given | {"network": network}, "run")
    assert (bool(log_of("run", 0)), words_sent("run")) == (True, set())
