"""The agents' statistics do not depend on who holds which rows, nor on whether they are added up under masks."""

from functools import reduce

import numpy as np
import pytest
from support import REGRESSION

from netdro.common.reduction import run_locally
from netdro.problems.conditioning import dependent_columns
from netdro.problems.statistics import Moments


def test_the_deviation_under_a_large_offset_does_not_depend_on_who_holds_which_rows():
    column = 1e9 + np.random.default_rng(0).normal(size=(12, 1))
    merged = reduce(Moments.merge, map(Moments.of, np.array_split(column, 7)))
    assert merged.deviation == pytest.approx((column - 1e9).std(), rel=1e-14)


@pytest.mark.parametrize("parts", [1, 3, 21])
def test_a_light_outlier_in_the_first_row_costs_the_others_no_digits(parts):
    column, weights = np.append(1e18, REGRESSION[:20, 0])[:, None], np.append(1, np.full(20, 1e60))
    merged = reduce(Moments.merge, map(Moments.of, np.array_split(column, parts), np.array_split(weights, parts)))
    assert merged.deviation == pytest.approx(column[1:].std(), rel=1e-13)


def test_reductions_give_the_same_moments():
    moments = Moments.of(REGRESSION + 1e6)
    reduced = run_locally(moments.as_reductions())
    assert reduced.count == len(REGRESSION)
    assert reduced.mean == pytest.approx(moments.mean, rel=1e-15)
    assert reduced.covariance == pytest.approx(np.cov(REGRESSION.T, bias=True), abs=1e-8)


def test_sigma_points_have_the_mean_and_the_covariance():
    moments = Moments.of(REGRESSION)
    noise = np.arange(REGRESSION.shape[1]) / 2
    points = moments.sigma_points(noise)
    assert points.mean(axis=0) == pytest.approx(moments.mean)
    assert np.cov(points.T, bias=True) == pytest.approx(moments.covariance + np.diag(noise**2))


def test_a_dependent_column_comes_with_its_coefficients():
    first, second, third = REGRESSION.T[:3]
    moments = Moments.of(np.column_stack([first, second, 2 * first - second + 5, third]))
    fits = dependent_columns(moments, np.ones(4, dtype=bool), 1e-10)
    assert list(fits) == [2]
    assert fits[2] == pytest.approx([2, -1, 0, 0, 5])
