"""Under `data.min_rows`, no fold's sums single out rows."""

import numpy as np
import pandas as pd
import pytest
from clinics import MASKED
from curious import FILES, MINIMUM, ROWS, config, grams, is_a_row, nothing, rebuilt
from support import netdro_here

from netdro import solve
from netdro.launch import pipeline
from netdro.network.world import LocalWorld


def rare_ward(rows):
    def plant(frame, lone, site):
        frame["ward"] = np.where((np.arange(ROWS) < rows) & (site == 1), "b", "a")

    return plant


def ward_in_each_fold(folder):
    """The whole, less each fold's training rows: how many rows of ward b that leaves, and whether their mean is one."""
    whole, *trainings = (gram for gram in grams(folder) if len(gram) == 6)
    ward = np.eye(6)[3]
    folds = [whole - training for training in trainings]
    return {round(ward @ fold @ ward) for fold in folds}, any(is_a_row(rebuilt(fold, ward)) for fold in folds)


@pytest.mark.slow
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


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("seed", range(10))
def test_ordinary_tables_are_dealt_into_folds_that_keep_the_minimum(seed):
    random = np.random.default_rng(seed)

    def plant(frame, lone, site):
        frame["ward"] = random.permutation(np.repeat(list("abcd"), [100, 60, 27, 13]))
        frame["smoker"] = random.permutation(np.arange(ROWS) < random.integers(10, 100)) * 1
        frame["dose"] = random.permutation(np.arange(ROWS) < 35) * random.lognormal(size=ROWS).round(2)
        frame["ill"] = random.permutation(np.arange(ROWS) < random.integers(25, 100)) * 1

    inputs = pipeline.load(config(plant, MINIMUM, "ambiguity.radius=auto", "network.log=", seed=seed), LocalWorld())
    assert inputs.folds.count >= 3
    for agent, name in enumerate(FILES):
        frame = pd.read_csv(name).assign(fold=inputs.folds.of[agent])
        assert sorted(frame["fold"].unique()) == list(range(inputs.folds.count))
        for groups in (frame["ward"], frame["smoker"], frame["ill"], frame["dose"] > 0):
            assert frame.groupby(["fold", groups]).size().min() >= 10


@pytest.mark.repeats(quick=1)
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
