"""A loss f(x, xi), convex in the decision x for each sample xi, and what it declares to the rest of the package.

No oracle, solver or report tests a loss's class or name. Each reads the declarations of these three interfaces:

    Loss            values and subgradients in x
    PiecewiseLoss   f(x, xi) = max_k  phi_k(direction_k(x) @ xi + offset_k(x)),  as every built-in loss is
    LinearModel     a piecewise loss of the prediction  weights @ features + intercept

To add a built-in loss, change these files and no others:

1. linear_models.py or max_affine.py in this folder, or a new file beside them: its class. If it needs a new phi, add
   that to scalar.py, which also gives its conic form.
2. launch/config/losses.py: its line in the table at the end, and a section if it has parameters.
3. settings.py: the export of that section.

The defaults of the optional declarations are safe, and overriding them can tighten the bounds or speed a solve. A new
loss is refused under `data.min_rows` until it has been shown to be safe there, and named in launch/disclosure.py.

Then describe it in docs/, and add it to LOSSES in tests/oracles/test_separation.py, which tries every norm, order and
support on it. tests/problems/test_losses.py has a worked example.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from ...common.arrays import EPSILON, Array
from ...common.samples import last_column
from ..features import FeatureMap
from ..sets import Polytope
from ..statistics import Moments
from .scalar import ScalarLoss

if TYPE_CHECKING:
    from ..second_stage import SecondStage
    from .expressions import CustomFunction

Constant = float | Callable[[Any], Any] | None
"""A Lipschitz constant: one number for all decisions, a function of the decision, or None if it is unknown."""


class Loss(ABC):
    # What it predicts.
    predicts: ClassVar[Literal["number", "label"] | None] = None
    """For a linear model, what the last column of a sample holds."""
    labels: ClassVar[tuple[float, ...]] = ()
    """For a classifier, the values that the last column takes. That column can only be flipped."""
    gives_probabilities: ClassVar[bool] = False
    """Whether a prediction is the log odds of the label +1. If the labels are separable, no fit is then optimal."""
    features: FeatureMap | None = None
    """For a linear model, the map to the columns that x weighs, if they are not those of the points."""

    # What is known of its worst case when the support is unbounded.
    is_square: ClassVar[bool] = False
    """Whether it is the square of a linear model's residual."""
    is_linear: ClassVar[bool] = False
    """Whether it is -x @ sample."""
    smooth_order: ClassVar[int | None] = None
    """The order of the ball, if any, at which no sample's worst-case loss has a kink in x.

    `netdro fit` chooses it. At order 1 no sample then moves: the ball only adds a norm of the weights to the cost.
    """

    # A custom loss has no pieces. Its separation oracle and its conic form come from these.
    function: "CustomFunction | None" = None
    """The loss as the user wrote it in CVXPY. None for a built-in loss."""
    concave: bool = False
    """Whether each of the function's pieces is concave in the sample."""
    lipschitz: Constant = None
    """The function's Lipschitz constant in the sample, for the 2-norm."""
    smoothness: Constant = None
    """The same for its gradient in the sample."""

    @property
    def piecewise(self) -> "PiecewiseLoss | None":
        """The loss itself, if it has pieces. The built-in separation oracle then serves it."""
        return None

    @property
    def second_stage(self) -> "SecondStage | None":
        """The loss as a linear program, if that is shorter than its pieces. Its x ends with an unused entry."""
        return None

    def coefficients(self) -> Array | None:
        """The M_k, if the loss is the largest of the  (xi, 1) @ M_k @ (x, 1)."""
        return None

    @property
    def linear_model(self) -> "LinearModel | None":
        """The loss itself, if it `predicts`."""
        return None

    @abstractmethod
    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        """The loss at each point, and a subgradient in x at each."""

    def values(self, x: Array, points: Array) -> Array:
        return self.tangents(x, points)[0]

    @abstractmethod
    def initial_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        """A first decision, and a matrix whose columns are steps of a natural length from it.

        `displacement` is how far the ambiguity may move each column, on average.
        """

    def validate(self, decision: Polytope, points: Array) -> None:  # noqa: B027
        """Raise InputError if the loss is not what the methods assume. Built-in losses need no check."""

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        """A value that the loss is never below, for any decision and any point within the samples' extremes."""
        return -np.inf

    def sublevel_ellipsoid(self, moments: Moments, domain: Polytope, value: float) -> tuple[Array, Array] | None:
        """An ellipsoid, as its centre and its axes, that holds every decision whose mean loss is at most `value`."""
        return None

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        """How far rounding can move a mean loss of about `value`, at points whose entries have these sizes."""
        return 4 * EPSILON * abs(value)

    def term_size(self, x: Array, points: Array) -> float:
        """The size of the terms that add up to the loss at such points, where `rounding_error` cannot know it."""
        return 0.0

    def recession(self) -> "Loss | None":
        """The recession function (d, xi) -> lim f(t d, xi) / t, if it is known and can be negative."""
        return None

    def free_rays(self, strictly: bool) -> Array:
        """Rows: directions of x in which, whatever the sample, the loss is known not to rise, or strictly to fall."""
        return np.empty((0, 0))


@dataclass(frozen=True)
class Piece:
    """The function xi -> scalar_loss(direction @ xi + offset). The argument is called its score."""

    direction: Array
    offset: float
    scalar_loss: ScalarLoss


class PiecewiseLoss(Loss):
    """At any x, the largest of a few pieces. Each depends on the sample through its score alone.

    So separation is a search in one dimension for each piece. The interior-point method takes three shapes: pieces
    that are all affine; a single curved piece; and for a regression, one curved function of r and of -r.
    """

    max_slope: float = 1.0
    """The largest `max_slope` of its scalar losses."""

    @property
    def piecewise(self) -> Self:
        return self

    @abstractmethod
    def pieces(self, x: Array, label: float) -> list[Piece]:
        """Those of the samples with this label. Each direction and offset is affine in x."""

    @abstractmethod
    def direction_gradient(self, piece: int, label: float, step: Array) -> Array:
        """The gradient in x of one piece's direction @ step."""

    def is_piecewise_affine(self, size: int) -> bool:
        """Whether no piece is curved. `size` is the length of x."""
        return all(piece.scalar_loss.is_affine for piece in self.pieces(np.zeros(size), 1.0))

    def in_features(self, points: Array) -> tuple["PiecewiseLoss", Array]:
        """The same loss as a function of the features, and the points' features. Their scores lose no digits."""
        return self, points

    def piece_scores(self, x: Array, label: float, points: Array) -> list[Array]:
        loss, features = self.in_features(points)
        return [features @ piece.direction + piece.offset for piece in loss.pieces(x, label)]

    def bilinear_forms(self, size: int, label: float) -> list[tuple[ScalarLoss, Array]]:
        """For each piece, its scalar loss, and the matrix for which its score is (x, 1) @ matrix @ (point, 1)."""
        far = 2.0**200  # So far along a coordinate that the constant part vanishes, and the division is exact.
        probes = [self.pieces(x, label) for x in np.vstack([far * np.eye(size), np.zeros(size)])]
        table = np.array([[np.append(piece.direction, piece.offset) for piece in probe] for probe in probes])
        table[:-1] = (table[:-1] - table[-1]) / far
        return [(piece.scalar_loss, table[:, k]) for k, piece in enumerate(probes[-1])]

    def pieces_at(self, point: Array, size: int) -> list[tuple[ScalarLoss, Array, float]]:
        """Each piece at one point, as the function x -> scalar_loss(slope @ x + offset)."""
        loss, (features,) = self.in_features(point[None])
        pieces = []
        for scalar_loss, matrix in loss.bilinear_forms(size, point[-1]):
            form = matrix @ np.append(features, 1.0)
            pieces.append((scalar_loss, form[:-1], form[-1]))
        return pieces


class LinearModel(PiecewiseLoss):
    """A nonnegative loss of a prediction and a target. A sample is (features, target), and x is (weights, intercept).

    A subclass writes the abstract methods in the columns that x weighs. This class applies the map `features`.
    """

    @abstractmethod
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """The loss, and its derivative in the prediction."""

    @abstractmethod
    def _feature_pieces(self, x: Array, label: float) -> list[Piece]: ...

    @abstractmethod
    def _prediction_sign(self, piece: int, label: float) -> float:
        """The coefficient of the prediction in a piece's score."""

    @abstractmethod
    def _feature_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]: ...

    def max_increase(self, change: float, value: float) -> float:
        """The most that a mean loss of `value` can rise when the predictions change by so much."""
        return self.max_slope * change

    def max_rms_residual(self, value: float, count: float) -> float | None:
        """The largest root mean square of so many residuals whose mean loss is `value`. None if that is not known."""
        return None

    @property
    def linear_model(self) -> Self:
        return self

    def with_features(self, features: FeatureMap | None) -> Self:
        model = copy(self)
        model.features = features
        return model

    def in_features(self, points: Array) -> tuple[PiecewiseLoss, Array]:
        return (self.with_features(None), self.features(points)) if self.features else (self, points)

    def values(self, x: Array, points: Array) -> Array:
        points = self.features(points) if self.features else points
        return self.of_prediction(predictions(x, points), last_column(points))[0]

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        points = self.features(points) if self.features else points
        values, derivatives = self.of_prediction(predictions(x, points), points[:, -1])
        gradients = points * derivatives[:, None]
        gradients[:, -1] = derivatives
        return values, gradients

    def pieces(self, x: Array, label: float) -> list[Piece]:
        pieces = self._feature_pieces(x, label)
        if not self.features:
            return pieces
        forms = self.features.pull_back(np.array([np.append(piece.direction, piece.offset) for piece in pieces]))
        return [Piece(form[:-1], form[-1], piece.scalar_loss) for form, piece in zip(forms, pieces, strict=True)]

    def direction_gradient(self, piece: int, label: float, step: Array) -> Array:
        change = self.features.map_steps(step) if self.features else step
        return self._prediction_sign(piece, label) * np.append(change[:-1], 0.0)

    def initial_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        if not self.features:
            return self._feature_guess(moments, displacement, domain)
        noisy = self.features.with_noise(self.features.statistics.pooled, displacement)
        return self._feature_guess(noisy, 0 * displacement, domain)

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        return 0.0

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        in_prediction = 4 * EPSILON * (np.abs(x[:-1]) @ sizes[:-1] + abs(x[-1]) + sizes[-1])
        return float(self.max_increase(in_prediction, value) + super().rounding_error(x, sizes, value))


def predictions(x: Array, points: Array) -> Array:
    return points @ np.append(x[:-1], 0.0) + x[-1]
