"""Rows that the covariances give away: each is rebuilt from another site's log, and `data.min_rows` keeps it."""

import re

import numpy as np
import pandas as pd
import pytest
from curious import FILES, LONE, MINIMUM, ROWS, config, grams, heard, is_a_row, rebuilt

from netdro import InputError, solve
from netdro.problems.leverage import IsolationTest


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


@pytest.mark.repeats(quick=1)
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
        return [is_a_row(rebuilt(gram, combination)) for gram in grams(folder)]

    result = solve(config(plant, *settings), "open")
    assert any(attempts("open"))
    assert any(re.search(f"stand apart by '({name})'", note) for note in result.notes)

    with pytest.raises(
        InputError, match=rf"b\.csv: .* by '({name})'.*\n.*\n  It has 1 row.*: row {LONE + 2}\."
    ) as refusal:
        solve(config(plant, *settings, MINIMUM), "kept")
    assert attempts("kept") == []
    advised = re.search(r"data.exclude=\[(\w+)\]", str(refusal.value))[1]
    assert solve(config(plant, *settings, MINIMUM, f"data.exclude={advised}"), "kept").status == "optimal"


@pytest.mark.repeats(quick=7)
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
    found = [each.rows.tolist() for each in IsolationTest(values * 1e-3 + 1e4, weights, 2).isolated()]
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
    with pytest.raises(InputError, match=r"data\.exclude=\[extra\]"):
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


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("usual", "odd", "age", "expected", "remedy"),
    [
        (1, 1.411, 50, r"exclude=\[w\]' --set data.weight=null", ["data.exclude=w", "data.weight="]),
        (None, 1e5, 50, r"exclude=\[w\]' --set data.weight=null", ["data.exclude=w", "data.weight="]),
        (None, 1.411, np.nan, "--set data.missing=drop", ["data.missing=drop"]),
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
