"""An agent's side: the sums over its rows. All the models of a request share each pass over them.

Row i has the mass p_i and the score s_i. Its loss is the largest of the pieces f_k(s_i, t). One piece is smooth, and
its derivatives are summed as they are. Several pieces are smoothed by a logarithmic barrier, in primal-dual form:

    level v = argmin  v - mu sum_k log(v - f_k),      slacks e_k = v - f_k,      multipliers z_k > 0 that sum to one.

With D_k = z_k / e_k, and a bar for the mean with the weights D, Newton's step towards z_k e_k = sigma mu has

    gradient   sigma sum_k (mu / e_k) f_k'  +  (1 - sigma) bar(f')
    Hessian    sum_k z_k f_k''  +  sum_k D_k (f_k' - bar(f')) (f_k' - bar(f'))'
    new z_k    sigma mu / e_k  +  (1 - sigma) D_k / sum(D)  +  D_k (df_k - bar(df)),

where df_k is the change in the piece along the step. Whatever z is, sum_k z_k f_k lies below the loss, and so does its
tangent: that is the plane from which the root proves a lower bound.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common import work
from ...common.arrays import Array, Indices, pack
from ...common.samples import Samples, dense, is_sparse, last_column, row_batches, with_last_column
from ...problems.clusters import Atoms
from ...problems.losses.linear_models import against_the_rest
from ...problems.penalised import ScorePiece, score_coefficients
from ..leverage_guard import LeverageGuard
from .family import Family
from .queries import Evaluation, GrowthQuery, LeverageQuery, Query, RoomQuery, Sums

_GRAM_ROWS = 1024
"""The fewest rows in one matrix product, below which it runs slower."""
_KEPT_FRACTION = 0.1
"""No multiplier falls below this fraction of itself in one step."""
_LEVEL_ITERATIONS = 3


class _Barrier(NamedTuple):
    """What the next step needs of a point. Arrays are indexed by piece and row, or by piece, model and row."""

    mu: Array
    z: Array
    central_z: Array
    """mu / e."""
    scaling: Array
    """D."""
    s_slopes: Array
    t_slopes: Array


class _RowTerms(NamedTuple):
    """The terms of `Sums`, by model and row. The slopes are in s and in t, and the curvatures in ss, st and tt."""

    values: list[Array]
    s_slopes: list[Array]
    t_slopes: list[Array]
    curvatures: list[Array]


class LocalRows:
    def __init__(
        self, family: Family, atoms: Atoms, folds: Indices | None, labels: Array | None, guarded: bool
    ) -> None:
        """`labels` stand in for the last column. A `guarded` agent objects to sums that would rest on single rows."""
        self._family = family
        self._loss = family.problem.loss
        self._samples = family.internal_samples(atoms.points)
        self._given = atoms.points
        self._labels = last_column(atoms.points).copy() if labels is None and self._loss.labels else labels
        self._masses: dict[int | None, Array] = {}
        for fold in {model.fold for model in family.models}:
            self._masses[fold] = atoms.weights / family.moments(fold).count * (1.0 if fold is None else folds != fold)
        self._guarded = guarded
        self._guards: dict[int | None, LeverageGuard] = {}
        self._slopes: dict[int, Array] = {}
        """For each model, the plane's slope in each row's score."""
        self._barriers: dict[int, tuple[_Barrier, _Barrier]] = {}
        """For each model of several pieces: where its last step began, and where that ended."""

    def answer(self, queries: Sequence[Query]) -> tuple[Array, ...]:
        answers: dict[int, Array] = {}
        by_pieces = defaultdict[tuple[ScorePiece, ...], list[Evaluation]](list)
        for query in queries:
            work.count_subproblem(self._samples.size)
            if isinstance(query, Evaluation):
                by_pieces[self._family.forms[query.model].pieces].append(query)
            elif isinstance(query, GrowthQuery):
                answers[query.model] = self._growth(query)
            elif isinstance(query, RoomQuery):
                answers[query.model] = self._room(query)
            else:
                answers[query.model] = np.array([float(self._objects(query))])
        for pieces, alike in by_pieces.items():
            answers |= self._evaluate(pieces, alike)
        return tuple(answers[query.model] for query in queries)

    # The linear map from x to the scores, and its transpose. Each takes several models at once.

    def _masses_of(self, model: int) -> Array:
        return self._masses[self._family.models[model].fold]

    def _signs(self, model: int) -> Array | float:
        """A score is  -sign * prediction,  plus any target."""
        label = self._family.models[model].label
        if self._labels is None:
            return 1.0
        return self._labels if label is None else against_the_rest(self._labels, label)

    def _scores(self, x: Array, signs: Array | float, with_target: bool = True) -> Array:
        coefficients = score_coefficients(self._loss, x)
        if not self._loss.predicts:
            return coefficients @ self._samples.T
        coefficients[:, -1] *= with_target
        return signs * (coefficients @ self._samples.T - x[:, -1:])

    def _pull_back(self, slopes: Array, signs: Array | float) -> Array:
        """From a slope in each row's score, along the last axis, to their sum as a gradient in x."""
        in_prediction = (-signs * slopes).reshape(-1, slopes.shape[-1])
        gradients = in_prediction @ self._samples
        if self._loss.predicts:
            gradients[:, -1] = in_prediction.sum(axis=1)
        return gradients.reshape(*slopes.shape[:-1], -1)

    def _gram(self, weights: Array, columns: Indices) -> Array:
        """sum_i weights_i u_i u_i', where u_i holds these entries of (features, 1). The columns are in rising order."""
        samples, roots = self._samples, np.sqrt(weights)
        has_all = len(columns) == samples.shape[1]
        if is_sparse(samples):
            scaled = self._sparse_design.copy() if has_all else self._sparse_design[:, columns]
            scaled.data *= np.repeat(roots, np.diff(scaled.indptr))
            scaled.eliminate_zeros()  # Those of the rows that a fold leaves out.
            return (scaled.T.tocsr() @ scaled).toarray()
        has_ones = bool(self._loss.predicts) and samples.shape[1] - 1 in columns[-1:]
        gram = np.zeros((len(columns), len(columns)))
        for batch in row_batches(samples, _GRAM_ROWS):
            scaled = (samples[batch] if has_all else samples[batch].take(columns, axis=1)) * roots[batch, None]
            if has_ones:
                scaled[:, -1] = roots[batch]
            gram += scaled.T @ scaled
        return gram

    @cached_property
    def _sparse_design(self) -> Samples:
        """Only a linear model's samples are ever sparse."""
        return with_last_column(self._samples, np.ones(self._samples.shape[0]))

    # Evaluations

    def _evaluate(self, pieces: tuple[ScorePiece, ...], queries: list[Evaluation]) -> dict[int, Array]:
        models = [query.model for query in queries]
        points = np.array([query.point for query in queries])
        masses = np.array([self._masses_of(model) for model in models])
        signs = 1.0 if self._labels is None else np.array([self._signs(model) for model in models])
        scores = self._scores(points[:, :-1], signs)
        mu = np.array([[query.mu] for query in queries])
        if len(pieces) == 1:
            terms = _smooth_terms(pieces[0], scores, points[:, -1:], mu)
        else:
            terms = self._barrier_terms(pieces, queries, scores, signs, mu)

        def mean(by_row: Array) -> Array:
            return (by_row * masses).sum(axis=-1)

        def gradients(s_slopes: list[Array], t_slopes: list[Array]) -> Array:
            in_x = self._pull_back(np.array(s_slopes) * masses, signs)
            in_t = mean(np.array(t_slopes)) if t_slopes else np.zeros(in_x.shape[:-1])
            return np.concatenate([in_x, in_t[..., None]], axis=-1)

        loss, *others = mean(np.array(terms.values))
        plane, level, log_slacks = others or (loss, loss, 0 * loss)
        positive_share = score_size = 0 * loss
        if isinstance(signs, np.ndarray):
            positive_share, score_size = mean(1.0 * (signs > 0)), mean(np.abs(scores))
        scalars = np.column_stack([loss, positive_share, score_size, plane, level, log_slacks])
        slopes = gradients(terms.s_slopes, terms.t_slopes)
        in_ss, *with_t = terms.curvatures
        borders = gradients(with_t[:1], with_t[1:])[0] if with_t else None

        answers = {}
        for k, (model, _, columns, *_) in enumerate(queries):
            self._slopes[model] = terms.s_slopes[0][k]
            hessian = np.empty(0)
            if columns is not None:
                hessian = pack(self._gram(masses[k] * in_ss[k], columns))
                if borders is not None:
                    hessian = np.concatenate([hessian, borders[k, columns], borders[k, -1:]])
            answers[model] = Sums._make([*scalars[k], slopes[:, k], hessian]).packed()
        return answers

    def _barrier_terms(
        self, pieces: tuple[ScorePiece, ...], queries: list[Evaluation], scores: Array, signs: Array | float, mu: Array
    ) -> _RowTerms:
        t = np.array([query.point[-1:] for query in queries])
        values, slopes, curvatures = np.array([_piece_derivatives(piece, scores, t) for piece in pieces]).swapaxes(0, 1)
        sign, shift, discount = np.array([[p.sign, p.shift, p.discount] for p in pieces]).T[..., None, None]
        s_slopes, t_slopes = sign * slopes, shift * slopes - discount

        largest = values.max(axis=0)
        slacks = _slacks((largest - values) / mu)  # In units of mu.
        central_z = 1 / slacks
        central_z /= central_z.sum(axis=0)
        z = self._multipliers(queries, signs, central_z)
        scaling = z / (slacks * mu)
        for k, query in enumerate(queries):
            reached = _Barrier(mu[k], *(part[:, k] for part in (z, central_z, scaling, s_slopes, t_slopes)))
            self._barriers[query.model] = self._step_origin(query) or reached, reached

        shares = scaling / scaling.sum(axis=0)
        level = largest + mu * slacks.min(axis=0)
        terms = _RowTerms([largest, _dot(z, values), level, np.log(slacks * mu).sum(axis=0)], [], [], [])
        terms.s_slopes.extend(_dot(weights, s_slopes) for weights in (z, central_z, shares))
        s_deviations = s_slopes - terms.s_slopes[-1]
        terms.curvatures.append(_dot(z * sign**2, curvatures) + _dot(scaling, s_deviations**2))
        if shift.any() or discount.any():
            terms.t_slopes.extend(_dot(weights, t_slopes) for weights in (z, central_z, shares))
            t_deviations = t_slopes - terms.t_slopes[-1]
            terms.curvatures.append(_dot(z * sign * shift, curvatures) + _dot(scaling, s_deviations * t_deviations))
            terms.curvatures.append(_dot(z * shift**2, curvatures) + _dot(scaling, t_deviations**2))
        return terms

    def _step_origin(self, query: Evaluation) -> _Barrier | None:
        if query.step is None:
            return None
        earlier, last = self._barriers[query.model]
        return earlier if query.is_retry else last

    def _multipliers(self, queries: list[Evaluation], signs: Array | float, central_z: Array) -> Array:
        """The new z. Each row goes as far towards it as keeps its own multipliers positive."""
        steps = np.array([0 * query.point if query.step is None else query.step for query in queries])
        score_steps = self._scores(steps[:, :-1], signs, with_target=False)
        z = central_z.copy()
        for k, query in enumerate(queries):
            if origin := self._step_origin(query):
                sigma = query.mu / origin.mu
                shares = origin.scaling / origin.scaling.sum(axis=0)
                changes = origin.s_slopes * score_steps[k] + origin.t_slopes * steps[k, -1]
                target = sigma * origin.central_z + (1 - sigma) * shares
                target += origin.scaling * (changes - _dot(shares, changes))
                largest_fall = (1 - target / origin.z).max(axis=0)
                lengths = (1 - _KEPT_FRACTION) / np.maximum(largest_fall, 1 - _KEPT_FRACTION)
                z[:, k] = origin.z + lengths * (target - origin.z)
        return z / z.sum(axis=0)

    # The other queries

    def _growth_weights(self, model: int) -> tuple[Array, Array]:
        """For each row, a slope e and a margin m with  max(q, 0) >= e q + m |q|.  For |q| they are 0 and 1."""
        slopes = self._slopes[model]
        if self._family.forms[model].is_two_sided:
            return np.zeros_like(slopes), np.ones_like(slopes)
        e = np.clip(slopes / self._family.forms[model].max_slope, 0.0, 1.0)
        return e, np.minimum(e, 1 - e)

    def _growth(self, query: GrowthQuery) -> Array:
        model, columns = query
        masses = self._masses_of(model)
        e, m = self._growth_weights(model)
        gradient = self._pull_back(masses * e, self._signs(model))
        return np.concatenate([gradient[columns], pack(self._gram(masses * m**2, columns))])

    def _room(self, query: RoomQuery) -> Array:
        """sum_i p_i sum_k z_ik * (how far row i can go before it meets the support), over the pieces of slope L."""
        model, direction, slack = query
        family, samples = self._family, self._given
        form = family.forms[model]
        if len(form.pieces) > 1:
            _, barrier = self._barriers[model]
            z, slopes = barrier.z, barrier.s_slopes
        else:
            z, slopes = 1.0, self._slopes[model][None]
        signs = np.broadcast_to(self._signs(model), len(samples))
        boxes = family.problem.ball.supports(family.statistics)
        stratum = 1 * (signs > 0) if len(boxes) > 1 else np.zeros(len(samples), dtype=int)
        lower, upper = np.array([[box.lower, box.upper] for box in boxes]).swapaxes(0, 1)

        room = 0.0
        for side in (1.0, -1.0):
            weights = self._masses_of(model) * (z * (slopes == side * form.max_slope)).sum(axis=0)
            for batch in row_batches(samples) if weights.any() else ():
                steps = side * signs[batch, None] * direction
                up = _lengths(upper[stratum[batch]] - samples[batch], steps + slack)
                down = _lengths(samples[batch] - lower[stratum[batch]], slack - steps)
                room += weights[batch] @ np.minimum(np.minimum(up, down), 1e100)
        return np.array([room])

    def _objects(self, query: LeverageQuery) -> bool:
        model, point = query
        masses = self._masses_of(model)
        if not (self._guarded and masses.any()):
            return False
        fold = self._family.models[model].fold
        if fold not in self._guards:
            phi = self._family.forms[model].pieces[0].phi
            self._guards[fold] = LeverageGuard(dense(self._samples)[:, :-1], masses, phi)
        if point is None:
            return not self._guards[fold].allows_weights(self._growth_weights(model)[1] ** 2)
        return not self._guards[fold].allows(self._scores(point[None, :-1], self._signs(model))[0])


def _piece_derivatives(piece: ScorePiece, scores: Array, t: Array) -> tuple[Array, Array, Array]:
    """The piece's value, and the first two derivatives of its phi."""
    value, slope, curvature = piece.phi.derivatives(piece.sign * scores + (piece.shift * t + piece.offset))
    return value - piece.discount * t if piece.discount else value, slope, curvature


def _smooth_terms(piece: ScorePiece, scores: Array, t: Array, mu: Array) -> _RowTerms:
    """Where a loss is affine beyond some score, the secant through its minimum lends it a curvature."""
    value, slope, curvature = _piece_derivatives(piece, scores, t)
    if mu.any():
        curvature = np.maximum(curvature, mu * slope / np.where(scores == 0, 1.0, scores))
    if not piece.shift:
        return _RowTerms([value], [piece.sign * slope], [], [curvature])
    curvatures = [curvature, piece.sign * piece.shift * curvature, piece.shift**2 * curvature]
    return _RowTerms([value], [piece.sign * slope], [piece.shift * slope], curvatures)


def _slacks(gaps: Array) -> Array:
    """u + gaps, for the u with  S(u) = sum_k 1 / (u + gaps_k) = 1.  Newton's method on 1 / S, which is near linear."""
    u = 1.0
    for _ in range(_LEVEL_ITERATIONS):
        inverses = 1 / (u + gaps)
        total = inverses.sum(axis=0)
        u = u + total * (total - 1) / _dot(inverses, inverses)
    return u + gaps


def _dot(weights: Array, values: Array) -> Array:
    """The sum over the pieces."""
    return (weights * values).sum(axis=0)


def _lengths(room: Array, speeds: Array) -> Array:
    """For each row, how far it can go at these speeds before some column has no room left."""
    return np.divide(np.maximum(room, 0.0), speeds, np.full(room.shape, np.inf), where=speeds > 0).min(axis=1)
