"""The problems in which robustness is a penalty on the weights.

A linear model's loss depends on a sample through one score,

    s = target - prediction,   or for a classifier   s = -label * prediction,   or for a portfolio   s = -x @ returns.

A move of distance one changes the score by at most t = the dual norm of v, where v holds each column's coefficient in
the score times its unit of distance. If no support is in the way, every sample can gain at that rate. With L the
loss's largest slope, the worst-case mean is then

    order 1                  mean loss(s) + radius L t
    the same, label cost k   mean max(loss(s), loss(-s) - k L t) + radius L t,   at the best t >= dual norm of v
    order inf                mean max(loss(s + radius t), loss(s - radius t))
    order 2, squared loss    (root of mean s^2  +  radius t)^2

A loss whose slope is L everywhere, as the absolute loss's and a portfolio's is, has the first form at every order.
A support can only lower the worst case, so with one these are upper bounds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .ambiguity import Ball, DroProblem, Hull
from .losses.loss import Loss
from .losses.scalar import Linear, ScalarLoss, Symmetrised


class ScorePiece(NamedTuple):
    """The function (s, t) -> phi(sign * s + shift * t + offset) - discount * t."""

    phi: ScalarLoss
    sign: float
    offset: float = 0.0
    shift: float = 0.0
    discount: float = 0.0


class LinearGrowth(NamedTuple):
    """loss(s, t) >= max(rising * s, -falling * s) - offset - discount * t."""

    rising: float
    falling: float
    offset: float = 0.0
    discount: float = 0.0


@dataclass(frozen=True)
class PenalisedForm:
    """mean of the largest piece + penalty * t.  Or if `under_root`:  (root of that mean + penalty * t)^2."""

    pieces: tuple[ScorePiece, ...]
    penalty: float
    max_slope: float
    """L."""
    is_two_sided: bool
    """Whether the loss grows with the score on both sides. A classifier's does only if its labels can flip."""
    under_root: bool = False

    @property
    def has_free_norm(self) -> bool:
        """Whether the pieces depend on t, which is then a variable with t >= the dual norm of v."""
        return any(piece.shift or piece.discount for piece in self.pieces)

    def growth(self, score: float) -> LinearGrowth:
        """From the tangents at this positive score and at its negative, for a loss that is never below zero."""
        if self.under_root:
            return LinearGrowth(1.0, 1.0)  # A root mean square is at least the mean size.
        rising, rising_offset = self._tangent(score)
        falling, falling_offset = self._tangent(-score) if self.is_two_sided else (0.0, 0.0)
        discount = max(piece.discount for piece in self.pieces)
        return LinearGrowth(rising, -falling, max(-rising_offset, -falling_offset, 0.0), discount)

    def _tangent(self, score: float) -> tuple[float, float]:
        """The slope and the offset of a line below the largest piece at t = 0."""
        lines = []
        for phi, sign, offset, *_ in self.pieces:
            argument = np.array(sign * score + offset)
            lines.append((float(phi.value(argument)), sign * float(phi.slope(argument))))
        value, slope = max(lines)
        return slope, value - slope * score


def penalised_form(problem: DroProblem) -> PenalisedForm | None:
    """That of the problem without its support. None if it has none, or if its worst case is then infinite."""
    loss, ball = problem.loss, problem.ball
    pieces = _score_pieces(loss)
    if not pieces or problem.tail or problem.integer or ball.integer or ball.split:
        return None
    max_slope = max(piece.phi.max_slope for piece in pieces if piece.sign)
    has_one_slope = all(piece.phi.is_affine and piece.sign and piece.phi.max_slope == max_slope for piece in pieces)
    is_two_sided = loss.predicts == "number" or bool(ball.flip_cost)

    if ball.radius == 0:
        return PenalisedForm(_merged(pieces), 0.0, max_slope, is_two_sided) if loss.predicts else None
    if has_one_slope or (ball.order == 1 and max_slope < np.inf):
        discount = max_slope * (ball.flip_cost or 0.0)
        flipped = [piece._replace(sign=-piece.sign, discount=discount) for piece in pieces if discount and piece.sign]
        return PenalisedForm((*_merged(pieces), *flipped), ball.radius * max_slope, max_slope, is_two_sided)
    if ball.order == np.inf:
        shifted = tuple(piece._replace(shift=ball.radius * abs(piece.sign)) for piece in pieces)
        return PenalisedForm(shifted, 0.0, max_slope, is_two_sided)
    if ball.order == 2 and loss.is_square:
        return PenalisedForm(_merged(pieces), ball.radius, max_slope, is_two_sided, under_root=True)
    return None


def is_root_form(problem: DroProblem) -> bool:
    """Whether it is the squared loss at order 2 with no support."""
    form = penalised_form(problem)
    return bool(form and form.under_root and is_unconfined(problem.ball))


def is_unconfined(ball: Ball) -> bool:
    """Whether no support is in the way of any move, so that a penalised form is the worst case itself."""
    return ball.radius == 0 or not has_limits(ball)


def has_limits(ball: Ball) -> bool:
    if isinstance(ball.support, Hull):
        return True
    columns = slice(-1 if len(ball.support) > 1 else None)  # A support for each label fixes the last column.
    return any(
        len(support.rows) or np.isfinite([support.lower[columns], support.upper[columns]]).any()
        for support in ball.support
    )


def score_coefficients(loss: Loss, x: Array) -> Array:
    """For x, or for each row of it: the coefficients of a sample's entries in the score of the label +1."""
    coefficients = -x
    if loss.predicts:
        coefficients[..., -1] = 0.0 if loss.labels else 1.0
    return coefficients


def _score_pieces(loss: Loss) -> tuple[ScorePiece, ...]:
    """A model with no weights has the score -intercept at a target of zero, or at the label +1."""
    if loss.is_linear:
        return (ScorePiece(Linear(), 1.0),)
    if not (model := loss.linear_model):
        return ()
    at_zero, at_one = (model.with_features(None).pieces(np.array([-score]), 1.0) for score in (0.0, 1.0))
    return tuple(
        ScorePiece(piece.scalar_loss, float(other.offset - piece.offset), float(piece.offset) + 0.0)
        for piece, other in zip(at_zero, at_one, strict=True)
    )


def _merged(pieces: tuple[ScorePiece, ...]) -> tuple[ScorePiece, ...]:
    """One curved function of s and of -s is a single smooth piece."""
    first, *others = pieces
    if not first.phi.is_affine and not first.offset and others == [first._replace(sign=-first.sign)]:
        return (ScorePiece(Symmetrised(first.phi), 1.0),)
    return pieces


def with_radius(problem: DroProblem, radius: float) -> DroProblem:
    return replace(problem, ball=replace(problem.ball, radius=radius))
