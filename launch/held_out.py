"""Scores from the rows' held-out losses, for which only sums leave an agent. Every rank must make each call."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..common.arrays import Array, Mask, finite_or_none
from ..common.reduction import any_of
from ..network.allreduce import AllReduce
from ..oracles.tails import NetworkSum, sum_of_one, upper_tail_weights
from .fold_fits import Losses
from .report.calibration import Cases, calibration_line, location_and_spread

ABOUT = "the losses of held-out rows"
_DEGREE = 20
_NORMS = np.arange(_DEGREE + 1) + 1 / 2
_GRID_POINTS = 1000
_BATCH = 2**14
_MIN_ROWS_PER_POINT = 5
_MIN_SPREAD = 0.01
"""Logits that vary less are those of a constant model, as the folds are fitted only roughly."""
_MAX_LOGIT = 40.0


def risk_of(losses: Losses, weights: Sequence[Array], tail: float | None, network_sum: NetworkSum) -> float:
    """The mean, or with a `tail` the CVaR."""
    return float(network_sum([terms.sum() for terms in _risk_terms(losses, weights, tail, network_sum)]))


def _risk_terms(losses: Losses, weights: Sequence[Array], tail: float | None, network_sum: NetworkSum) -> list[Array]:
    """Each sample's part of the risk."""
    if network_sum([np.sum(~np.isfinite(local)) for local in losses]):
        return [np.full(len(local), np.inf) for local in losses]
    mass = float(network_sum([local.sum() for local in weights])) * (tail or 1.0)
    if tail:
        weights = upper_tail_weights(losses, weights, mass, network_sum)
    return [local * weight / mass for local, weight in zip(losses, weights, strict=True)]


def compare_models(
    models: dict[str, Losses], weights: list[Array], tail: float | None, allreduce: AllReduce, sites: list[str]
) -> dict[str, Any]:
    """The `robust`, `plain` and `constant` models' scores, in all and, unless masks hide them, at each site.

    The standard error is that of gain = plain - robust, as a sum of independent terms:

        sqrt(sum_i (plain_i - robust_i - gain * weight_i / mass)^2)
    """
    network_sum = allreduce.network_sum(ABOUT)

    def at_site(k: int) -> dict[str, Any]:
        scores: dict[str, Any] = {"rows": len(weights[k])}
        for name, losses in models.items():
            risk = risk_of([losses[k]], [weights[k]], tail, sum_of_one) if len(losses[k]) else np.inf
            scores[name] = finite_or_none(risk)
        return scores

    scores = {name: risk_of(losses, weights, tail, network_sum) for name, losses in models.items()}
    by_site = [] if allreduce.masked else allreduce.allgather(ABOUT, [at_site(k) for k in range(len(weights))])
    gain = scores["plain"] - scores["robust"]
    standard_error = np.inf
    if np.isfinite(gain):
        plain = _risk_terms(models["plain"], weights, tail, network_sum)
        robust = _risk_terms(models["robust"], weights, tail, network_sum)
        mass = float(network_sum([local.sum() for local in weights]))
        squares = [np.square(p - r - gain * w / mass).sum() for p, r, w in zip(plain, robust, weights, strict=True)]
        standard_error = float(network_sum(squares)) ** 0.5
    return {
        "rows": int(network_sum([len(local) for local in weights])),
        **{name: finite_or_none(score) for name, score in scores.items()},
        "standard_error": finite_or_none(standard_error),
        "sites": [{"name": name, **site} for name, site in zip(sites, by_site, strict=False)],
    }


def judge_classifier(
    losses: Losses,
    outcomes: list[Mask],
    weights: list[Array],
    shifts: list[Array],
    allreduce: AllReduce,
    min_rows: int = 0,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """From the log losses of two labels: the measures of all rows, and unless masks hide them, those of each site.

    The `shifts` are added to the logits, so that those of different folds can be ranked together.
    """
    network_sum = allreduce.network_sum("sums of the held-out probabilities and labels")
    given = list(map(Cases, map(_logits, losses, outcomes), outcomes, weights))
    parts = [cases._replace(logits=cases.logits + shift) for cases, shift in zip(given, shifts, strict=True)]

    def sums(cases: Cases) -> Array:
        p, y = cases.probabilities, cases.outcomes
        return np.array([np.ones(len(p)), p, y, (p - y) ** 2]) @ cases.masses

    mass, *totals = network_sum(list(map(sums, given))).tolist()
    predicted, observed, brier = (total / mass for total in totals)
    measures: dict[str, Any] = {"brier": brier, "predicted": predicted, "observed": observed}
    measures |= dict.fromkeys(["auc", "slope", "intercept", "curve"])
    centre, spread = location_and_spread(parts, network_sum)
    if 0 < observed < 1 and min(spread, location_and_spread(given, network_sum)[1]) > _MIN_SPREAD:
        if not (min_rows and _moments_show_scores(outcomes, min_rows, allreduce)):
            rows = float(network_sum(list(map(len, losses))))
            measures |= _auc_and_curve(_moments_of_ranks(parts, centre, spread, allreduce), rows)
        measures["slope"], measures["intercept"] = calibration_line(parts, network_sum) or (None, None)
    if allreduce.masked:
        return measures, []
    about = "a site's mean held-out probability and share of the label"
    return measures, allreduce.allgather(about, list(map(_at_site, given)))


def _logits(losses: Array, outcomes: Mask) -> Array:
    """loss = log(1 + exp(-margin)),  and the margin is the logit of the true label."""
    margins = -np.log(np.expm1(np.clip(losses, np.exp(-_MAX_LOGIT), _MAX_LOGIT)))
    return np.where(outcomes, margins, -margins)


def _moments_show_scores(outcomes: list[Mask], min_rows: int, allreduce: AllReduce) -> bool:
    """Whether some agent with a minimum has so few rows of a label that their moments would determine each score."""
    counts = [np.bincount(own, minlength=2) for own in outcomes]
    flags = [any_of(min_rows > 1 and ((own > 0) & (own <= _DEGREE)).any()) for own in counts]
    return bool(allreduce.max("whether a site has too few rows of a label for moments", flags))


def _moments_of_ranks(parts: list[Cases], centre: float, spread: float, allreduce: AllReduce) -> Array:
    """The sums of P_k(t) over each label's cases, and of probability * P_k(t), where P_k are Legendre's polynomials.

    t rises with the logit, and is spread about evenly over [-1, 1]: first by a tanh, and then by the distribution
    function that the moments of that give. Unlike a bin of a histogram, each sum rests on all the cases of a label.
    """
    about = "moments of each label's held-out scores"
    positions = [np.tanh((cases.logits - centre) / spread / 2) for cases in parts]
    pooled = allreduce.sum(about, [_moments(t, cases.masses) for t, cases in zip(positions, parts, strict=True)])
    grid = np.linspace(-1, 1, _GRID_POINTS)
    rises = np.maximum(np.diff(legendre.legval(grid, _distribution_function(pooled))), 0.1 / _GRID_POINTS)
    ranks = 2 * np.cumsum([0, *rises]) / rises.sum() - 1
    weights = (np.array([~cases.outcomes, cases.outcomes, cases.probabilities]) * cases.masses for cases in parts)
    local = [_moments(np.interp(t, grid, ranks), own) for t, own in zip(positions, weights, strict=True)]
    return allreduce.sum(about, local)


def _moments(t: Array, weights: Array) -> Array:
    batches = (slice(first, first + _BATCH) for first in range(0, len(t) or 1, _BATCH))
    return np.sum([weights[..., rows] @ legendre.legvander(t[rows], _DEGREE) for rows in batches], axis=0)


def _distribution_function(moments: Array) -> Array:
    """As a Legendre series. It is the integral of the density  f = sum_k (k + 1/2) mean(P_k) P_k."""
    return legendre.legint(_NORMS * moments / moments[0], lbnd=-1)


def _auc_and_curve(moments: Array, rows: float) -> dict[str, Any]:
    """The AUC is the mean over the positive cases of the negative ones' distribution function.

    The curve takes means under bell-shaped weights, the Bernstein polynomials of t. Those of too few rows are left out.
    """
    negative, positive, _ = moments
    area = _distribution_function(negative)[:-1] @ positive / positive[0]

    nodes, quadrature = legendre.leggauss(_DEGREE + 1)
    k = np.arange(_DEGREE + 1)[:, None]
    bells = np.vectorize(math.comb)(_DEGREE, k) * ((1 + nodes) / 2) ** k * ((1 - nodes) / 2) ** (_DEGREE - k)
    series = (bells * quadrature) @ legendre.legvander(nodes, _DEGREE) * _NORMS
    of_negative, of_positive, of_probability = moments @ series.T
    masses = of_negative + of_positive
    counts = rows * masses / masses.sum()
    kept = counts >= min(_MIN_ROWS_PER_POINT, counts.max())
    curve = {"predicted": of_probability[kept] / masses[kept], "observed": of_positive[kept] / masses[kept]}
    return {
        "auc": float(np.clip(area, 0, 1)),
        "curve": {name: np.clip(values, 0, 1).tolist() for name, values in curve.items()},
    }


def _at_site(cases: Cases) -> dict[str, Any]:
    if not len(cases.logits):
        return {"predicted": None, "observed": None}
    return {"predicted": cases.mean(cases.probabilities), "observed": cases.mean(cases.outcomes)}
