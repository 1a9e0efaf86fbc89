"""Scores from the rows' held-out losses, for which only sums leave an agent. Every rank must make each call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.arrays import Array, Mask, finite_or_none
from ..network.allreduce import AllReduce
from ..oracles.tails import NetworkSum, upper_tail_weights
from .fold_fits import Losses
from .report.calibration import Cases, auc, calibration_curve, calibration_line

ABOUT = "the losses of held-out rows"
_BINS, _BINS_PER_DEVIATION = 256, 24
"""Of the histogram of the logits, around their mean."""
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
            risk = risk_of([losses[k]], [weights[k]], tail, lambda parts: parts[0]) if len(losses[k]) else np.inf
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
    losses: Losses, outcomes: list[Mask], weights: list[Array], group: int, allreduce: AllReduce
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """From the log losses of two labels: the measures of all rows, and unless masks hide them, those of each site.

    The means are exact. The AUC and the calibration come from a histogram of each label's logits, in which an agent
    puts at least `group` rows wherever it puts any.
    """
    parts = list(map(Cases, map(_logits, losses, outcomes), outcomes, weights))

    def sums(cases: Cases) -> Array:
        z, p, y = cases.logits, cases.probabilities, cases.outcomes
        return np.array([np.ones(len(z)), p, y, (p - y) ** 2, z, z * z]) @ cases.masses

    total = allreduce.sum("the held-out probabilities, labels and logits", list(map(sums, parts)))
    predicted, observed, brier, mean, mean_square = (total[1:] / total[0]).tolist()
    width = max(mean_square - mean**2, 1e-12) ** 0.5 / _BINS_PER_DEVIATION
    centres = mean + width * (np.arange(_BINS) - _BINS // 2)
    local = [_histogram(cases, centres, group) for cases in parts]
    masses = allreduce.sum("a histogram of the held-out logits of each label", local).ravel()
    binned = Cases(np.tile(centres, 2)[masses > 0], np.repeat([False, True], _BINS)[masses > 0], masses[masses > 0])

    slope, intercept = calibration_line(binned) or (None, None)
    measures = {
        "auc": auc(binned) if binned.has_both_outcomes else None,
        "brier": brier,
        "predicted": predicted,
        "observed": observed,
        "slope": slope,
        "intercept": intercept,
        "curve": calibration_curve(binned, float(allreduce.sum(ABOUT, list(map(len, losses))))),
    }
    if allreduce.masked:
        return measures, []
    return measures, allreduce.allgather(
        "a site's held-out probability and share of the label", list(map(_at_site, parts))
    )


def _logits(losses: Array, outcomes: Mask) -> Array:
    """loss = log(1 + exp(-margin)),  and the margin is the logit of the true label."""
    margins = -np.log(np.expm1(np.clip(losses, np.exp(-_MAX_LOGIT), _MAX_LOGIT)))
    return np.where(outcomes, margins, -margins)


def _histogram(cases: Cases, centres: Array, group: int) -> Array:
    """A row for each label. Its cases are sorted, and each run of `group` or more counts at its mean logit."""
    histogram = np.zeros((2, len(centres)))
    for label in (0, 1):
        rows = np.flatnonzero(cases.outcomes == label)
        rows = rows[np.argsort(cases.logits[rows], kind="stable")]
        runs = np.arange(len(rows)) * max(len(rows) // group, 1) // max(len(rows), 1)
        masses = np.bincount(runs, cases.masses[rows])
        means = np.bincount(runs, (cases.masses * cases.logits)[rows]) / masses
        histogram[label] = np.bincount(np.searchsorted((centres[1:] + centres[:-1]) / 2, means), masses, len(centres))
    return histogram


def _at_site(cases: Cases) -> dict[str, Any]:
    if not len(cases.logits):
        return {"predicted": None, "observed": None}
    return {"predicted": cases.mean(cases.probabilities), "observed": cases.mean(cases.outcomes)}
