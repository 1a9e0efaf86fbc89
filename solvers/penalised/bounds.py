"""One model's best bounds so far, from the sums at each iterate. certificate.py has the argument for the lower."""

from functools import cached_property

import numpy as np

from ...common.arrays import EPSILON, Array, Indices
from ...oracles.rounding import RoundingErrors
from ...problems.penalised import LinearGrowth, is_unconfined, score_coefficients
from ...problems.sip import RoundingLevel
from .certificate import Certificate, Enclosure, Plane, certify, certify_linear
from .family import may_have_room
from .model import Asking, Iterate, StandardisedModel, Step
from .queries import GrowthQuery, LeverageQuery, Progress, RoomQuery
from .standardised import SUM_ERROR

_UNPENALISED = 1e-9
"""A weight whose penalty is below this fraction of the loss's slope is bounded as if it had none."""
_MAX_ENCLOSURES = 4
_FIRST_LOOK = 0.05
"""At this relative gap it first asks whether the support has room, so as not to go on in vain."""


class ModelBounds:
    def __init__(self, model: StandardisedModel) -> None:
        self._model = model
        self._variables = model.variables
        self._rounding = RoundingErrors(model.coordinates, model.family.conditioning.typical_sizes, clustered=False)
        self._is_confined = not is_unconfined(model.problem.ball)
        self.is_support_in_the_way = self._is_confined and not may_have_room(model.problem, model.form)
        """If so, there is no lower bound to be had here."""
        self._has_had_room = False
        self._enclosure: Enclosure | None = None
        self._enclosures_tried = 0
        self.progress = Progress(model.index, lower=0.0 if model.loss.predicts else -np.inf)

    def are_met(self, stuck: bool = False) -> bool:
        progress = self.progress
        return progress.x is not None and progress.rule(self._model.tolerance).is_met(progress.lower, stuck)

    def margin(self, at: Iterate) -> float:
        """The most that rounding can have moved the mean loss, or the plane's value."""
        in_t = abs(at.sums.gradients[0, -1] * at.y[-1])
        return self._rounding.margin(at.x, at.sums.loss) + SUM_ERROR * (abs(at.sums.loss) + in_t)

    def update(self, at: Iterate, last: Step | None) -> Asking[None]:
        """The iterate must be the point that the agents last evaluated, as any further query is about their slopes."""
        model, margin = self._model, self.margin(at)
        if at.is_allowed:
            self._offer(at, margin)
        if self.progress.x is None or self.is_support_in_the_way:
            return
        certificate = yield from self._certificate(at, margin, last)
        if certificate is None:
            return
        lower = max(certificate.lower_bound, 0.0) ** 2 if model.form.under_root else certificate.lower_bound
        if lower > self.progress.lower and (not self._is_confined or (yield from self._holds_within(certificate))):
            self.progress = self.progress._replace(lower=lower)

    # The upper bound

    def _offer(self, at: Iterate, margin: float) -> None:
        """The decision nearest to the iterate that the user can be given, if it is the best so far."""
        model, variables = self._model, self._variables
        form, coordinates, ball = model.form, model.coordinates, model.problem.ball
        x, y = at.x, at.y
        if variables.rows or coordinates.origin.any() or coordinates.features:
            x = coordinates.repair(x, variables.basis)
            if not coordinates.is_admissible(x):
                return
            y = y + variables.of_point(np.append(x - at.x, 0.0))

        # The sums were taken at the iterate. This is the most that the scores' root mean square change can add.
        t = max(model.norm(y) * (1 + SUM_ERROR), y[-1] * form.has_free_norm) * variables.t_unit
        score_change = float(np.abs(y - at.y).sum())
        if ball.order == np.inf and form.has_free_norm:
            score_change += ball.radius * (t - at.y[-1] * variables.t_unit)
        loss = at.sums.loss + margin
        loss += model.loss.linear_model.max_increase(score_change, loss) if model.loss.linear_model else score_change

        if form.under_root:
            root = (loss**0.5 + form.penalty * t) * (1 + 4 * EPSILON)
            upper, price = root * root, t * root / ball.radius
        else:
            upper = loss + form.penalty * t * (1 + 4 * EPSILON)
            price = form.penalty * t / (ball.order * ball.budget) if ball.has_budget else 0.0
        if upper < self.progress.upper:
            original, level = coordinates.to_original(x), self._rounding_level(x, upper)
            self.progress = Progress(model.index, original, float(price), float(upper), self.progress.lower, *level)

    def _rounding_level(self, x: Array, cost: float) -> RoundingLevel:
        return self._rounding.level(x, cost, None) if self._knows_rounding_level else RoundingLevel(0.0, 0.0)

    @cached_property
    def _knows_rounding_level(self) -> bool:
        """It is that of a typical row, so the rows must have been searched for outliers."""
        loss, moments = self._model.loss, self._model.coordinates.statistics.pooled
        return moments.has_products and bool(loss.labels or (loss.predicts and moments.varies[-1]))

    # The lower bound

    def _certificate(self, at: Iterate, margin: float, last: Step | None) -> Asking[Certificate | None]:
        model, variables = self._model, self._variables
        linear_model = model.loss.linear_model
        # The root mean square of the rows' slopes is at most the rate at which the mean loss can rise.
        steepness = linear_model.max_increase(2.0**-500, at.sums.loss) * 2.0**500 if linear_model else 1.0
        plane = self._plane(at, margin, steepness)
        if model.form.under_root:
            plane, steepness = self._plane_of_root(at, plane, margin), 1.0
        strengths = (model.penalty + abs(plane.slopes[-1])) * model.norm.factors
        penalised = strengths > _UNPENALISED * steepness

        if not linear_model:
            box = model.problem.decision.with_implied_bounds()
            widths = variables.of_widths(np.maximum(box.upper - at.x, at.x - box.lower))
            return certify_linear(plane, model.norm, model.penalty, penalised, widths)

        enclosure = yield from self._enclose(at, variables.columns[~penalised[variables.columns]], last)
        if enclosure is None:
            return None
        growth = model.form.growth(model.typical_score(at))
        growth = growth._replace(discount=growth.discount * variables.t_unit)
        mean_score = self._mean_score(at, growth, margin)
        return certify(plane, model.norm, model.penalty, penalised, enclosure, growth, mean_score)

    def _mean_score(self, at: Iterate, growth: LinearGrowth, margin: float) -> float:
        """At least the mean |score| at the iterate.

        A classifier's has been summed, up to rounding. It is also at most sum |y|, as no column's root mean square is
        above one. A regression's loss grows on both sides, and only rises with t. So at t >= 0,

            mean loss >= the lesser slope * mean |score| - offset.
        """
        if self._model.loss.labels:
            sizes = np.abs(at.y[:-1])
            error = SUM_ERROR * len(sizes) * float(self._variables.sizes[:-1] @ sizes)
            return min(at.sums.score_size + error, float(sizes.sum()))
        if at.y[-1] < 0:
            return np.inf
        loss = at.sums.loss + margin
        loss = loss**0.5 if self._model.form.under_root else loss
        return (loss + growth.offset) / min(growth.rising, growth.falling)

    def _plane(self, at: Iterate, margin: float, steepness: float) -> Plane:
        """The agents' plane, plus  multipliers @ (matrix @ y - limits),  which is at most zero where y is allowed."""
        rows, multipliers = self._variables.rows, at.multipliers
        value, slopes = at.sums.plane - margin, at.sums.gradients[0]
        errors = SUM_ERROR * steepness * self._variables.sizes
        errors[-1] = SUM_ERROR * abs(slopes[-1])
        if rows and multipliers is not None:
            multipliers = np.append(multipliers[: rows.equations], np.maximum(multipliers[rows.equations :], 0.0))
            slope_sizes = np.abs(multipliers) @ rows.sizes
            value += multipliers @ (rows.matrix @ at.y - rows.limits)
            value -= SUM_ERROR * (slope_sizes @ np.abs(at.y) + np.abs(multipliers) @ np.abs(rows.limits))
            slopes = slopes + multipliers @ rows.matrix
            errors += SUM_ERROR * slope_sizes
        return Plane(at.y, float(value), slopes, errors)

    def _plane_of_root(self, at: Iterate, plane: Plane, margin: float) -> Plane:
        """With s0 the scores at the iterate, and any r >= their root mean square:  root of f >= mean(s0 s) / r.

        And mean(s0 s) is half the sum of f at the iterate and its tangent there.
        """
        twice_root = 2 * self._model.root(at) * (1 + SUM_ERROR)
        value = (at.sums.loss - margin + plane.value) / twice_root
        return Plane(at.y, value, plane.slopes / twice_root, plane.errors / twice_root)

    def _enclose(self, at: Iterate, entries: Indices, last: Step | None) -> Asking[Enclosure | None]:
        """It takes a query of its own, unless the only entry is the intercept."""
        model, variables = self._model, self._variables
        if entries.tolist() == [variables.size - 1] * variables.has_intercept:
            share = at.sums.positive_share
            return Enclosure.of_intercept(entries, 1.0 if model.form.is_two_sided else min(share, 1 - share))
        if self._enclosure and np.array_equal(self._enclosure.entries, entries):
            return self._enclosure

        # A classifier's rows enclose nothing until its slopes all but cancel.
        is_near = last and (model.form.is_two_sided or last.decrease <= model.tolerance * model.cost(at) / 100)
        if not is_near or self._enclosures_tried == _MAX_ENCLOSURES:
            return None
        self._enclosures_tried += _MAX_ENCLOSURES if model.form.is_two_sided else 1
        if model.is_guarded and (yield LeverageQuery(model.index, None)).any():
            return None
        self._enclosure = Enclosure.of_sums(entries, (yield GrowthQuery(model.index, entries)), variables)
        return self._enclosure

    def _holds_within(self, certificate: Certificate) -> Asking[bool]:
        """Whether its bound holds within the support. That takes a query, so it is asked only of one that matters."""
        model, ball, progress = self._model, self._model.problem.ball, self.progress
        is_first_look = not self._has_had_room and certificate.lower_bound > progress.upper - _FIRST_LOOK * abs(
            progress.upper
        )
        is_decisive = progress.rule(model.tolerance).is_met(certificate.lower_bound) and not self.are_met()
        if not (is_first_look or is_decisive):
            return False
        units = ball.units(model.coordinates.statistics) * ball.movable

        def in_samples(entries: Array) -> Array:
            """From a direction e to the step of a sample that raises its score by e @ v."""
            step = score_coefficients(model.loss, entries[:-1])
            if model.loss.predicts == "number":
                step[-1] = entries[-1]
            return step * units

        (room,) = yield RoomQuery(model.index, in_samples(certificate.direction), np.abs(in_samples(certificate.slack)))
        self._has_had_room = bool(certificate.theta * room >= (1 + 1e-9) * ball.radius)
        self.is_support_in_the_way = not self._has_had_room
        return self._has_had_room
