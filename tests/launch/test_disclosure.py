"""The warnings and refusals where sums would give rows away: few rows, and what masks cannot protect."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from clinics import FILES, LOGGED, MASKED, WARDS, clinic, logs_of, rare, sites, with_wards
from support import netdro_here

from netdro import InputError, Result, solve
from netdro.launch import commands
from netdro.launch.config.loading import load


@pytest.mark.parametrize(
    ("change", "expected"), [(rare("ward", "a", "b"), "ward=b"), (rare("smoker", 1, 0), "smoker=0")]
)
def test_the_note_counts_each_category(change, expected):
    notes = commands.check(str(sites(change=change) and "sites.yaml"), [])
    assert f"neighbour: agent 1 has 2 rows with {expected}. " in notes
    assert "Warning" not in commands.check("sites.yaml", [MASKED])


def test_a_group_that_the_totals_give_away_is_noted_under_masks():
    sites(change=lambda site, frame: frame.assign(ward=np.where(np.arange(len(frame)) < [20, 1, 0, 0][site], "b", "a")))
    assert "stand apart by 'ward'. So few other sites have rows like them" in commands.check("sites.yaml", [MASKED])


AS_NUMBER = ["problem.loss=squared", "ambiguity.order=2", "data.target=peak", "data.exclude=ill"]


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize(
    ("change", "settings", "expected", "fix"),
    [
        (None, [], "site-2.csv: data.min_rows is 3, but it has only 1 row in which 'ill' is '0'", "data.min_rows=1"),
        (None, ["data.positive=1"], "only 1 row in which 'ill' is not positive", "data.min_rows=1"),
        (None, [*AS_NUMBER, "data.min_rows=40"], "site-2.csv: .* only 31 rows", "data.min_rows=31"),
        (rare("ward", "a", "B"), [], "site-1.csv: .* only 2 rows in which 'ward' is 'b'", "data.exclude=ward"),
        (rare("ward", "a", None), ["data.missing=impute"], r"'ward' is \(missing\)", "data.missing=drop"),
        (rare("zone", 7, 8), ["data.categorical=zone"], "only 2 rows in which 'zone' is '8'", "data.min_rows=2"),
    ],
)
@pytest.mark.parametrize("masked", [[], [MASKED]])
def test_an_agent_with_too_few_rows_refuses_before_it_sends_anything(change, settings, expected, fix, masked):
    settings, change = ["data.min_rows=3", LOGGED, *masked, *settings], {"change": change} if change else {}
    with pytest.raises(InputError, match=expected):
        solve(sites(*settings, **change), "run")
    assert not Path("run/messages").exists()
    assert solve(sites(*settings, fix, **change), "run").status == "optimal"


def test_agents_that_are_dealt_their_rows_refuse_too():
    pd.concat([clinic(site).assign(site=site) for site in range(4)]).to_csv("all.csv", index=False)
    with pytest.raises(InputError, match=r"agent 2 would send .*\n  It has 1 row with the label 0"):
        solve(sites("data={file: all.csv, target: ill, site: site, min_rows: 2}"))


def test_a_category_that_only_the_others_show_is_refused_before_its_words_are_sent():
    def change(site, frame):
        wards = ["secret"] + ["1"] * (len(frame) - 1) if site == 1 else np.resize(["a", "b", "c"], len(frame))
        return frame.assign(ward=wards, ill=np.arange(len(frame)) % 2)

    with pytest.raises(InputError, match="1 row in which 'ward' is 'secret'"):
        solve(sites("data.min_rows=2", LOGGED, change=change), "run")
    assert "secret" not in json.dumps(logs_of("run"))


TWO = f"data.files={FILES[:2]}"


@pytest.mark.parametrize(
    ("settings", "expected", "fix"),
    [
        ([TWO], "three agents or more", [f"data.files={FILES[:3]}"]),
        (["network.topology=star"], "only agent 0 links agent 1 to the rest", ["network.topology=ring"]),
        (["network.topology=path"], "only agent 1 links agent 0 to the rest", ["network.extra_edges=[[0, 3]]"]),
        (["algorithm=admm"], "under admm each agent's estimates cross in the clear", ["algorithm=newton"]),
        (["algorithm={name: admm, variant: paper}"], "cross in the clear", ["algorithm=newton"]),
        (["algorithm=exchange"], "exchange is central", ["network.masked="]),
        (
            ["data={file: site-0.csv, target: ill}", "network.agents=4"],
            "rank 0 reads every row",
            ["data.file=", f"data.files={FILES}"],
        ),
        (["ambiguity.validation=sites"], "would undo the masks", ["ambiguity.validation=folds"]),
        (["algorithm=admm"], "estimates cross in the clear", ["algorithm="]),
    ],
)
def test_what_masks_cannot_protect_is_refused_with_advice_that_works(settings, expected, fix):
    sites()
    with pytest.raises(InputError, match=expected):
        commands.check("sites.yaml", [MASKED, *settings])
    assert "ready to run" in commands.check("sites.yaml", [MASKED, *settings, *fix])


@pytest.mark.parametrize("name", ["chance", "robust-lp", "semi-infinite", "own-loss", "own-algorithm"])
def test_other_kinds_and_methods_are_refused(name):
    with pytest.raises(InputError, match=r"network\.masked"):
        commands.check(name, [MASKED])


def test_masks_choose_their_method_and_check_says_what_is_still_seen():
    sites(change=with_wards)
    text = commands.check("sites.yaml", [MASKED, *WARDS, "algorithm.max_rounds=999", "ambiguity.radius=auto"])
    seen = text.partition("still seen")[2]
    assert "newton" in text and "per agent" not in text
    assert all(words in seen for words in ("columns", "levels of ward", "labels 0, 1", "totals", "weight", "modulo 5"))
    assert "still seen" not in commands.check("sites.yaml", list(WARDS))


@pytest.mark.slow
def test_fit_takes_a_ring_and_compare_marks_what_masks_refuse():
    sites()
    done = netdro_here("fit", *FILES, "--target=ill", f"--set={MASKED}", "--set=ambiguity.radii=[0.1]", "--out=fit")
    assert (done.returncode, load("fit/config.yaml").network.topology) == (0, "ring")
    assert netdro_here("plot", "fit", "--reference").returncode == 0
    done = netdro_here("compare", "sites.yaml", "newton", "admm", f"--set={MASKED}", f"--set={LOGGED}", "--out=both")
    assert pd.read_csv("both/compare.csv")["status"].tolist() == ["optimal", "unsuitable"]
    assert Result.load("both/run-0").agents[0].samples is None
