"""Scores from held-out losses, and the answer to whether the ball helped."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...network.allreduce import AllReduce
from ...oracles.distribution import NetworkSum, upper_tail_weights
from .validation import Losses

ABOUT = "the losses of held-out rows"
_MATERIAL = 0.01
"""A difference of less than this share of the loss counts as none."""


def risk_of(losses: Losses, weights: Sequence[Array], tail: float | None, add_up: NetworkSum) -> float:
    """The mean, or that of the upper tail."""
    return float(add_up([own.sum() for own in _terms(losses, weights, tail, add_up)]))


def _terms(losses: Losses, weights: Sequence[Array], tail: float | None, add_up: NetworkSum) -> list[Array]:
    """Each sample's part of the risk."""
    if add_up([np.sum(~np.isfinite(own)) for own in losses]):
        return [np.full(len(own), np.inf) for own in losses]
    mass = float(add_up([own.sum() for own in weights])) * (tail or 1.0)
    weights = upper_tail_weights(losses, weights, mass, add_up) if tail else weights
    return [own * weight / mass for own, weight in zip(losses, weights, strict=True)]


def compare(
    models: dict[str, Losses], weights: list[Array], tail: float | None, totals: AllReduce, sites: list[str]
) -> dict[str, Any]:
    """The `robust`, `plain` and `constant` models' scores, in all and, unless masks hide them, at each site."""
    add_up = totals.network_sum(ABOUT)

    def at_site(k: int) -> dict[str, Any]:
        losses = {name: [own[k]] for name, own in models.items() if len(own[k])}
        risks = {name: risk_of(own, [weights[k]], tail, lambda parts: parts[0]) for name, own in losses.items()}
        return {"rows": len(weights[k]), **{name: _stored(risks.get(name, np.inf)) for name in models}}

    scores = {name: risk_of(own, weights, tail, add_up) for name, own in models.items()}
    each = [] if totals.masked else totals.world.allgather_by_agent(list(map(at_site, range(len(weights)))), ABOUT)
    error = np.inf
    if np.isfinite(gain := scores["plain"] - scores["robust"]):
        plain, robust = (_terms(models[name], weights, tail, add_up) for name in ("plain", "robust"))
        mass = float(add_up([own.sum() for own in weights]))
        squares = [np.square(p - r - gain * w / mass).sum() for p, r, w in zip(plain, robust, weights, strict=True)]
        error = float(add_up(squares)) ** 0.5
    return {
        "rows": int(add_up(list(map(len, weights)))),
        **{name: _stored(score) for name, score in scores.items()},
        "standard_error": _stored(error),
        "sites": [{"name": name, **own} for name, own in zip(sites, each, strict=False)],
    }


def _stored(score: float) -> float | None:
    return score if np.isfinite(score) else None


def verdicts(scores: dict[str, Any], radius: float, tried: bool) -> list[str]:
    """`tried` says whether the radius was the best of several."""
    robust, plain, constant = (
        np.inf if scores[name] is None else scores[name] for name in ("robust", "plain", "constant")
    )
    if robust == np.inf:
        return []
    if not radius:
        verdict = (
            "The plain fit is as good as any radius tried, so this is that fit." if tried else "This is the plain fit."
        )
    elif plain == np.inf:
        verdict = "The plain fit failed on the folds, so there is nothing to compare the robust model with."
    elif robust > (1 + _MATERIAL) * plain:
        verdict = "The plain fit does better on held-out rows. This radius pays only if the data shift."
    elif robust >= (1 - _MATERIAL) * plain:
        verdict = f"The plain fit is as good: on held-out rows their losses are within {_MATERIAL:.0%}."
    else:
        doubt = ", though that could be chance" * (plain - robust < 2 * scores["standard_error"])
        verdict = f"On held-out rows the robust model loses {1 - robust / plain:.1%} less than the plain fit{doubt}."
    useless = (
        "Warning: on held-out rows the model does no better than a constant, so the features tell it next to nothing."
    )
    return [verdict, *[useless] * (robust >= (1 - _MATERIAL) * constant > 0)]
