"""Wasserstein-robust linear models with scikit-learn's interface."""

import warnings
from typing import Any, Self

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .arrays import Array
from .errors import InputError, SolverError
from .launch.api import run
from .launch.config.losses import LOSSES
from .launch.result import Result
from .launch.schema import load
from .network.graphs import nodes_in_order
from .network.world import LocalWorld

__all__ = ["RobustClassifier", "RobustRegressor"]


class _RobustModel(BaseEstimator):
    _target: str

    def __init__(
        self,
        loss: Any,
        radius: float | str,
        norm: float,
        order: float,
        support: Any,
        cvar: float | None,
        standardize: bool,
        agents: int | None,
        network: Any,
        tolerance: float,
        max_rounds: int | None,
        seed: int,
    ) -> None:
        self.loss, self.radius, self.norm, self.order, self.support = loss, radius, norm, order, support
        self.cvar, self.standardize, self.agents, self.network = cvar, standardize, agents, network
        self.tolerance, self.max_rounds, self.seed = tolerance, max_rounds, seed

    def _solve(self, features: Array, target: Array, sites: ArrayLike | None) -> Result:
        name = self.loss.get("name") if isinstance(self.loss, dict) else getattr(self.loss, "name", self.loss)
        if name not in (suited := [key for key, section in LOSSES.items() if section.target == self._target]):
            raise InputError(f"loss: {type(self).__name__} takes {', '.join(suited)}, but got {name!r}.")
        table, agents = np.column_stack([features, target]), self.agents
        data: dict[str, Any] = {"table": table, "split": "interleaved"}
        if sites is not None:
            if np.shape(sites) != (len(table),):
                raise InputError(f"sites: expected one for each of the {len(table)} rows, but got {np.shape(sites)}.")
            tables = [
                table[np.asarray(sites) == site] for site in self._in_order(np.unique(np.asarray(sites)).tolist())
            ]
            data, agents = {"tables": tables}, agents or len(tables)
        elif len(table) < (agents or 1):
            raise InputError(f"n_samples = {len(table)} is too few for {agents} agents, who each need one.")
        network = self.network if self.network is not None else "ring"
        if isinstance(network, str):
            network = {"topology": network, "agents": agents or 1}
        settings = {
            "seed": self.seed,
            "problem": {"loss": self.loss, "risk": self.cvar and {"cvar": self.cvar}},
            "ambiguity": {"radius": self.radius, "norm": self.norm, "order": self.order, "support": self.support},
            "data": {**data, "target": -1, "standardize": self.standardize},
            "network": network,
            "algorithm": {"tolerance": self.tolerance, "max_rounds": self.max_rounds},
        }
        config = load(settings)
        if config.algorithm.name == "admm" and self.network is None and (agents or 1) == 1:
            config = load(settings, ["algorithm.name=exchange"])
        result = run(config, LocalWorld())  # Even under mpirun, a fit is of the data that this process was given.
        if result.x is None:
            raise SolverError(f"the fit ended {result.status} without a model. {' '.join(result.notes)}")
        if result.status != "optimal":
            warnings.warn(
                f"The fit ended {result.status}, with a gap of {result.gap}.", ConvergenceWarning, stacklevel=3
            )
        return result

    def _in_order(self, sites: list[Any]) -> list[Any]:
        """As agents 0, 1, and so on: sorted, unless the network's nodes have names."""
        if not isinstance(self.network, nx.Graph) or set(self.network) == set(range(len(self.network))):
            return sites
        if set(self.network) != set(sites):
            raise InputError(f"sites: they must be the network's nodes, {list(self.network)}, but are {sites}.")
        return nodes_in_order(self.network)

    def _scores(self: Any, features: ArrayLike) -> Array:
        check_is_fitted(self)
        return _checked(self, features, reset=False) @ self.coef_.T + self.intercept_


class RobustRegressor(RegressorMixin, _RobustModel):
    """A linear model with the least worst-case loss over a Wasserstein ball. docs/python.md lists the arguments.

    After `fit` it has `coef_`, `intercept_`, and in `result_` the bounds and the record of the run.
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
        agents: int | None = None,
        network: Any = None,
        tolerance: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            loss, radius, norm, order, support, cvar, standardize, agents, network, tolerance, max_rounds, seed
        )

    def fit(self, X: ArrayLike, y: ArrayLike, sites: ArrayLike | None = None) -> Self:
        """`sites` says where each row is held. Each site is an agent."""
        features, target = _checked(self, X, y, y_numeric=True)
        self.result_ = self._solve(features, target, sites)
        x = np.asarray(self.result_.x)
        self.coef_, self.intercept_ = x[:-1], float(x[-1])
        return self

    def predict(self, X: ArrayLike) -> Array:
        return self._scores(X)


class RobustClassifier(ClassifierMixin, _RobustModel):
    """The same for labels. With more than two, each is fitted against the rest, and `result_` is a list."""

    _target = "label"

    def __init__(
        self,
        loss: Any = "logistic",
        *,
        radius: float | str = 0.01,
        norm: float = 2,
        order: float = 1,
        support: Any = "hull",
        cvar: float | None = None,
        standardize: bool = False,
        agents: int | None = None,
        network: Any = None,
        tolerance: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            loss, radius, norm, order, support, cvar, standardize, agents, network, tolerance, max_rounds, seed
        )

    def fit(self, X: ArrayLike, y: ArrayLike, sites: ArrayLike | None = None) -> Self:
        """`sites` says where each row is held. Each site is an agent."""
        features, labels = _checked(self, X, y)
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        if len(self.classes_) < 2:
            raise InputError("a classifier needs two labels, but y has only one class.")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        results = [self._solve(features, (labels == label) * 1.0, sites) for label in positives]
        x = np.array([result.x for result in results])
        self.result_, self.coef_, self.intercept_ = results if len(results) > 1 else results[0], x[:, :-1], x[:, -1]
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0) * 1 if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(lambda self: self.loss in ("logistic", {"name": "logistic"}))
    def predict_proba(self, X: ArrayLike) -> Array:
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(log_expit(scores), axis=1)


def _checked(model: BaseEstimator, *arrays: Any, **options: Any) -> Any:
    return validate_data(model, *arrays, dtype=np.float64, **options)
