"""The plain fit of the squared or the logistic loss, and the sandwich standard errors of its weights.

With u_i = (features, 1), w_i a row's weight, and l_i its loss as a function of the prediction u_i @ x:

    gradient   g = sum_i w_i l_i' u_i
    bread      H = sum_i w_i l_i'' u_i u_i'
    meat       M = sum_i (w_i l_i')^2 u_i u_i'

Newton's method finds the x with g = 0, and its covariance is  H^-1 M H^-1:  White's estimator, HC0. Where M may not
be sent, the model is taken to be true, and so M to be a multiple of H.

Only sums leave an agent. Every rank must make the same calls.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Mask, is_positive_definite, pack, unpack
from ..common.reduction import Reduction, any_of
from ..common.samples import Samples, compressed, dense, is_sparse, last_column, row_batches, with_last_column
from ..network.allreduce import AllReduce
from ..problems.column_space import ColumnSpace
from ..problems.losses.linear_models import Logistic, Squared, against_the_rest
from ..problems.losses.scalar import Softplus
from ..problems.statistics import Moments
from ..solvers.leverage_guard import LeverageGuard
from .data.dataset import Dataset, SampleBlock

_MAX_STEPS = 60
_LEAST_SQUARES_STEPS = 3
"""The first is exact but for rounding, which the others remove."""
_CONVERGED = 1e-6
"""A step that changes the scores by less, in root mean square, leaves an error of about its square."""
_NO_FALL = 1e-7
"""A margin that falls by less along a step counts as unchanged."""
_ONE_ROW, _FEW_ROWS = 0.8, 1 / 6
"""The largest share of a weight's variance that one row has."""
_GRAM_ROWS = 1024
_ABOUT = "the plain fit's Hessian, gradient and cost"


class Obstacle(Enum):
    """Why a plain fit has no standard errors."""

    TOO_FEW_ROWS = auto()
    SEPARATION = auto()
    NO_CONVERGENCE = auto()
    MIN_ROWS = auto()
    TIME = auto()


class PlainFit(NamedTuple):
    x: Array | None
    errors: Array | None = None
    """NaN for a weight that the rows do not determine, or that one of them decides."""
    obstacle: Obstacle | None = None
    ray: Array | None = None
    """With separation, a direction of x in which no row's margin falls."""
    rests_on_few: Mask | None = None
    is_sandwich: bool = True


class _LocalRows:
    """One agent's terms of the sums. The features are measured from `origin`, which keeps their digits."""

    def __init__(self, block: SampleBlock, origin: Array) -> None:
        self._samples = block.values
        self._origin = np.append(origin, 0.0)
        self.masses = block.masses
        self.targets = last_column(block.values)

    def _batches(self) -> Iterator[tuple[slice, Samples]]:
        """Of the rows u_i."""
        if is_sparse(self._samples):
            yield slice(None), self._sparse_design
            return
        for rows in row_batches(self._samples, _GRAM_ROWS):
            design = self._samples[rows] - self._origin
            design[:, -1] = 1.0
            yield rows, design

    @cached_property
    def _sparse_design(self) -> Samples:
        ones = np.ones((len(self.masses), 1))
        return with_last_column(self._samples - compressed(ones) @ compressed(self._origin[None]), ones[:, 0])

    @cached_property
    def _sparse_transpose(self) -> Samples:
        return self._sparse_design.T.tocsr()

    def times(self, vectors: Array) -> Array:
        """u_i @ vector for each row, along the last axis."""
        return np.concatenate([design @ vectors.T for _, design in self._batches()]).T

    def total(self, weights: Array) -> Array:
        """sum_i weights_i u_i."""
        return np.sum([weights[rows] @ design for rows, design in self._batches()], axis=0)

    def gram(self, weights: Array) -> Array:
        """sum_i weights_i u_i u_i', packed."""
        if is_sparse(self._samples):
            weighted = self._sparse_design.copy()
            weighted.data *= np.repeat(weights, np.diff(weighted.indptr))
            return pack((self._sparse_transpose @ weighted).toarray())
        roots = np.sqrt(weights)[:, None]
        scaled = (design * roots[rows] for rows, design in self._batches())
        return pack(np.asarray(sum(batch.T @ batch for batch in scaled)))

    def largest_squares(self, matrix: Array, weights: Array) -> Array:
        """For each column a of the matrix:  max_i weights_i (u_i @ a)^2."""
        largest = np.zeros(matrix.shape[1])
        for rows, design in self._batches():
            for some in row_batches(design, _GRAM_ROWS):
                squares = design[some] @ matrix
                squares *= squares
                squares *= weights[rows][some, None]
                largest = np.maximum(largest, squares.max(axis=0))
        return largest

    @cached_property
    def guard(self) -> LeverageGuard:
        return LeverageGuard(dense(self._samples)[:, :-1], self.masses, Softplus())


class _Sums(NamedTuple):
    loss: float
    gradient: Array
    hessian: Array | None
    """These three are means, and the derivatives are in the basis."""
    some_margin_fell: bool
    is_overdue: bool


class PlainFitter:
    """It works in the coordinates y of an orthonormal basis, so that the Hessian of least squares is 2 I."""

    def __init__(
        self,
        dataset: Dataset,
        moments: Moments,
        units: Array,
        allreduce: AllReduce,
        min_rows: int,
        may_send_meat: Callable[[list[Array]], bool],
    ) -> None:
        """With `min_rows` above 0 at any agent, it must be so at all. Above 1, no step may rest on a single row.

        `may_send_meat` is given each agent's (w_i l_i')^2.
        """
        self._may_send_meat = may_send_meat
        self._dataset = dataset
        self._allreduce = allreduce
        self._min_rows = min_rows
        self._count = moments.count
        self._loss = Logistic() if dataset.classes else Squared()
        self._mean = moments.mean[:-1]
        self._origin = self._mean * (np.abs(self._mean) > moments.deviation[:-1])  # Sparse columns stay so.
        self._parts = [_LocalRows(block, self._origin) for block in dataset.blocks.values()]
        covariance = moments.covariance[:-1, :-1] if moments.has_products else self._covariance(moments.varies[:-1])
        self.space = allreduce.on_root(lambda: ColumnSpace(covariance, units[:-1]), "the columns")
        self._basis = self._with_intercept(self._mean - self._origin)
        """From y to the weights of u_i."""

    def _covariance(self, varies: Mask) -> Array:
        grams = [part.gram(part.masses) for part in self._parts]
        products = unpack(self._allreduce.sum("the columns' sums of products", grams)) / self._count
        mean = products[-1, :-1]
        covariance = products[:-1, :-1] - np.outer(mean, mean)
        is_used = varies & (covariance.diagonal() > 0)
        return covariance * np.outer(is_used, is_used)

    def _with_intercept(self, mean: Array) -> Array:
        """The basis for (weights, intercept) of features with this mean."""
        basis = np.pad(self.space.basis, (0, 1))
        basis[-1] = np.append(-mean @ self.space.basis, 1.0)
        return basis

    def fit(self, start: Array, label: int | None = None) -> PlainFit:
        """`label` is the one to fit against the rest, where there are more than two."""
        targets = [p.targets if label is None else against_the_rest(p.targets, label) for p in self._parts]
        has_spare_rows = self._dataset.rows > self._basis.shape[1]
        if self._loss.labels and not has_spare_rows:
            return PlainFit(None, obstacle=Obstacle.TOO_FEW_ROWS)
        y = np.append(self.space.coordinates(start[:-1]), start[-1] + start[:-1] @ self._mean)
        y, hessian, obstacle = self._newton(y, targets) if self._loss.labels else self._least_squares(y, targets)
        basis = self._with_intercept(self._mean)
        if hessian is None:
            return PlainFit(None, obstacle=obstacle, ray=basis @ y if obstacle is Obstacle.SEPARATION else None)
        if not has_spare_rows:
            return PlainFit(basis @ y, obstacle=Obstacle.TOO_FEW_ROWS)
        return self._with_errors(y, hessian, targets)

    def _with_errors(self, y: Array, hessian: Array, targets: list[Array]) -> PlainFit:
        """Column j of `influence` is H^-1 times the direction in y that weight j measures."""
        basis = self._with_intercept(self._mean)
        influence = self._allreduce.on_root(lambda: np.linalg.solve(self._count * hessian, basis.T), "the bread")
        gradients = [self._gradient_sizes(part, y, target) for part, target in zip(self._parts, targets, strict=True)]
        is_sandwich = self._may_send_meat([sizes**2 for sizes in gradients])
        model_variances = np.einsum("ij,ji->i", basis, influence)
        if is_sandwich:
            grams = [part.gram(sizes**2) for part, sizes in zip(self._parts, gradients, strict=True)]
            meat = unpack(self._allreduce.sum("the sums of products of the plain fit's gradients", grams))
            variances = np.einsum("ij,ij->j", influence, self._basis.T @ meat @ self._basis @ influence)
        else:
            variances = model_variances * self._dispersion(y, targets)
        is_decided_by_one, rests_on_few = self._leading_rows(y, self._basis @ influence, model_variances)
        has_error = self.space.determined(self._mean) & ~is_decided_by_one
        errors = np.where(has_error, np.sqrt(np.maximum(variances, 0.0)), np.nan)
        return PlainFit(basis @ y, errors, rests_on_few=rests_on_few & has_error, is_sandwich=is_sandwich)

    def _least_squares(self, y: Array, targets: list[Array]) -> tuple[Array, Array | None, Obstacle | None]:
        for _ in range(_LEAST_SQUARES_STEPS):
            at = self._sums(y, 0 * y, targets)
            assert at
            y = y - at.gradient / 2
        return y, 2 * np.eye(len(y)), None

    def _newton(self, y: Array, targets: list[Array]) -> tuple[Array, Array | None, Obstacle | None]:
        """The optimum and its Hessian. Or an obstacle, and if that is separation, its direction in place of y.

        The labels are separated if every margin is positive, or if none falls along a step that raises some.
        """
        step = 0 * y
        last_loss = np.inf
        for _ in range(_MAX_STEPS):
            at = self._sums(y + step, step, targets)
            if at is None or at.is_overdue:
                return y, None, Obstacle.MIN_ROWS if at is None else Obstacle.TIME
            if at.loss * self._count < np.log(2) / 2:
                return y + step, None, Obstacle.SEPARATION
            if not at.some_margin_fell and np.sum(step**2) * self._count > 1 / 4:
                return step, None, Obstacle.SEPARATION
            if at.loss > (1 + 1e-12) * last_loss:
                step = step / 2
                continue
            y, last_loss = y + step, at.loss
            found = self._allreduce.on_root(partial(_newton_step, at), "the plain fit's next step")
            if found is None:
                break
            step = found
            if np.sum(step**2) <= _CONVERGED**2:
                return y + step, at.hessian, None
        return y, None, Obstacle.NO_CONVERGENCE

    def _sums(self, y: Array, step: Array, targets: list[Array]) -> _Sums | None:
        """At y, where the last step led. None if some agent objects."""
        vectors = np.array([y, step]) @ self._basis.T
        products = [part.times(vectors) for part in self._parts]
        rows = list(zip(self._parts, targets, products, strict=True))
        if self._loss.labels and self._objects(part.guard.allows(-target * at) for part, target, (at, _) in rows):
            return None
        local = []
        for part, target, (predictions, changes) in rows:
            losses, slopes = self._loss.of_prediction(predictions, target)
            sums = [np.asarray(part.masses @ losses), part.total(part.masses * slopes)]
            fell = False
            if self._loss.labels:
                sums.append(part.gram(part.masses * Softplus().curvature(predictions)))
                fell = (target * changes < -_NO_FALL).any()
            local.append(Reduction(tuple(sums), (any_of([fell, deadline.has_passed()]),), _ABOUT))
        total = self._allreduce.reduce(local)
        loss, gradient, *gram = (entry / self._count for entry in total.sums)
        hessian = self._basis.T @ unpack(gram[0]) @ self._basis if gram else None
        return _Sums(float(loss), gradient @ self._basis, hessian, *map(bool, total.maxima[0]))

    def _gradient_sizes(self, part: _LocalRows, y: Array, targets: Array) -> Array:
        """w_i l_i'."""
        return part.masses * self._loss.of_prediction(part.times(self._basis @ y), targets)[1]

    def _dispersion(self, y: Array, targets: list[Array]) -> float:
        """The c with  M = c H  if the model is true:  sum w^2 / sum w,  and for least squares that times 2 s^2."""
        squares = self._allreduce.sum("the squares of the weights", [part.masses @ part.masses for part in self._parts])
        of_weights = float(squares) / self._count
        if self._loss.labels:
            return of_weights
        at = self._sums(y, 0 * y, targets)
        assert at
        rows = self._dataset.rows
        return of_weights * 2 * at.loss * rows / (rows - len(y))

    def _leading_rows(self, y: Array, influence: Array, variances: Array) -> tuple[Mask, Mask]:
        """Marks the weights that one row decides, and those that rest on a few.

        Row i has the part  w_i l_i'' (H^-1 u_i)_j^2  of the variance (H^-1)_jj. For a level it is about 1 / its rows.
        """
        flags = []
        for part in self._parts:
            curvatures = Softplus().curvature(part.times(self._basis @ y)) if self._loss.labels else 2.0
            largest = part.largest_squares(influence, part.masses * curvatures)
            flags.append(any_of([largest > _ONE_ROW * variances, largest > _FEW_ROWS * variances]))
        one, few = self._allreduce.max("whether a plain weight rests on one row, or on a few", flags)
        return one, few

    def _objects(self, are_safe: Iterator[bool]) -> bool:
        """Whether some agent's next sum would rest on a single row. Only an agent with a minimum tests its own."""
        if not self._min_rows:
            return False
        objections = [not is_safe for is_safe in are_safe] if self._min_rows > 1 else [False] * len(self._parts)
        return bool(self._allreduce.max("whether a sum would rest on a single row", list(map(any_of, objections))))


def _newton_step(at: _Sums) -> Array | None:
    """None if the Hessian is singular but for rounding."""
    assert at.hessian is not None
    margin = EPSILON * np.trace(at.hessian) * np.eye(len(at.hessian))
    return -np.linalg.solve(at.hessian, at.gradient) if is_positive_definite(at.hessian - margin) else None
