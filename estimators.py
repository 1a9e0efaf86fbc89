"""Wasserstein-robust linear models with scikit-learn's interface."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .common.arrays import Array
from .common.errors import InputError, SolverError
from .common.text import counted
from .launch.config.losses import LOSSES
from .launch.frames import Rows, solve_rows
from .launch.result import Result
from .problems.losses.linear_models import predicted_classes

__all__ = ["RobustClassifier", "RobustRegressor"]


class _RobustModel(BaseEstimator):
    _target: str
    loss: Any
    radius: float | str
    norm: float
    order: float
    support: Any
    cvar: float | None
    standardize: bool
    agents: int | None
    network: Any
    tolerance: float
    max_rounds: int | None
    seed: int
    # An older pickle lacks these.
    algorithm: Any = None
    fit_intercept: bool = True
    label_cost: float | None = None

    def _keep(self, arguments: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The worst case holds training rows, and their extremes hold entries of them, so a pickle has neither."""

        def bare(result: Any) -> Any:
            return (
                list(map(bare, result)) if isinstance(result, list) else replace(result, worst_case={}, training=None)
            )

        state: Any = super().__getstate__()
        return {name: bare(value) if name == "result_" else value for name, value in state.items()}

    @property
    def _loss_name(self) -> Any:
        return self.loss.get("name") if isinstance(self.loss, dict) else getattr(self.loss, "name", self.loss)

    def _rows(self, X: Any, y: Any, sites: ArrayLike | None, weights: ArrayLike | None, **checks: Any) -> Rows:
        features, target = _checked(self, X, y, **checks)
        if weights is not None:
            weights = np.full(len(target), weights) if np.isscalar(weights) else weights
            weights = np.asarray(check_array(weights, ensure_2d=False, input_name="sample_weight"), dtype=float)
            if (weights < 0).any() or not weights.any():
                raise InputError("sample_weight: no weight may be negative, and not all may be zero.")
            if weights.shape != target.shape:
                raise InputError(
                    f"sample_weight: expected one for each of the {len(target)} rows, but got {weights.shape}."
                )
        site_of_row = None if sites is None else _checked_sites(sites, len(target))
        if site_of_row and all(isinstance(site, float | np.floating) for site in site_of_row):
            warnings.warn("The third argument of fit is `sites`. For weights, pass sample_weight=...", stacklevel=3)
        names = [*getattr(self, "feature_names_in_", []), getattr(y, "name", None) or "target"]
        return Rows(features.toarray() if sparse.issparse(features) else features, target, names, site_of_row, weights)

    def _solve(self, rows: Rows, cautious: bool = True) -> Result:
        if self._loss_name not in (suited := [key for key, own in LOSSES.items() if own.target == self._target]):
            raise InputError(f"loss: {type(self).__name__} takes {', '.join(suited)}, but got {self._loss_name!r}.")
        ends = np.append(np.full(rows.features.shape[1], np.inf), 0.0)
        decision = None if self.fit_intercept else {"lower": -ends, "upper": ends}
        ball = {"radius": self.radius, "norm": self.norm, "order": self.order, "support": self.support}
        settings = {
            "seed": self.seed,
            "problem": {"loss": self.loss, "risk": self.cvar and {"cvar": self.cvar}, "decision": decision},
            "ambiguity": ball | {"label_cost": self.label_cost},
            "data": {"standardize": self.standardize},
            "algorithm": {"tolerance": self.tolerance, "max_rounds": self.max_rounds} | _keys(self.algorithm),
        }
        result = solve_rows(rows, settings, self.agents, self.network)
        if result.x is None:
            raise SolverError(f"the fit ended {result.status} without a model. {' '.join(result.notes)}")
        if result.status != "optimal":
            warnings.warn(
                f"The fit ended {result.status}, with a gap of {result.gap}.", ConvergenceWarning, stacklevel=3
            )
        # Nothing but its values could tell that a column without a name is an id.
        for note in (note for note in result.notes if cautious and re.match(r"Warning: (?!'column \d)", note)):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=3)
        return result

    def _radius_of(self, results: list[Result]) -> Any:
        chosen = [result.cross_validation["radius"] for result in results if result.cross_validation]
        return np.array(chosen) if len(chosen) > 1 else float([*chosen, self.radius][0])

    def _scores(self: Any, features: ArrayLike) -> Array:
        check_is_fitted(self)
        return _checked(self, features, reset=False) @ self.coef_.T + self.intercept_


class RobustRegressor(RegressorMixin, _RobustModel):
    """A linear model with the least worst-case loss over a Wasserstein ball. docs/python.md lists the arguments.

    After `fit` it has `coef_`, `intercept_`, `radius_`, and in `result_` the bounds and the record of the run.
    """

    _target = "number"

    def __init__(
        self,
        loss: Any = "squared",
        *,
        radius: float | str = 0.01,
        norm: float = 2,
        order: float = 1,
        support: Any = "hull",
        cvar: float | None = None,
        standardize: bool = False,
        fit_intercept: bool = True,
        agents: int | None = None,
        network: Any = None,
        algorithm: Any = None,
        tolerance: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: ArrayLike, y: ArrayLike, sites: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sites` says where each row is held. Each site is an agent."""
        self.result_ = self._solve(self._rows(X, y, sites, sample_weight, y_numeric=True))
        x = np.asarray(self.result_.x)
        self.coef_, self.intercept_, self.radius_ = x[:-1], float(x[-1]), self._radius_of([self.result_])
        return self

    def predict(self, X: ArrayLike) -> Array:
        return self._scores(X)


class RobustClassifier(ClassifierMixin, _RobustModel):
    """The same for labels. With more than two, each is fitted against the rest, and `result_` is a list."""

    _target = "label"
    class_weight: Any = None

    def __init__(
        self,
        loss: Any = "logistic",
        *,
        radius: float | str = 0.01,
        norm: float = 2,
        order: float = 1,
        support: Any = "hull",
        label_cost: float | None = None,
        cvar: float | None = None,
        standardize: bool = False,
        fit_intercept: bool = True,
        class_weight: Any = None,
        agents: int | None = None,
        network: Any = None,
        algorithm: Any = None,
        tolerance: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: ArrayLike, y: ArrayLike, sites: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sites` says where each row is held. Each site is an agent."""
        rows = self._rows(X, y, sites, sample_weight)
        check_classification_targets(rows.target)
        if self.class_weight is not None:
            rows = rows._replace(weights=_with_class_weights(rows, self.class_weight))
        self.classes_ = np.unique(rows.target if rows.weights is None else rows.target[rows.weights > 0])
        if len(self.classes_) < 2:
            raise InputError("a classifier needs two labels, but y has only one class.")
        results, binary = list[Result](), len(self.classes_) == 2
        for label in self.classes_[binary * 1 :]:
            results.append(self._solve(rows._replace(target=(rows.target == label) * 1.0), cautious=binary))
        x, self.radius_ = np.array([result.x for result in results]), self._radius_of(results)
        self.result_, self.coef_, self.intercept_ = results[0] if binary else results, x[:, :-1], x[:, -1]
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        chosen = predicted_classes(self._scores(X))
        return self.classes_[chosen]

    @available_if(lambda self: self._loss_name == "logistic")
    def predict_proba(self, X: ArrayLike) -> Array:
        scores = self._scores(X)
        return softmax(log_expit(scores if scores.shape[1] > 1 else scores * [-1, 1]), axis=1)


def _checked_sites(sites: ArrayLike, rows: int) -> list[Any]:
    """Each row's site, as values that can be sorted. Where words and numbers mix, all become words."""
    values = np.asarray(sites, dtype=object)
    if values.shape != (rows,):
        raise InputError(f"sites: expected one for each of the {rows} rows, but got {values.shape}.")
    missing = np.flatnonzero(pd.isna(values) | (np.ma.getmaskarray(sites) if np.ma.isMaskedArray(sites) else False))
    if len(missing):
        raise InputError(
            f"sites: the site is missing for {counted(len(missing), 'row')}, the first at position {missing[0]}. "
            "Give every row a site, or leave those rows out."
        )
    with suppress(TypeError):
        sorted(set(values))
        return values.tolist()
    for site in values:
        if not isinstance(site, str | Number):
            raise InputError(
                f"sites: expected a word or a number for each row, but got one of type {type(site).__name__}."
            )
    return list(map(str, values))


def _with_class_weights(rows: Rows, class_weight: Any) -> Array:
    """To be `balanced`, each class gets the same total, its samples' own weights included."""
    classes, places = np.unique(rows.target, return_inverse=True)
    weights = np.ones(len(places)) if rows.weights is None else rows.weights
    if class_weight != "balanced":
        return weights * compute_class_weight(class_weight, classes=classes, y=rows.target)[places]
    totals = np.bincount(places, weights)
    return weights / np.where(totals > 0, totals, 1.0)[places]


def _keys(algorithm: Any) -> dict[str, Any]:
    if hasattr(algorithm, "model_dump"):
        return {"name": algorithm.name, **algorithm.model_dump(exclude_unset=True)}
    return {} if algorithm is None else algorithm if isinstance(algorithm, dict) else {"name": algorithm}


def _checked(model: BaseEstimator, *arrays: Any, **options: Any) -> Any:
    return validate_data(model, *arrays, dtype=np.float64, accept_sparse="csr", **options)
