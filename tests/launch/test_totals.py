"""Rows of totals show in their numbers, and samples are not taken for them."""

import io

import numpy as np
import pandas as pd
import pytest
from fitting import advice_in, fit, model, noise
from test_tables import complaint, load


def with_row(row, at=60):
    frame = pd.DataFrame({"a": noise(), "b": noise(seed=1).round(), "y": noise(seed=2)})
    rows = frame.values.tolist()
    rows.insert(at, list(row(frame)))
    return pd.DataFrame(rows, columns=list(frame)).round(2).to_csv(index=False)


@pytest.mark.parametrize(
    ("row", "at"),
    [
        (lambda frame: frame.sum(), 0),
        (lambda frame: frame.sum(), 17),
        (lambda frame: frame.mean(), 60),
        (lambda frame: frame[:6].sum(), 6),
        (lambda frame: [np.nan, np.nan, frame.y.sum()], 60),
        (lambda frame: frame.sum() + np.array([0.02, -1, 0.01]), 60),
        (lambda frame: frame.sum() + frame.mean(), 60),
        (lambda frame: frame[-9:].sum(), 51),
        (lambda frame: frame[:2].sum(), 2),
        (lambda frame: frame.mean().round(), 60),
    ],
    ids=[
        "first",
        "sorted in",
        "means",
        "subtotal",
        "one column",
        "of unrounded cells",
        "of more rows",
        "above",
        "of two",
        "rounded",
    ],
)
def test_totals_show_in_their_numbers(row, at):
    assert f"row {at + 2} looks like totals" in complaint(with_row(row, at), missing="impute")


def test_totals_in_a_parquet_file():
    frame = pd.read_csv(io.StringIO(with_row(lambda frame: frame.sum())))
    frame.to_parquet("t.parquet")
    frame[:-1].to_csv("twin.csv", index=False)
    first, _ = advice_in(fit("t.parquet").stderr).values()
    assert model("t.parquet", *first) == pytest.approx(model("twin.csv"))


@pytest.mark.parametrize("draw", ["poisson", "normal", "lognormal"])
def test_samples_are_not_taken_for_totals(draw):
    random = np.random.default_rng(0)
    for rows, columns in random.integers([5, 1], [60, 8], (40, 2)):
        values = getattr(random, draw)(2, size=(rows, columns)).round(1)
        assert load(pd.DataFrame(values).add_prefix("c").to_csv(index=False)).rows == rows


def test_nor_are_samples_at_the_limits_of_a_fine_scale():
    values = np.random.default_rng(0).uniform(-1, 1, (200, 30)).round(5)
    values[:80] = np.sign(values[:80])
    values[3] = values[:3].sum(axis=0).clip(-1, 1)  # In three columns of four, it is their sum.
    assert load(pd.DataFrame(values).add_prefix("c").to_csv(index=False)).rows == 200
