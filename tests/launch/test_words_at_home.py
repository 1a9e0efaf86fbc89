"""No word crosses a link unless the model uses it."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from clinics import LOGGED, MASKED, log_of
from curious import FILES, MINIMUM, ROWS, config, heard
from support import netdro_here

from netdro import InputError, solve


def words_sent(folder):
    """Under masks a word is spelt out in totals, of which each says which letters follow the beginnings so far."""
    letters = [
        np.argwhere(peak)[:, 1]
        for total in heard(folder, "the names of labels and categories, a letter at a time")
        for peak in total["peaks"]
    ]
    return {chr(code) for codes in letters for code in codes.tolist() if code < 256}


@pytest.mark.repeats(quick=1)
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
        *(f"--set={setting}" for setting in [LOGGED, "ambiguity.radii=[0.1]", *settings]),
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


def test_a_rare_level_stays_at_home_also_if_its_column_holds_the_weights():
    def plant(frame, lone, site):
        frame["w"] = np.where(lone, 7, np.resize([2, 3], ROWS))

    settings = ["data.weight=w", "data.features=[age, w]", "data.categorical=w"]
    with pytest.raises(InputError, match="only 1 row in which 'w' is '7'"):
        solve(config(plant, MINIMUM, *settings), "run")
    assert "7" not in words_sent("run")
