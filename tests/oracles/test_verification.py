"""The fast verifiers against drawing every entry, and against closed forms."""

import numpy as np
import pytest
from scipy import stats

from netdro.oracles.verification import make_verifier, sample_count
from netdro.problems.robust_lp import GaussianNoise, IntervalNoise, UncertainRows

ROWS = np.array([[1.0, 0.5], [-0.3, 1.0], [0.2, -2.0], [1.0, 1.0]])
X = np.array([0.8, -0.5])
BOUNDS = ROWS @ X + [0.2, 0.25, 5.0, 0.3]


def every_entry(noise):
    def sampler(random, count, rows, bounds):
        def draw(width, shape):
            if isinstance(noise, GaussianNoise):
                return random.normal(0, width, (count, *shape))
            return random.uniform(-width, width, (count, *shape))

        return rows + draw(noise.on_rows, rows.shape), bounds + draw(noise.on_bounds, bounds.shape)

    return sampler


def verifier_for(noise, seed):
    return make_verifier(UncertainRows(ROWS, BOUNDS, noise), np.random.default_rng(seed))


def test_the_sample_bound():
    # (2.3 + 1.1 ln 30 + ln 1e10) / -ln 0.999 = 29052.6
    assert sample_count(30, 0.001, 1e-10) == 29053


@pytest.mark.parametrize("noise", [IntervalNoise(0.2), IntervalNoise(0.15, 0.1), GaussianNoise(0.1, 0.05)])
def test_the_first_violating_draw_has_the_distribution_of_a_full_draw(noise):
    def outcomes(verifier):
        draws = [verifier.first_violation(X, 12) for _ in range(2500)]
        return np.array([[*rows.ravel(), *bounds, *(rows @ X - bounds)] for rows, bounds in filter(None, draws)])

    fast, full = outcomes(verifier_for(noise, 1)), outcomes(verifier_for(every_entry(noise), 2))
    assert 500 < len(full) < 2300
    assert stats.fisher_exact([[len(fast), 2500 - len(fast)], [len(full), 2500 - len(full)]]).pvalue > 1e-3
    assert (fast[:, -4:].max(axis=1) > 0).all()
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(fast.T, full.T, strict=True)) > 1e-3


@pytest.mark.parametrize(
    ("noise", "chance"),
    [
        (IntervalNoise(0, 0.25), 0.1),  # Only the first row is within reach: (0.25 - 0.2) / 0.5.
        (GaussianNoise(0, 0.2), 1 - np.prod(stats.norm.cdf([1, 1.25, 25, 1.5]))),
    ],
)
def test_the_share_of_violations_matches_the_closed_form(noise, chance):
    for uncertainty in (noise, every_entry(noise)):
        violations = verifier_for(uncertainty, 3).violations(X, 50_000)
        assert stats.binomtest(len(violations), 50_000, chance).pvalue > 1e-3
