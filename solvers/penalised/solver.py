"""The root's side: the proximal Newton method for one model, and several of those side by side.

    1. The agents sum the loss, its gradient and its Hessian at a point.
    2. The root bounds the optimum from those sums: see certificate.py.
    3. It minimises the quadratic model plus the penalty exactly: see subproblem.py.
    4. That is the next point if the cost falls there. Otherwise the step is shortened.

So a step is one all-reduce. A loss with kinks is smoothed by a barrier, whose parameter mu falls from step to step.
With a 1-norm penalty the Hessian is summed only over a working set of columns, and the other weights stay zero.

Each model's method is a generator, which yields a query and is sent the network's answer.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ...common import work
from ...common.arrays import EPSILON, Array, Indices, unpack
from ...oracles.rounding import RoundingErrors
from ...problems.penalised import is_unconfined, score_coefficients
from ...problems.sip import RoundingLevel
from ..outcome import StoppingRule
from .certificate import Certificate, Enclosure, Plane, certify
from .family import MAX_COLUMNS_WITHOUT_WORKING_SET, Family, may_have_room
from .queries import Evaluation, GrowthQuery, LeverageQuery, Progress, Query, Request, RoomQuery, Sums
from .standardised import SUM_ERROR, Standardised
from .subproblem import Hessian, LinearRows, Penalty, Subproblem, Weight

T = TypeVar("T")
Asking = Generator[Query, Array, T]

_MAX_STEPS = 80
_MAX_RETRIES = 8
"""Of one step, each shorter than the last."""
_PATIENCE = 3
"""It gives up after so many steps that no longer move the point."""
_POLISHED, _MAX_POLISHING_STEPS = 2e-7, 10
"""Once the bounds have met, a few more steps polish the digits of x, until one would be this short."""
_MAX_POLISHED_TOLERANCE = 1e-4
"""A looser tolerance than this asks for speed, and gets no such steps."""
_STALE = 0.05
"""A Hessian is summed again once the point has moved this far."""
_MIN_WORKING_SET = 64
_UNPENALISED = 1e-9
"""A weight whose penalty is below this fraction of the loss's slope is bounded as if it had none."""
_START_TOLERANCE = 1e-3
"""For a point that is only a start for the general method."""
_SEPARATED = 1e-12
"""A fit that need not be proven ends at a loss this small, if that only tends to zero."""


@dataclass(frozen=True)
class _Iterate:
    y: Array
    """In standardised variables. Its last entry is t."""
    x: Array
    sums: Sums
    """With the gradients in y."""
    mu: float
    hessian: Hessian | None
    entries: Indices
    """Those of y that the Hessian is for, and so that the next step may change."""
    moved: float = 0.0
    """How far y is from where the Hessian was summed."""
    multipliers: Array | None = None
    """Of the decision's constraints, in the step that led here."""


class _Step(NamedTuple):
    target: Array
    mu: float
    decrease: float
    """Of the cost, as its slope predicts it."""
    size: float
    """The largest change in an entry of y, in typical scores."""
    multipliers: Array | None


class ProximalNewton:
    def __init__(self, family: Family, index: int, variables: Standardised, tolerance: float, proven: bool) -> None:
        """A model that need not be `proven` has no bounds. It ends when the step predicts a small enough decrease."""
        self._family = family
        self._index = index
        self._model = model = family.models[index]
        self._form = form = family.forms[index]
        self._coordinates = coordinates = family.coordinates(model.radius)
        self._loss = coordinates.problem.loss
        self._variables = variables
        self.tolerance = tolerance
        self._proven = proven
        self._is_confined = not is_unconfined(coordinates.problem.ball)
        self._has_barrier = len(form.pieces) > 1
        self._phi = form.pieces[0].phi
        self._penalty = form.penalty * variables.t_unit
        """The cost of a unit of y's t."""
        self._norm = variables.penalty if model.radius else Penalty(2, 0 * variables.penalty.factors, 0.0)
        self._is_sparse = self._norm.norm == 1 and variables.rows is None
        self._guesses: dict[str, float] = {}
        self._enclosure: Enclosure | None = None
        self._enclosures_tried = 0
        self._has_room = False
        self.progress = Progress(index, lower=0.0 if self._loss.predicts else -np.inf)

    def run(self) -> Asking[None]:
        at = yield from self._start()
        length, last_size = 1.0, np.inf
        polishing_steps = idle_steps = 0
        for _ in range(_MAX_STEPS):
            if at is None:
                return
            if self._proven and not (yield from self._update_bounds(at, last_size)):
                return
            if self._is_met() and not self._polishes():
                break
            step = self._step(at, length)
            if not np.isfinite(step.target).all():
                break
            if not self._proven and self._is_near_enough(at, step):
                self._accept_unproven(at, step)
                return
            is_polished = step.size <= _POLISHED and self._is_complete(at)
            polishing_steps += self._is_met()
            idle_steps += is_polished and step.decrease <= 1e3 * EPSILON * abs(self._cost(at))
            if (self._is_met() and (is_polished or polishing_steps > _MAX_POLISHING_STEPS)) or idle_steps > _PATIENCE:
                break
            at, length = yield from self._line_search(at, step, is_slow=10 * step.size > last_size)
            last_size = step.size

    def finish(self) -> None:
        """Once `run` has ended, or is cut short."""
        if self._proven:
            self.progress = self.progress._replace(solved=self._is_met(stuck=True))

    # The first point

    def _start(self) -> Asking[_Iterate | None]:
        """The guess, or else the model with no weights that predicts the mean, or for a classifier zero."""
        variables, guess = self._variables, self._model.guess
        point = np.zeros(variables.size + 1)
        if guess is not None:
            point[variables.columns] = self._coordinates.to_internal(guess)[variables.columns]
        elif self._loss.predicts == "number" and variables.has_intercept:
            point[-2] = variables.moments.mean[-1]
        y = variables.of_point(point)
        y[-1] = self._norm(y)

        mu = 0.0
        if self._has_barrier:
            spread = variables.moments.deviation[-1] if self._loss.predicts == "number" else 1.0
            mu = 0.3 * max(float(piece.phi.value(np.array(spread or 1.0))) for piece in self._form.pieces)
        elif self._phi.asymptote_offset is not None:
            mu = 1.0
        columns = self._working_set(y, None)
        return (yield from self._evaluate(y, mu, columns))

    def _working_set(self, y: Array, slopes: Array | None) -> Indices | None:
        """The columns whose weights are not zero, and as many again of the steepest. None if that needs the slopes."""
        columns, factors = self._variables.columns, self._norm.factors
        if not self._is_sparse or len(columns) <= MAX_COLUMNS_WITHOUT_WORKING_SET:
            return columns
        if slopes is None:
            return None
        is_needed = ((y != 0) | (factors == 0))[columns]
        steepness = np.where(is_needed, np.inf, np.abs(slopes[columns]) / factors[columns])
        count = max(2 * int(is_needed.sum()), _MIN_WORKING_SET)
        return np.sort(columns[np.argsort(-steepness, kind="stable")[:count]])

    def _is_complete(self, at: _Iterate) -> bool:
        """Whether the penalty holds every weight outside the working set at zero."""
        if len(at.entries) >= len(self._variables.columns) + self._form.has_free_norm:
            return True
        slopes = at.sums.gradients[0].copy()
        slopes[at.entries] = 0.0
        weight = self._penalty * (2 * at.sums.loss**0.5 if self._form.under_root else 1.0)
        return self._norm.dual(slopes) <= weight + slopes[-1] + at.sums.gradients[0, -1] * self._form.has_free_norm

    # The sums at a point

    def _evaluate(
        self, y: Array, mu: float, columns: Indices | None, step: Array | None = None, is_retry: bool = False
    ) -> Asking[_Iterate | None]:
        """With the Hessian in these columns. None if some agent objects to it."""
        variables = self._variables
        point = variables.point(y)
        if self._proven and (self._needs_repair):
            point[:-1] = self._coordinates.repair(point[:-1], self._basis)
            y = variables.of_point(point)
        if not self._form.has_free_norm:
            y = np.append(y[:-1], self._norm(y))
        if self._is_guarded and (yield LeverageQuery(self._index, point)).any():
            self.progress = self.progress._replace(refused=True)
            return None

        entries = np.empty(0, dtype=int) if columns is None else columns
        if self._form.has_free_norm:
            entries = np.append(entries, variables.size)
        curvature = self._constant_curvature(y)
        hessian = None if columns is None or curvature is None else variables.constant_hessian(curvature, columns)
        in_x = None if step is None else variables.point(step)
        packed = yield Evaluation(self._index, point, None if hessian else columns, mu, in_x, is_retry)

        sums = Sums.unpacked(packed, 3 if self._has_barrier else 1, len(y))
        if columns is not None and not hessian:
            hessian = variables.hessian(unpack(sums.hessian), entries)
            if curvature is not None:
                hessian = variables.constant_hessians.setdefault((curvature, columns.tobytes()), hessian)
        sums = sums._replace(gradients=variables.gradient(sums.gradients), hessian=np.empty(0))
        return _Iterate(y, point[:-1], sums, mu, hessian, entries)

    def _constant_curvature(self, y: Array) -> float | None:
        """The loss's curvature, if it is the same at every row."""
        if self._has_barrier or self._form.has_free_norm:
            return None
        if self._loss.is_square or self._phi.is_affine or (self._loss.labels and not y[:-1].any()):
            return float(self._phi.curvature(np.array(0.0)))
        return None

    @cached_property
    def _needs_repair(self) -> bool:
        coordinates = self._coordinates
        return bool(self._variables.rows or coordinates.origin.any() or coordinates.features)

    @cached_property
    def _basis(self) -> Array:
        return self._variables.basis()

    @property
    def _is_guarded(self) -> bool:
        """The squared loss's sums hold no more than the statistics do."""
        return self._family.guarded and not self._loss.is_square

    def _cost(self, at: _Iterate, mu: float | None = None) -> float:
        """At the iterate, or with `mu` its barrier function. Of the squared loss at order 2, it is the root."""
        sums = at.sums
        loss = sums.level - mu * sums.log_slacks if mu and self._has_barrier else sums.loss
        return (loss**0.5 if self._form.under_root else loss) + self._penalty * at.y[-1]

    def _typical_score(self, at: _Iterate) -> float:
        """For a regression it is also at least the mean size of the scores."""
        model = self._loss.linear_model
        if not model:
            return float(np.abs(at.y[:-1]).max()) or 1.0
        residual = model.max_rms_residual(max(at.sums.loss, 0.0), 1.0)
        return residual or 1.0

    # A step

    def _step(self, at: _Iterate, last_length: float) -> _Step:
        """After a whole step the barrier's mu falls, unless that would ask for more than Newton's method can give."""
        if not self._has_barrier:
            return self._newton_step(at, at.sums.gradients[0], at.mu * (0.1 if last_length == 1 else 10))
        _, central, affine = at.sums.gradients
        sigma = TUNE["sigma"] if last_length == 1 else TUNE["short"] if last_length > TUNE["long"] else 1.0
        step = self._newton_step(at, sigma * central + (1 - sigma) * affine, sigma * at.mu)
        if sigma < 1 and step.decrease > TUNE["far"] * at.mu:
            return self._newton_step(at, central, at.mu)
        return step

    def _newton_step(self, at: _Iterate, gradient: Array, mu: float) -> _Step:
        mu = min(mu, 1.0) if not self._has_barrier else mu
        if at.hessian is None:  # The gradient that chooses the first working set has only just been summed.
            return _Step(at.y, at.mu, np.inf, np.inf, None)
        if self._is_separated(at):
            return _Step(2 * at.y, mu, at.sums.loss, np.inf, None)
        entries, has_free_norm = at.entries, self._form.has_free_norm
        norm = Penalty(self._norm.norm, self._norm.factors * self._tilt, self._norm.constant * self._tilt)
        slopes = gradient.copy()
        slopes[-1] += self._penalty
        on_entries = norm._replace(factors=norm.factors[entries])
        subproblem = Subproblem(at.hessian, slopes[entries], at.y[entries], on_entries, self._guesses)
        unit = self._typical_score(at)

        target = at.y.copy()
        target[entries], multipliers = self._minimise(subproblem, at, unit)
        if not has_free_norm:
            target[-1] = self._norm(target)
        change = target - at.y
        decrease = -float(slopes @ change)
        if self._form.under_root:
            decrease = self._cost(at) - self._root_at(at, subproblem, target[entries]) - self._penalty * target[-1]
        return _Step(target, mu, decrease, float(np.abs(change[:-1]).max()) / unit, multipliers)

    @property
    def _tilt(self) -> float:
        """Where the certificate cannot scale the plane down, the steps take the norm to be a little smaller.

        The plane's slopes then stay a little inside what the true penalty allows.
        """
        can_scale = self._loss.predicts and (self._form.penalty or not self._model.radius)
        return 1.0 if can_scale else 1 - min(self.tolerance / 100, 1e-7)

    def _root_at(self, at: _Iterate, subproblem: Subproblem, y: Array) -> float:
        """The root mean square residual. Near an exact fit a floor stands in for it, which smooths its kink."""
        floor = 1e-3 * self.tolerance * self._cost(at)
        return max(at.sums.loss + subproblem.change(y), floor**2, 1e-300) ** 0.5

    def _minimise(self, subproblem: Subproblem, at: _Iterate, unit: float) -> tuple[Array, Array | None]:
        """The step's target in the working set, and the multipliers of the decision's constraints."""
        weight: Weight = self._penalty
        if self._form.under_root:  # The root of f has the slope of f, divided by twice that root.
            weight = lambda y: 2 * self._penalty * self._root_at(at, subproblem, y)  # noqa: E731
        rows = self._variables.rows and self._variables.rows._replace(matrix=self._variables.rows.matrix[:, at.entries])
        if not (rows and (rows.equations or self._loss.is_linear)):
            y = subproblem.minimise_with_free_norm() if self._form.has_free_norm else subproblem.minimise(weight)
            if not rows or (rows.matrix @ y <= rows.limits).all():
                return y, None
        return self._minimise_within(rows, subproblem, at, weight, unit)

    def _minimise_within(
        self, rows: LinearRows, subproblem: Subproblem, at: _Iterate, weight: Weight, unit: float
    ) -> tuple[Array, Array | None]:
        if self._loss.is_linear:  # It has no scale but that of the limits.
            unit = float(np.median(np.abs(ends))) if len(ends := _distances(rows)) else 1.0
        scale = float(np.abs(at.sums.loss) or unit)
        multipliers = None

        def solve(value: float) -> Array:
            nonlocal multipliers
            y, multipliers = subproblem.minimise_within(rows, None if self._form.has_free_norm else value, unit, scale)
            return y

        return subproblem.at_weight(solve, weight), multipliers

    def _is_separated(self, at: _Iterate) -> bool:
        """Whether every row is on its right side with no penalty to stop the weights, so that twice x costs less."""
        if self._model.radius or self._variables.rows or not self._phi.has_unattained_floor:
            return False
        return at.sums.loss * self._variables.moments.count < float(self._phi.value(np.array(0.0))) / 2

    def _line_search(self, at: _Iterate, step: _Step, is_slow: bool) -> Asking[tuple[_Iterate | None, float]]:
        """The next iterate, and the fraction of the step that led to it: Armijo's rule with a quadratic fit."""
        change = step.target - at.y
        before = self._cost(at, step.mu)
        is_exact = self._constant_curvature(step.target + 1) is not None or not self._is_allowed(at)
        length = 1.0
        for retries in range(_MAX_RETRIES + 1):
            y = step.target if length == 1 else at.y + length * change
            moved = at.moved + length * float(np.linalg.norm(change[:-1])) / self._typical_score(at)
            is_stale = bool(at.mu or is_slow or moved > _STALE or at.hessian is None or not self._is_complete(at))
            columns = self._working_set(y, at.sums.gradients[0]) if is_stale else None
            reached = yield from self._evaluate(y, step.mu, columns, change if self._has_barrier else None, retries > 0)
            if reached is None:
                length /= 4
                continue
            rise = self._cost(reached, step.mu) - before
            noise = 1e3 * EPSILON * (abs(before) + at.mu * self._has_barrier) + 2 * self._margin(at)
            if is_exact or not change.any() or rise <= noise - 1e-4 * length * max(step.decrease, 0.0):
                if not is_stale:
                    reached = replace(reached, hessian=at.hessian, entries=at.entries, moved=moved)
                self.progress = self.progress._replace(refused=False)
                return replace(reached, multipliers=step.multipliers), length
            fitted = length * step.decrease / (2 * (rise + length * step.decrease))
            length *= min(max(fitted, 0.1), TUNE["back"]) if fitted > 0 else 0.1
        return None, length

    def _is_allowed(self, at: _Iterate) -> bool:
        """Whether x meets the decision's constraints, and is what the user's coordinates make of it."""
        return (
            not self._needs_repair
            or self._coordinates.is_admissible(at.x)
            or (not self._proven and (bool(self._coordinates.problem.decision.contains(at.x, 1e-6))))
        )

    # The end of a fit that need not be proven

    def _is_near_enough(self, at: _Iterate, step: _Step) -> bool:
        if at.hessian is None or not self._is_complete(at):
            return False
        cost = self._cost(at)
        if self._is_separated(at) or not cost:
            return cost < _SEPARATED
        has_all = len(at.entries) == len(self._variables.columns)
        if self._loss.is_square and not self._has_barrier and has_all and step.decrease < 0.9999 * cost:
            return True  # The quadratic model is exact.
        barrier_gap = len(self._form.pieces) * at.mu * self._has_barrier
        return self._is_allowed(at) and abs(step.decrease) + barrier_gap <= self.tolerance * abs(cost)

    def _accept_unproven(self, at: _Iterate, step: _Step) -> None:
        y = at.y if self._is_separated(at) or not self._cost(at) else step.target
        x = self._coordinates.to_original(self._variables.point(y)[:-1])
        cost = self._cost(at) ** (2 if self._form.under_root else 1)
        self.progress = Progress(self._index, x, upper=cost, solved=True)

    # The bounds

    def _is_met(self, stuck: bool = False) -> bool:
        return self.progress.x is not None and self._rule.is_met(self.progress.lower, stuck)

    @property
    def _rule(self) -> StoppingRule:
        progress = self.progress
        return StoppingRule(
            progress.upper, self.tolerance, RoundingLevel(progress.evaluation_error, progress.resolution)
        )

    def _polishes(self) -> bool:
        """A cost that is only rounding has no best x, and a linear one's first step is exact."""
        is_rounding = self.progress.upper <= self._rule.allowed_gap and bool(self._loss.predicts)
        return self.tolerance <= _MAX_POLISHED_TOLERANCE and not (is_rounding or self._loss.is_linear)

    @cached_property
    def _rounding(self) -> RoundingErrors:
        return RoundingErrors(self._coordinates, self._family.conditioning.typical_sizes, clustered=False)

    def _margin(self, at: _Iterate) -> float:
        """The most that rounding can have moved the mean loss, or the plane's value."""
        if not self._proven:
            return 0.0
        in_t = abs(at.sums.gradients[0, -1]) * at.y[-1]
        return self._rounding.margin(at.x, at.sums.loss) + SUM_ERROR * (abs(at.sums.loss) + in_t)

    def _update_bounds(self, at: _Iterate, last_size: float) -> Asking[bool]:
        """Says whether to go on. With a support, that is until it proves to be in the way."""
        margin = self._margin(at)
        if self._is_allowed(at):
            self._offer(at, margin)
        if self.progress.x is None or (self._is_met() and self._is_confined):
            return True
        if self._is_confined and not may_have_room(self._coordinates.problem, self._form):
            return last_size > _START_TOLERANCE**0.5 * 3 and not (self._loss.is_square and last_size < np.inf)

        certificate = yield from self._certificate(at, margin, last_size)
        if certificate is None:
            return True
        lower = max(certificate.lower_bound, 0.0) ** 2 if self._form.under_root else certificate.lower_bound
        if self._is_confined:
            is_first_look = not self._has_room and self.progress.upper - lower < 0.05 * abs(lower)
            if not (is_first_look or self._rule.is_met(lower)):
                return True
            self._has_room = yield from self._finds_room(certificate)
            if not self._has_room:
                return False
        self.progress = self.progress._replace(lower=float(np.fmax(self.progress.lower, lower)))
        return True

    def _offer(self, at: _Iterate, margin: float) -> None:
        form, ball, t_unit = self._form, self._coordinates.problem.ball, self._variables.t_unit
        norm = self._norm(at.y) * (1 + SUM_ERROR) * t_unit
        t = max(norm, at.y[-1] * t_unit)
        loss = at.sums.loss + margin
        if ball.order == np.inf and form.has_free_norm and (model := self._loss.linear_model):
            loss += model.max_increase(ball.radius * (t - at.y[-1] * t_unit), loss)
        if form.under_root:
            root = (loss**0.5 + form.penalty * t) * (1 + 4 * EPSILON)
            upper, price = root**2, t * root / ball.radius
        else:
            upper = loss + form.penalty * t * (1 + 4 * EPSILON)
            price = form.penalty * t / (ball.order * ball.budget) if ball.has_budget else 0.0
        if upper < self.progress.upper:
            x = self._coordinates.to_original(at.x)
            level = self._rounding_level(at.x, upper)
            self.progress = Progress(self._index, x, float(price), float(upper), self.progress.lower, *level)

    def _rounding_level(self, x: Array, cost: float) -> RoundingLevel:
        """It is that of a typical row, so it is known only if the rows were searched for outliers."""
        moments = self._coordinates.statistics.pooled
        if not (moments.has_products and (self._loss.labels or (self._loss.predicts and moments.varies[-1]))):
            return RoundingLevel(0.0, 0.0)
        return self._rounding.level(x, cost, None)

    def _certificate(self, at: _Iterate, margin: float, last_size: float) -> Asking[Certificate | None]:
        variables, model = self._variables, self._loss.linear_model
        typical = self._typical_score(at)
        # A slope's root mean square is the rate at which the mean loss can rise.
        steepness = model.max_increase(2.0**-500, at.sums.loss) * 2.0**500 if model else 1.0
        plane = self._plane(at, margin, steepness)
        if self._form.under_root:
            plane, steepness = self._plane_of_root(at, plane, margin), 1.0

        strengths = (self._penalty + abs(plane.slopes[-1])) * self._norm.factors
        penalised = strengths > _UNPENALISED * steepness
        others = variables.columns[~penalised[variables.columns]]
        enclosure = yield from self._enclose(at, others, last_size)
        if enclosure is None:
            return None
        growth = model and self._form.growth(typical, two_sided=not model.labels)
        mean_score = float(np.abs(at.y[:-1]).sum())
        if growth and growth.falling:
            mean_score = (self._cost(at) + growth.offset + margin) / min(growth.rising, growth.falling)
        return certify(plane, self._norm, self._penalty, penalised, enclosure, growth, mean_score)

    def _plane(self, at: _Iterate, margin: float, steepness: float) -> Plane:
        """The agents' plane, plus  multipliers @ (matrix @ y - limits),  which is at most zero where y is allowed."""
        value, slopes = at.sums.plane - margin, at.sums.gradients[0]
        errors = SUM_ERROR * steepness * self._variables.sizes
        errors[-1] = SUM_ERROR * abs(slopes[-1])
        if (rows := self._variables.rows) and (multipliers := at.multipliers) is not None:
            slope_sizes = np.abs(multipliers) @ np.abs(rows.matrix) * self._variables.sizes
            value += multipliers @ (rows.matrix @ at.y - rows.limits)
            value -= SUM_ERROR * (slope_sizes @ np.abs(at.y) + np.abs(multipliers) @ np.abs(rows.limits))
            slopes = slopes + multipliers @ rows.matrix
            errors += SUM_ERROR * slope_sizes
        return Plane(at.y, float(value), slopes, errors)

    def _plane_of_root(self, at: _Iterate, plane: Plane, margin: float) -> Plane:
        """With s0 the scores at the iterate, and any r >= their root mean square:  root of f >= mean(s0 s) / r.

        And mean(s0 s) is half the sum of f there and its tangent.
        """
        floor = 1e-3 * self.tolerance * self._cost(at)
        root = max(at.sums.loss**0.5, floor, 1e-150) * (1 + SUM_ERROR)
        value = (at.sums.loss - margin + plane.value) / (2 * root)
        return Plane(at.y, value, plane.slopes / (2 * root), plane.errors / (2 * root))

    def _enclose(self, at: _Iterate, entries: Indices, last_size: float) -> Asking[Enclosure | None]:
        """It takes a query of its own, unless the only entry is the intercept. That is worth it only near the end."""
        variables, sums = self._variables, at.sums
        if entries.tolist() == [variables.size - 1] * variables.has_intercept:
            least_share = min(sums.positive_share, 1 - sums.positive_share) if self._loss.labels else 1.0
            return Enclosure.of_intercept(entries, least_share)
        if self._enclosure and np.array_equal(self._enclosure.entries, entries):
            return self._enclosure
        if self._has_barrier:
            is_near = at.mu <= self.tolerance * abs(self._cost(at))
        else:
            is_near = last_size <= 1e-3 or (self._loss.is_square and last_size < np.inf)
        if not (is_near and self._loss.predicts) or self._enclosures_tried > _PATIENCE:
            return None
        self._enclosures_tried += 1
        if self._is_guarded and (yield LeverageQuery(self._index, None)).any():
            return None
        self._enclosure = Enclosure.of_sums(entries, (yield GrowthQuery(self._index, entries)), variables)
        return self._enclosure

    def _finds_room(self, certificate: Certificate) -> Asking[bool]:
        """The certificate's direction, as a step of a sample that raises its score."""
        ball = self._coordinates.problem.ball
        units = ball.units(self._coordinates.statistics) * ball.movable

        def in_samples(entries: Array) -> Array:
            step = score_coefficients(self._loss, entries[:-1])
            if self._loss.predicts == "number":
                step[-1] = entries[-1]
            return step * units

        query = RoomQuery(self._index, in_samples(certificate.direction), np.abs(in_samples(certificate.slack)))
        (room,) = yield query
        return bool(certificate.theta * room >= (1 + 1e-9) * ball.radius)


TUNE = {"sigma": 0.1, "short": 0.5, "long": 0.3, "far": 30.0, "back": 0.5}


def _distances(rows: LinearRows) -> Array:
    """From zero to each limit that it does not lie on, and that is not far beyond the nearest."""
    distances = np.abs(rows.limits) / np.linalg.norm(rows.matrix, axis=1)
    distances = distances[(distances > 0) & np.isfinite(distances)]
    return distances[distances <= 1e3 * distances.min(initial=np.inf)]


class Coordinator:
    """Several models side by side: one request holds the next query of each that has not ended."""

    def __init__(self, family: Family, proven: bool) -> None:
        by_fold: dict[int | None, Standardised] = {}
        self._methods: list[ProximalNewton] = []
        for index, model in enumerate(family.models):
            if model.fold not in by_fold:
                problem = family.coordinates(model.radius).problem
                by_fold[model.fold] = Standardised(problem.loss, problem.ball, problem.decision, family.moments(model))
            self._methods.append(ProximalNewton(family, index, by_fold[model.fold], np.nan, proven))
        self._running = {index: method.run() for index, method in enumerate(self._methods)}
        self._reported: dict[int, Progress] = {}

    def respond(self, answers: Sequence[Array], tolerance: float, overdue: bool) -> Request:
        """From the network's answers to the last request, which at first are none, to the next."""
        queries = []
        for position, (index, running) in enumerate(list(self._running.items())):
            method = self._methods[index]
            method.tolerance = tolerance
            answer = answers[position] if answers else None
            work.count_subproblem(0 if answer is None else answer.size)
            try:
                queries.append(running.send(answer))  # pyright: ignore[reportArgumentType]
            except StopIteration:
                method.finish()
                del self._running[index]
        news = [each.progress for each in self._methods if each.progress is not self._reported.get(each.progress.model)]
        self._reported |= {progress.model: progress for progress in news}
        is_cut_short = overdue and bool(queries) and any(each.progress.x is not None for each in self._methods)
        return Request(() if is_cut_short else tuple(queries), tuple(news), overdue)
