"""Wasserstein-robust linear models with scikit-learn's interface.

    minimise over (coef, intercept):   max over P in the ball around the rows of  E_P[loss],  or its CVaR

`fit` checks its arrays, turns them and the parameters into a config, and solves that in this process alone.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple, Self

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .common.arrays import Array, Indices
from .common.errors import InputError, SolverError
from .common.samples import Samples, canonical, is_sparse, side_by_side
from .common.text import counted, folded
from .launch import api, methods
from .launch.config.losses import LOSSES, declarations_of
from .launch.config.schema import Config
from .launch.data.distinct import distinct_rows
from .launch.data.tables import NamedMatrix
from .launch.method_choice import load
from .launch.result import Result
from .network.graphs import nodes_in_order
from .network.world import LocalWorld
from .problems.losses.linear_models import log_probabilities, predicted_classes

__all__ = ["RobustClassifier", "RobustRegressor"]


class _TrainingSet(NamedTuple):
    features: Samples
    target: np.ndarray
    names: list[Any]
    """Of the features, if they have names, and then of the target."""
    sites: list[Any] | None
    weights: Array | None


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

    def _store_parameters(self, arguments: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The worst case holds training rows, and their extremes hold entries of them, so a pickle has neither."""

        def without_rows(result: Any) -> Any:
            if isinstance(result, list):
                return list(map(without_rows, result))
            return replace(result, worst_case={}, training=None)

        state: Any = super().__getstate__()
        return {name: without_rows(value) if name == "result_" else value for name, value in state.items()}

    @property
    def _loss_name(self) -> Any:
        return self.loss.get("name") if isinstance(self.loss, dict) else getattr(self.loss, "name", self.loss)

    def _training_set(self, X: Any, y: Any, sites: Any, weights: Any, **checks: Any) -> _TrainingSet:
        features, target = _checked(self, X, y, **checks)
        if is_sparse(features):
            features = canonical(features)
        if weights is not None:
            weights = _checked_weights(weights, len(target))
        if sites is not None:
            sites = _checked_sites(sites, len(target))
            if all(isinstance(site, float | np.floating) for site in sites):
                warnings.warn("The third argument of fit is `sites`. For weights, pass sample_weight=...", stacklevel=3)
        names = [*getattr(self, "feature_names_in_", []), getattr(y, "name", None) or "target"]
        return _TrainingSet(features, target, names, sites, weights)

    def _solve(self, rows: _TrainingSet, repeat_warnings: bool = True) -> Result:
        suited = [name for name, section in LOSSES.items() if section.target == self._target]
        if self._loss_name not in suited:
            raise InputError(f"loss: {type(self).__name__} takes {', '.join(suited)}, but got {self._loss_name!r}.")
        if rows.sites is None and self._is_one_agent(self.agents) and not isinstance(self.radius, str):
            distinct, first_rows = _distinct(rows)
            result = _renumbered(api.run(self._config(distinct), LocalWorld()), first_rows, len(rows.target))
        else:
            result = api.run(self._config(rows), LocalWorld())

        if result.x is None:
            raise SolverError(f"the fit ended {result.status} without a model. {' '.join(result.notes)}")
        if result.status != "optimal":
            ending = f"The fit ended {result.status}, with a gap of {result.gap}."
            warnings.warn(ending, ConvergenceWarning, stacklevel=3)
        for note in result.notes:
            # Nothing but its values could tell that a column without a name is an id.
            if repeat_warnings and re.match(r"Warning: (?!'column \d)", note):
                warnings.warn(note.removeprefix("Warning: "), stacklevel=3)
        return result

    def _is_one_agent(self, agents: int | None) -> bool:
        return self.network is None and (agents or 1) == 1

    def _config(self, rows: _TrainingSet) -> Config:
        table = _joined(rows.features, rows.target, rows.weights)
        names, data = _names_and_keys(rows)
        agents = self.agents
        if rows.sites is not None:
            parts = _split_by_site(table, rows.sites, rows.weights, agents, self.network)
            data["tables"] = [NamedMatrix(part, names) for part in parts]
            agents = agents or len(data["tables"])
        elif len(rows.target) < (agents or 1):
            raise InputError(f"n_samples = {len(rows.target)} is too few for {agents} agents, who each need one.")
        else:
            data |= {"table": NamedMatrix(table, names), "split": "interleaved"}
        network = self.network
        if network is None or isinstance(network, str):
            network = {"topology": network or "ring", "agents": agents or 1}
        upper = np.append(np.full(rows.features.shape[1], np.inf), 0.0)
        decision = None if self.fit_intercept else {"lower": -upper, "upper": upper}
        values = {
            "seed": self.seed,
            "problem": {"loss": self.loss, "risk": self.cvar and {"cvar": self.cvar}, "decision": decision},
            "ambiguity": {key: getattr(self, key) for key in ("radius", "norm", "order", "support", "label_cost")},
            "data": {"standardize": self.standardize} | data,
            "algorithm": {"tolerance": self.tolerance, "max_rounds": self.max_rounds} | _algorithm_keys(self.algorithm),
            "network": network,
        }
        config = load(values)
        if self._is_one_agent(agents) and config.algorithm.by_default and config.method.without_network().distributed:
            return load(config, [f"algorithm.name={methods.POOLED.name}"])
        return config

    def _radius_of(self, results: list[Result]) -> Any:
        """The one that was given or chosen, or an array of those chosen for several labels."""
        radii = [result.cross_validation["radius"] for result in results if result.cross_validation] or [self.radius]
        return np.array(radii) if len(radii) > 1 else float(radii[0])

    def _scores(self: Any, features: ArrayLike) -> Array:
        check_is_fitted(self)
        return _checked(self, features, reset=False) @ self.coef_.T + self.intercept_


class RobustRegressor(RegressorMixin, _RobustModel):
    """A linear model with the least worst-case loss over a Wasserstein ball. See docs/reference/python.md.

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
        self._store_parameters(locals())

    def fit(
        self, X: ArrayLike, y: ArrayLike, sites: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sites` says where each row is held. Each site is an agent."""
        self.result_ = self._solve(self._training_set(X, y, sites, sample_weight, y_numeric=True))
        x = np.asarray(self.result_.x)
        self.coef_, self.intercept_ = x[:-1], float(x[-1])
        self.radius_ = self._radius_of([self.result_])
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
        self._store_parameters(locals())

    def fit(
        self, X: ArrayLike, y: ArrayLike, sites: ArrayLike | None = None, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sites` says where each row is held. Each site is an agent."""
        rows = self._training_set(X, y, sites, sample_weight)
        check_classification_targets(rows.target)
        if self.class_weight is not None:
            rows = rows._replace(weights=_with_class_weights(rows, self.class_weight))
        self.classes_ = np.unique(rows.target if rows.weights is None else rows.target[rows.weights > 0])
        if len(self.classes_) < 2:
            raise InputError("a classifier needs two labels, but y has only one class.")
        binary = len(self.classes_) == 2
        results = []
        for label in self.classes_[1:] if binary else self.classes_:
            against_rest = rows._replace(target=(rows.target == label) * 1.0)
            results.append(self._solve(against_rest, repeat_warnings=binary))
        x = np.array([result.x for result in results])
        self.radius_ = self._radius_of(results)
        self.result_ = results[0] if binary else results
        self.coef_, self.intercept_ = x[:, :-1], x[:, -1]
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        chosen = predicted_classes(self._scores(X))
        return self.classes_[chosen]

    @available_if(lambda self: declarations_of(self._loss_name).gives_probabilities)
    def predict_proba(self, X: ArrayLike) -> Array:
        """A column for each of `classes_`."""
        return np.exp(log_probabilities(self._scores(X)))


def _checked(model: BaseEstimator, *arrays: Any, **options: Any) -> Any:
    return validate_data(model, *arrays, dtype=np.float64, accept_sparse="csr", **options)


def _checked_weights(given: Any, rows: int) -> Array:
    if np.isscalar(given):
        given = np.full(rows, given)
    weights = np.asarray(check_array(given, ensure_2d=False, input_name="sample_weight"), dtype=float)
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight: no weight may be negative, and not all may be zero.")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight: expected one for each of the {rows} rows, but got {weights.shape}.")
    return weights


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


def _with_class_weights(rows: _TrainingSet, class_weight: Any) -> Array:
    """To be `balanced`, each class gets the same total, its samples' weights included."""
    classes, class_of_row = np.unique(rows.target, return_inverse=True)
    weights = np.ones(len(class_of_row)) if rows.weights is None else rows.weights
    if class_weight != "balanced":
        return weights * compute_class_weight(class_weight, classes=classes, y=rows.target)[class_of_row]
    totals = np.bincount(class_of_row, weights)
    return weights / np.where(totals > 0, totals, 1.0)[class_of_row]


def _algorithm_keys(algorithm: Any) -> dict[str, Any]:
    """From a section of `settings`, a dict, a name or None."""
    if hasattr(algorithm, "model_dump"):
        return {"name": algorithm.name, **algorithm.model_dump(exclude_unset=True)}
    if isinstance(algorithm, dict):
        return algorithm
    return {} if algorithm is None else {"name": algorithm}


def _joined(features: Samples, *columns: np.ndarray | None) -> Samples:
    parts = [np.asarray(column, dtype=float)[:, None] for column in columns if column is not None]
    return side_by_side([features, *parts], is_sparse(features))


def _names_and_keys(rows: _TrainingSet) -> tuple[list[str] | None, dict[str, Any]]:
    """The columns' names, and the keys of `data`. Names that a table's reader would not keep give way to positions."""
    weighted = rows.weights is not None
    width = rows.features.shape[1]
    *names, target = map(str, rows.names)
    for name in [target, "weight"] if weighted else [target]:
        while folded(name) in map(folded, names):
            name += "_"
        names.append(name)
    are_distinct = len(set(map(folded, names)) - {""}) == width + 1 + weighted
    if not are_distinct or any(name.startswith("Unnamed: ") for name in names):
        return None, {"target": width, "weight": -1 if weighted else None}
    return names, {"target": names[width], "weight": names[-1] if weighted else None}


def _split_by_site(
    table: Samples, site_of_row: list[Any], weights: Array | None, agents: int | None, network: Any
) -> list[Any]:
    """A table for each agent. The sites are in sorted order, unless the network's nodes have names."""
    sites = sorted(set(site_of_row))
    if isinstance(network, nx.Graph):
        agents = len(network)
        if set(network) != set(range(agents)):
            if set(network) != set(sites):
                raise InputError(f"sites: they must be the network's nodes, {list(network)}, but are {sites}.")
            sites = nodes_in_order(network)
    if agents and agents != len(sites):
        raise InputError(
            f"sites: each is an agent, but they name {counted(len(sites), 'site')} for {counted(agents, 'agent')}. "
            "Make agents and network match them, or leave both out."
        )
    agent_of = {site: agent for agent, site in enumerate(sites)}
    agent_of_row = np.array([agent_of[site] for site in site_of_row])
    weightless = np.flatnonzero(np.bincount(agent_of_row, weights) == 0)
    if len(weightless):
        raise InputError(f"sites: every row of site {sites[weightless[0]]!r} has weight zero. Leave those rows out.")
    return [table[agent_of_row == agent] for agent in range(len(sites))]


def _distinct(rows: _TrainingSet) -> tuple[_TrainingSet, Indices]:
    """Each different row once, with its total weight, and where it first occurs.

    They are in a fixed order, so that a weight and a repeat give the same model to the last bit.
    """
    weights = np.ones(len(rows.target)) if rows.weights is None else rows.weights
    kept = np.flatnonzero(weights)
    features = rows.features if len(kept) == len(weights) else rows.features[kept]
    firsts, inverse = distinct_rows(features, np.asarray(rows.target[kept], dtype=float))
    totals = np.bincount(inverse, weights[kept]) * 1.0
    first_rows = kept[firsts]
    merged_weights = None if (totals == 1).all() else totals
    return _TrainingSet(features[firsts], rows.target[first_rows], rows.names, None, merged_weights), first_rows


def _renumbered(result: Result, first_rows: Indices, row_count: int) -> Result:
    """The result for the distinct rows, in terms of the caller's rows, which count from 1."""
    worst_case = {
        agent: {**table, "row": first_rows[table["row"].astype(int) - 1] + 1}
        for agent, table in result.worst_case.items()
    }
    return replace(result, worst_case=worst_case, agents=[replace(result.agents[0], samples=row_count)])
