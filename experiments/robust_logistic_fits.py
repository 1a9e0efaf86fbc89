"""One run of Luo and Mehrotra's experiment: draw the training rows, choose the radius, fit, and test."""

import time
import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

from ..agents.newton import NewtonAgent
from ..arrays import Array
from ..network.places import SINGLE_AGENT
from ..oracles.programs.wasserstein import LocalDro
from ..problems.ambiguity import Ball, DroProblem
from ..problems.census import Moments
from ..problems.losses.linear_models import Logistic
from ..problems.sets import Polytope
from ..solvers.central.cutting import CentralCuttingSurface
from ..solvers.outcome import Limits, Outcome, Status
from .runs import Row

RADII, FOLDS = (0.0, 0.01, 0.05, 0.1, 0.5, 1.0), 4
_LARGEST_WEIGHT = 100.0
_FULL, _ROUGH = Limits(1e-4), Limits(1e-2, 600)
"""Cross-validation only ranks the radii. Where the labels' boxes can be told apart, the loss falls for ever."""


def share_of(train: Array, radius: float) -> LocalDro:
    """The paper's model: norm 1, and for each label the box of its mean plus or minus one deviation, here widened."""
    labels = [Moments.of(train[train[:, -1] == label]) for label in Logistic.labels]
    boxes = tuple(
        Polytope.box(np.minimum(own.mean - own.deviation, own.lower), np.maximum(own.mean + own.deviation, own.upper))
        for own in labels
    )
    limit = np.full(train.shape[1], _LARGEST_WEIGHT)
    return LocalDro(DroProblem(Logistic(), Polytope.box(-limit, limit), Ball(radius, norm=1, support=boxes)), train)


def by_newton(train: Array, radius: float, limits: Limits = _FULL) -> Outcome:
    agent = NewtonAgent(SINGLE_AGENT, share_of(train, radius), limits)
    while not agent.done:
        agent.step({})
    return agent.outcome()


def by_cutting_surfaces(train: Array, radius: float) -> tuple[Outcome, float]:
    """The paper's Algorithm 2, and the share of its time that went on master problems."""
    share = share_of(train, radius)
    method = CentralCuttingSurface(share.program(share.summary()), _FULL)
    return method.run(), method.master_seconds / (method.master_seconds + method.oracle_seconds)


def prediction(data: str, table: Array, samples: int, seed: int) -> list[Row]:
    train, test = _split(table, samples, seed)
    radius, row = best_radius(train), dict[str, float]()
    for name, own in (("plain", 0.0), ("robust", radius)):
        started, outcome = time.process_time(), by_newton(train, own)
        row[f"{name}_newton_seconds"] = time.process_time() - started
        row[f"{name}_auc"], row[f"{name}_objective"] = _auc(outcome, test), outcome.objective
        row["unsolved"] = max(row.get("unsolved", 0), int(outcome.status is not Status.OPTIMAL))
    return [{"radius": radius, **row, "lbfgs_auc": _by_lbfgs(train, test)}]


def _by_lbfgs(train: Array, test: Array) -> float:
    """A second plain fit. Where the training rows can be separated, its AUC depends on where the solver stops."""
    with warnings.catch_warnings(action="ignore"):
        model = LogisticRegression(C=np.inf, max_iter=10_000).fit(train[:, :-1], train[:, -1])
    return float(roc_auc_score(test[:, -1], model.decision_function(test[:, :-1])))


def effort(data: str, table: Array, samples: int, seed: int, radius: float) -> list[Row]:
    train, started = _split(table, samples, seed)[0], time.process_time()
    outcome, master = by_cutting_surfaces(train, radius)
    counts = {"iterations": len(outcome.trace), "cuts": outcome.cuts, "seconds": time.process_time() - started}
    bounds = {"status": str(outcome.status), "lower_bound": outcome.lower_bound, "objective": outcome.objective}
    return [{**counts, "master_percent": 100 * master, "search_percent": 100 * (1 - master), **bounds}]


def best_radius(train: Array) -> float:
    """The least radius with the best mean AUC. One is dropped as soon as its folds so far have lost too much."""
    folds, chosen, least = list(StratifiedKFold(FOLDS).split(train, train[:, -1])), 0.0, np.inf
    for radius in RADII:
        lost = 1e-12  # So that rounding breaks no tie.
        for kept, held in folds:
            if lost < least:
                lost += 1 - _auc(by_newton(train[kept], radius, _ROUGH), train[held])
        if lost < least:
            chosen, least = radius, lost - 1e-12
    return chosen


def _split(table: Array, size: int, seed: int) -> list[Array]:
    random = np.random.default_rng([seed, size])
    while True:  # Every fold needs both labels, and so does the test set.
        parts = np.split(random.permutation(table), [size])
        if all((part[:, -1] == label).sum() >= FOLDS for part in parts for label in Logistic.labels):
            return parts


def _auc(outcome: Outcome, test: Array) -> float:
    """With no model, it is that of guessing."""
    return 0.5 if outcome.x is None else float(roc_auc_score(test[:, -1], test[:, :-1] @ outcome.x[:-1]))
