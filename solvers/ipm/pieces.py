"""The pieces that the epigraph constraints are made of. They follow from the pooled statistics, so all agents agree.

At a place xi, which is a sample or a point that it moves to, piece k is worth

    phi(score) - price * label_costs[k],    where  score = (point, 1) @ matrices[k] @ (features(xi), 1).

Here `point` is y in the problem's own units, and only a piece that flips a classifier's label has a label cost.
Pieces whose scores have the same gradient in y but for a factor form a family, and share the work on that gradient.
"""

from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices
from ...problems.ambiguity import DroProblem
from ...problems.losses.scalar import Linear, ScalarLoss, Symmetrised
from ...problems.sip import AffineScaling
from ...problems.statistics import SampleStatistics
from .move_space import MoveSpace

_MAX_CONVEXITY = 0.9
"""At 1 a move's objective stops being concave. Beyond this, it is treated as if it had several local maxima."""


class Family(NamedTuple):
    gradient: Array
    """(features, 1) @ gradient is the gradient of a score in y, but for its piece's factor."""
    cross_derivative: Array
    """The change of that gradient with each coordinate of a move."""


class PieceTable(MoveSpace):
    def __init__(
        self, problem: DroProblem, statistics: SampleStatistics, scaling: AffineScaling, allow_dummy: bool = True
    ) -> None:
        """Without `allow_dummy`, only real samples move."""
        deadline.check()
        loss = problem.loss.piecewise
        assert loss
        ball = problem.ball
        super().__init__(ball, statistics, has_labels=bool(loss.labels))
        self.scaling = scaling
        self.price_unit = float(scaling.basis[-1, -1]) * ball.has_budget
        """The derivative of the price in y[-1]."""
        self._feature_map = loss.features

        in_features = loss.in_features(statistics.pooled.mean[None])[0]
        forms = [in_features.bilinear_forms(problem.decision.size, label) for label in loss.labels or [0.0]]
        phi = forms[0][0][0]
        self.curved = not phi.is_affine
        self.phi: ScalarLoss = phi if self.curved else Linear()
        """The scalar loss of a move. An affine one's slope is taken into the matrices."""
        symmetric = self.curved and loss.predicts == "number"
        self.fixed_phi = Symmetrised(phi) if symmetric else self.phi
        """That of a fixed constraint. For a curved regression, one constraint serves both signs of the residual."""
        self.phi_count = 2 if ball.flip_cost else 1
        """So many of a sample's fixed constraints, the first, apply `fixed_phi`. The others are just their scores."""

        moving = self._move_matrices(forms)
        fixed = [self._fixed_matrices(stratum, problem, symmetric) for stratum in moving]
        self.matrices = np.array([matrix for stratum in moving + fixed for matrix in stratum])
        self.moving: Indices = np.arange(len(moving) * len(moving[0])).reshape(len(forms), -1)
        """For each stratum, the pieces that its moves may have."""
        self.fixed: Indices = self.moving.size + np.arange(len(fixed) * len(fixed[0])).reshape(len(forms), -1)
        """For each stratum, the pieces of its fixed constraints."""
        self.smooth = self.curved and self.fixed.shape[1] == 1
        """Whether the cost of a sample that stays has no kink."""
        self.label_costs = np.zeros(len(self.matrices))
        if ball.flip_cost:
            self.label_costs[self.moving[:, 1]] = ball.flip_cost
            self.label_costs[self.fixed[:, 1]] = ball.flip_cost
        self.start_forms = np.append(scaling.start, 1.0) @ self.matrices
        """At y = 0, a score is start_forms[k] @ (features, 1)."""

        self._lay_out_moves()
        self._sort_into_families()
        self.has_dummy = allow_dummy and _one_move_suffices(problem) and bool(self.movable[self.moving].all())
        """Whether the only move is that of a dummy sample."""

    def _move_matrices(self, forms: list[list[tuple[ScalarLoss, Array]]]) -> list[list[Array]]:
        size = len(self.scaling.start)
        strata = [[_padded(phi, matrix, size) for phi, matrix in stratum] for stratum in forms]
        if not self.ball.flip_cost:
            return strata
        # A classifier's loss lies in its first piece, and the other label's serves a sample that is flipped.
        return [[stratum[0], other[0], *stratum[1:]] for stratum, other in zip(strata, strata[::-1], strict=True)]

    def _fixed_matrices(self, moving: list[Array], problem: DroProblem, symmetric: bool) -> list[Array]:
        fixed = moving[: self.phi_count] if self.curved else list(moving)
        if symmetric and self.phi.asymptote_offset is not None:
            # Huber's asymptotes add nothing to the loss, but they warn Newton's method of a sharp bend.
            offset = np.zeros_like(moving[0])
            offset[-1, -1] = self.phi.asymptote_offset
            fixed += [self.phi.max_slope * matrix + offset for matrix in moving]
        if problem.tail:
            threshold = np.zeros_like(moving[0])  # For v_i >= t.
            threshold[problem.decision.size, -1] = 1.0
            fixed.append(threshold)
        return fixed

    def _lay_out_moves(self) -> None:
        slopes = self._pull_back(self.start_forms)[:, self.columns] * self.units
        self.start_slopes = self.norm.slopes_in_coordinates(slopes.T)
        """For each piece a column: the slope of its score in a move's coordinates, at y = 0."""
        self.movable = np.count_nonzero(self._pull_back(self.matrices)[:, :, self.columns], axis=(1, 2)) > 0
        """For each piece, whether a move can change its score."""
        self.coordinates_per_sample = int(self.movable[self.moving[0]].sum()) * self.norm.size

    def _sort_into_families(self) -> None:
        """A piece's factor is the entry of its gradient's matrix that is largest in size."""
        entries = self.matrices[:, :-1].reshape(len(self.matrices), -1)
        self.factors = entries[np.arange(len(entries)), np.abs(entries).argmax(axis=1)]
        self.family_of = np.zeros(len(entries), dtype=int)
        self.families: list[Family] = []
        known: dict[bytes, int] = {}
        for piece in np.flatnonzero(self.factors).tolist() or [0]:
            normalised = self.matrices[piece, :-1] / (self.factors[piece] or 1.0) + 0.0  # With no negative zeros.
            self.family_of[piece] = known.setdefault(normalised.tobytes(), len(known))
            if len(known) > len(self.families):
                gradient = normalised.T @ self.scaling.basis
                in_columns = self._pull_back(gradient.T).T[self.columns] * self.units[:, None]
                self.families.append(Family(gradient, self.norm.slopes_in_coordinates(in_columns)))

    def point(self, y: Array) -> Array:
        return self.scaling.start + self.scaling.basis @ y

    def price(self, y: Array) -> float:
        return self.scaling.start[-1] * self.ball.has_budget + self.price_unit * y[-1]

    def features(self, samples: Array) -> Array:
        return self._feature_map(samples) if self._feature_map else samples

    def feature_changes(self, steps: Array) -> Array:
        """For steps of the movable columns, in distance units."""
        changes = np.zeros((len(steps), self.matrices.shape[2] - 1))
        changes[:, self.columns] = steps * self.units
        return self._feature_map.map_steps(changes) if self._feature_map else changes

    def _pull_back(self, slopes: Array) -> Array:
        """From slopes in the features to slopes in the sample's columns."""
        return self._feature_map.pull_back(slopes) if self._feature_map else slopes

    def has_several_maxima(self, y: Array) -> bool:
        """Whether a sample's best move may jump, for the logistic loss at order 2.

        A rise r in the score is worth  phi(score + r) - price * (r / L)^2,  with L the dual norm of the weights.
        That is concave while  L^2 * max phi'' < 2 * price.
        """
        if not (self.phi.peak_curvature and self.ball.has_budget and self.ball.order == 2):
            return False
        slopes = self._pull_back(np.append(self.point(y), 1.0) @ self.matrices[0])
        dual_norm = np.linalg.norm(np.append(slopes[self.columns] * self.units, 0.0), self.ball.dual_norm)
        return bool(dual_norm**2 > 2 / self.phi.peak_curvature * _MAX_CONVEXITY * self.price(y))


def _one_move_suffices(problem: DroProblem) -> bool:
    """For the logistic loss at order 1 with no support, a move gains only if  price < dual norm of the weights.

    It then gains without end, from any sample. So the samples can all stay, and one dummy's move bounds the price.
    """
    ball = problem.ball
    if problem.loss.smooth_order != 1 or problem.tail or ball.flip_cost or not isinstance(ball.support, tuple):
        return False
    bounded = any(np.isfinite([support.lower[:-1], support.upper[:-1]]).any() for support in ball.support)
    return ball.has_budget and ball.order == 1 and not bounded


def _padded(phi: ScalarLoss, matrix: Array, size: int) -> Array:
    """From a form in (x, 1) to one in (point, 1), times the slope of an affine phi."""
    padded = np.insert(matrix, [-1] * (size + 1 - len(matrix)), 0.0, axis=0)
    return padded * phi.max_slope if phi.is_affine else padded
