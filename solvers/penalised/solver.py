"""The root's side: the proximal Newton method for one model, and several of those side by side.

    1. The agents sum the loss, its gradient and its Hessian at a point.
    2. The root bounds the optimum from those sums: see bounds.py.
    3. It minimises the quadratic model plus the penalty exactly: see subproblem.py.
    4. That is the next point if the cost falls there. Otherwise the step is shortened.

So a step is one all-reduce. A loss with kinks is smoothed by a barrier, whose parameter mu falls from step to step.
With a 1-norm penalty the Hessian is summed only over a working set of columns, and the other weights stay zero.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...common import work
from ...common.arrays import EPSILON, Array, Indices, unpack
from ...problems.penalised import score_coefficients
from ..outcome import MAX_POLISHED_TOLERANCE, MAX_POLISHING_STEPS, POLISHED_STEP
from .bounds import ModelBounds
from .family import MAX_COLUMNS_WITHOUT_WORKING_SET, Family
from .model import Asking, Iterate, StandardisedModel, Step
from .queries import Evaluation, LeverageQuery, Progress, Request, Sums
from .roots import Root
from .standardised import Standardised
from .subproblem import Subproblem, Weight

_MAX_STEPS = 80
_MAX_RETRIES = 8
"""Of one step, each shorter than the last."""
_PATIENCE = 3
"""It gives up after so many steps that improve neither bound."""
_STALE = 0.05
"""A Hessian is summed again once the point has moved this far."""
_MIN_WORKING_SET = 64
_INITIAL_MU = 0.3
"""As a fraction of the loss of a typical score."""
_SIGMA, _MAX_DECREASE = 0.2, 3.0
"""A barrier's mu falls by this factor, unless the step would then promise more than so many times mu."""
_NEAR_START = 0.1
"""After so short a step, the point will do as a start for the general method."""
_SEPARATED = 1e-12
"""A fit that need not be proven ends at a loss this small, if that only tends to zero."""


class ProximalNewton:
    def __init__(self, model: StandardisedModel, proven: bool) -> None:
        """A model that need not be `proven` has no bounds. It ends when a step promises little enough."""
        self.model = model
        self._variables = model.variables
        self._phi = model.form.pieces[0].phi
        self._bounds = ModelBounds(model) if proven else None
        self._fit = Progress(model.index)
        self._roots: dict[str, Root] = {}
        self._root_tolerance = 0.0
        self._refused = False

    @property
    def progress(self) -> Progress:
        return self._bounds.progress if self._bounds else self._fit

    def run(self) -> Asking[Progress]:
        with suppress(ArithmeticError):  # A breakdown leaves the bounds so far as they are.
            yield from self._iterate()
        solved = self._bounds.are_met(stuck=True) if self._bounds else self._fit.x is not None
        return self.progress._replace(solved=solved, refused=self._refused)

    def _iterate(self) -> Asking[None]:
        bounds = self._bounds
        at = yield from self._start()
        last: Step | None = None
        length = 1.0
        polishing_steps = idle_steps = 0
        for _ in range(_MAX_STEPS):
            earlier_lower = self.progress.lower
            if at is None:
                return
            if bounds:
                yield from bounds.update(at, last)
                if bounds.is_support_in_the_way and self._is_a_good_start(last):
                    return
            is_met = bool(bounds and bounds.are_met())
            if is_met and not self._polishes():
                return

            self._root_tolerance = self._accuracy_after(last)
            step = self._step(at, may_lower_mu=length == 1, is_met=is_met)
            if not np.isfinite(step.target).all():
                return
            if not bounds and self._is_near_enough(at, step):
                self._fit = self._unproven_fit(at, step)
                return
            if is_met:
                polishing_steps += 1
                if (step.size <= POLISHED_STEP and self._is_complete(at)) or polishing_steps > MAX_POLISHING_STEPS:
                    return
            elif self._is_idle(at, step) and self.progress.lower == earlier_lower:
                idle_steps += 1
                if idle_steps > _PATIENCE:
                    return

            at, length = yield from self._line_search(at, step, is_slow=bool(last and 10 * step.size > last.size))
            last = step

    def _is_a_good_start(self, last: Step | None) -> bool:
        """For the general method, which gains from a guess only if the loss is smooth."""
        return bool(last and (last.size < _NEAR_START or self._is_quadratic or self.model.has_barrier))

    def _accuracy_after(self, last: Step | None) -> float:
        """Newton's method leaves an error of about the last step's square, so the next need not be far more exact."""
        if self.model.has_barrier or self.model.form.has_free_norm:
            return 0.0
        if self._is_quadratic:
            return 0.0 if self._bounds else 1e-6
        return 1e-3 * min(last.size if last else 1.0, 1.0) ** 2

    def _polishes(self) -> bool:
        """A cost that is only rounding has no best x, and a linear one's first step is exact."""
        model, progress = self.model, self.progress
        is_rounding = progress.upper <= progress.rule(model.tolerance).allowed_gap
        return model.tolerance <= MAX_POLISHED_TOLERANCE and not (is_rounding or model.loss.is_linear)

    def _is_idle(self, at: Iterate, step: Step) -> bool:
        """Whether the step gains next to nothing of what the tolerance allows."""
        has_new_mu = self.model.has_barrier and step.mu < at.mu
        return not has_new_mu and step.decrease <= 1e-4 * self.model.tolerance * abs(self.model.cost(at))

    def _start(self) -> Asking[Iterate | None]:
        """From the guess. Or else from no weights, with the intercept at the target's mean, or for labels at zero."""
        model, variables = self.model, self._variables
        guess = model.family.models[model.index].guess
        is_regression = model.loss.predicts == "number"
        point = np.zeros(variables.size + 1)
        if guess is not None:
            point[variables.columns] = model.coordinates.to_internal(guess)[variables.columns]
        elif is_regression and variables.has_intercept:
            point[-2] = variables.moments.mean[-1]
        y = variables.of_point(point)
        y[-1] = model.norm(y)

        mu = 0.0 if self._phi.asymptote_offset is None else 1.0
        if model.has_barrier:
            score = np.array((variables.moments.deviation[-1] if is_regression else 0.0) or 1.0)
            mu = _INITIAL_MU * max(float(piece.phi.value(score)) for piece in model.form.pieces)
        columns = self._working_set(y, None)
        at = self._from_moments(y, columns) or (yield from self._evaluate(y, mu, columns))
        if at and variables.rows:
            return replace(at, is_allowed=bool(model.problem.decision.contains(at.x)))
        return at

    # The working set

    def _working_set(self, y: Array, slopes: Array | None) -> Indices | None:
        """The columns whose weights are not zero, and as many again of the steepest. None if that needs the slopes."""
        columns, norm = self._variables.columns, self.model.norm
        if norm.norm != 1 or self._variables.rows or len(columns) <= MAX_COLUMNS_WITHOUT_WORKING_SET:
            return columns
        if slopes is None:
            return None
        is_needed = ((y != 0) | (norm.factors == 0))[columns]
        steepness = np.where(is_needed, np.inf, np.abs(slopes[columns]) / norm.factors[columns])
        count = max(2 * int(is_needed.sum()), _MIN_WORKING_SET)
        return np.sort(columns[np.argsort(-steepness, kind="stable")[:count]])

    def _is_complete(self, at: Iterate) -> bool:
        """Whether the penalty holds every weight outside the working set at zero."""
        model = self.model
        if len(at.entries) == len(self._variables.columns) + model.form.has_free_norm:
            return True
        slopes = at.sums.gradients[0].copy()
        weight = model.penalty * (2 * model.root(at) if model.form.under_root else 1.0) + slopes[-1]
        slopes[at.entries] = 0.0
        return model.norm.dual(slopes) <= weight

    # The sums at a point

    def _evaluate(
        self, y: Array, mu: float, columns: Indices | None, step: Array | None = None, is_retry: bool = False
    ) -> Asking[Iterate | None]:
        """With the Hessian in these columns. None if some agent objects to it."""
        model, variables = self.model, self._variables
        point = variables.point(y)
        self._refused = model.is_guarded and bool((yield LeverageQuery(model.index, point)).any())
        if self._refused:
            return None

        curvature = self._constant_curvature(y)
        hessian = None if columns is None or curvature is None else variables.constant_hessian(curvature, columns)
        step = None if step is None else variables.point(step)
        packed = yield Evaluation(model.index, point, None if hessian else columns, mu, step, is_retry)
        sums = Sums.unpacked(packed, 3 if model.has_barrier else 1, len(y))

        entries = np.empty(0, dtype=int) if columns is None else columns
        if model.form.has_free_norm:
            entries = np.append(entries, variables.size)
        else:
            y = np.append(y[:-1], model.norm(y))
        if columns is not None and not hessian:
            hessian = variables.hessian(unpack(sums.hessian), entries, curvature)
        sums = sums._replace(gradients=variables.gradient(sums.gradients), hessian=np.empty(0))
        return Iterate(y, point[:-1], sums, mu, hessian, entries)

    def _from_moments(self, y: Array, columns: Indices | None) -> Iterate | None:
        """The squared loss's sums follow from the moments. Those lose a small residual's digits, so prove nothing."""
        variables = self._variables
        if self._bounds or columns is None or not (self._is_quadratic and variables.moments.has_products):
            return None
        if not (hessian := variables.constant_hessian(2.0, columns)):
            return None
        x, mean = variables.point(y)[:-1], variables.moments.mean
        coefficients = score_coefficients(self.model.loss, x)
        bias = float(coefficients @ mean - x[-1])
        products = variables.moments.covariance @ coefficients  # Each column's covariance with the residual.
        loss = max(float(coefficients @ products), 0.0) + bias * bias
        gradient = -2 * np.concatenate([products[:-1] + bias * mean[:-1], [bias, 0.0]])
        sums = Sums(loss, 0.0, 0.0, loss, loss, 0.0, variables.gradient(gradient[None]), np.empty(0))
        return Iterate(y, x, sums, 0.0, hessian, columns)

    @property
    def _is_quadratic(self) -> bool:
        """Whether the quadratic model of the mean loss is exact."""
        return not self.model.has_barrier and (self.model.loss.is_square or self._phi.is_affine)

    def _constant_curvature(self, y: Array) -> float | None:
        """The loss's curvature, if it is the same at every row. So it is for a classifier at zero."""
        model = self.model
        is_at_zero = model.loss.labels and not (model.has_barrier or model.form.has_free_norm or y.any())
        return float(self._phi.curvature(np.array(0.0))) if self._is_quadratic or is_at_zero else None

    # A step

    def _step(self, at: Iterate, may_lower_mu: bool, is_met: bool) -> Step:
        """mu falls after a whole step. Without a barrier, it rises again after one that had to be shortened."""
        model = self.model
        if at.hessian is None:  # The slopes that choose the first working set have only just been summed.
            return Step(at.y, at.mu, np.inf, np.inf)
        if self._is_separated(at):
            return Step(2 * at.y, at.mu, at.sums.loss, np.inf)
        if not model.has_barrier:
            return self._newton_step(at, at.sums.gradients[0], at.mu / 10 if may_lower_mu else min(10 * at.mu, 1.0))

        sigma = _SIGMA if may_lower_mu else 1.0
        if self._bounds and not is_met:  # The plane is most exact if mu is no lower than the proof needs.
            least_mu = model.tolerance * abs(model.cost(at)) / (4 * len(model.form.pieces))
            sigma = 1.0 if at.mu < 2 * least_mu else max(sigma, least_mu / at.mu)
        _, central, affine = at.sums.gradients
        step = self._newton_step(at, sigma * central + (1 - sigma) * affine, sigma * at.mu)
        is_too_far = sigma < 1 and step.decrease > _MAX_DECREASE * at.mu
        return self._newton_step(at, central, at.mu) if is_too_far else step

    def _newton_step(self, at: Iterate, gradient: Array, mu: float) -> Step:
        model, entries, tilt = self.model, at.entries, self._tilt
        assert at.hessian
        slopes = gradient.copy()
        slopes[-1] += model.penalty
        norm = model.norm._replace(factors=tilt * model.norm.factors[entries], constant=tilt * model.norm.constant)
        subproblem = Subproblem(at.hessian, slopes[entries], at.y[entries], norm, self._roots, self._root_tolerance)

        target = at.y.copy()
        target[entries], multipliers = self._minimise(subproblem, at)
        least_t = tilt * model.norm(target)
        if not model.form.has_free_norm:
            target[-1] = model.norm(target)
        elif target[-1] < (1 - 1e-9) * least_t:  # Where the Hessian is all but singular, t is lost to rounding.
            target[-1] = least_t
        change = target - at.y
        decrease = -float(slopes @ change)
        if model.form.under_root:
            decrease = model.cost(at) - model.root(at, subproblem.change(target[entries])) - model.penalty * target[-1]
        return Step(target, mu, decrease, float(np.abs(change[:-1]).max()) / model.typical_score(at), multipliers)

    @property
    def _tilt(self) -> float:
        """Where the certificate cannot scale its plane down, the steps take the norm to be a little smaller.

        The plane's slopes then stay a little inside what the true norm allows.
        """
        model = self.model
        can_scale = model.loss.predicts and (model.penalty or not model.form.has_free_norm)
        return 1.0 if can_scale else 1 - min(model.tolerance / 10, 1e-5 if model.has_barrier else 1e-7)

    def _minimise(self, subproblem: Subproblem, at: Iterate) -> tuple[Array, Array | None]:
        """The step's target in the working set, and the multipliers of the decision's constraints if any binds."""
        model, rows = self.model, self._variables.rows

        def under_root(y: Array) -> float:
            """The root of f has the slope of f, divided by twice that root."""
            return 2 * model.penalty * model.root(at, subproblem.change(y))

        weight: Weight | None = under_root if model.form.under_root else model.penalty
        weight = None if model.form.has_free_norm else weight
        rows = rows and rows._replace(matrix=rows.matrix[:, at.entries])
        if not (rows and (rows.equations or model.loss.is_linear)):
            y = subproblem.minimise_with_free_norm() if weight is None else subproblem.minimise(weight)
            if not rows or (rows.matrix @ y <= rows.limits).all():
                return y, None
        unit = rows.typical_distance() if model.loss.is_linear else model.typical_score(at)
        return subproblem.minimise_within(rows, weight, unit, abs(at.sums.loss) or unit)

    def _is_separated(self, at: Iterate) -> bool:
        """Whether every row is on its right side with nothing to stop the weights, so that twice x costs less."""
        if self.model.problem.ball.radius or self._variables.rows or not self._phi.has_unattained_floor:
            return False
        return at.sums.loss * self._variables.moments.count < float(self._phi.value(np.array(0.0))) / 2

    def _line_search(self, at: Iterate, step: Step, is_slow: bool) -> Asking[tuple[Iterate | None, float]]:
        """The next iterate, and the fraction of the step that led to it: Armijo's rule, with a quadratic fit."""
        model = self.model
        change = step.target - at.y
        distance = float(np.linalg.norm(change[:-1])) / model.typical_score(at)
        needs_hessian = bool(at.mu or is_slow or at.hessian is None or not self._is_complete(at))
        is_taken_whole = self._is_quadratic or not (at.is_allowed and distance)
        before = model.cost(at, step.mu)
        noise = 1e3 * EPSILON * (abs(before) + at.mu * model.has_barrier)
        noise += 2 * self._bounds.margin(at) if self._bounds else 0.0

        length = 1.0
        for retries in range(_MAX_RETRIES + 1):
            y = step.target if length == 1 else at.y + length * change
            moved = at.moved + length * distance
            columns = self._working_set(y, at.sums.gradients[0]) if needs_hessian or moved > _STALE else None
            reached = yield from self._evaluate(y, step.mu, columns, change if model.has_barrier else None, retries > 0)
            if reached is None:
                length /= 4
                continue
            rise = model.cost(reached, step.mu) - before
            promised = length * max(step.decrease, 0.0)
            if is_taken_whole or rise <= noise - 1e-4 * promised:
                if columns is None:
                    reached = replace(reached, hessian=at.hessian, entries=at.entries, moved=moved)
                return replace(reached, multipliers=step.multipliers), length
            fitted = promised / (2 * (rise + promised))
            length *= min(fitted, 0.5) if fitted > 0.1 else 0.1
        return None, length

    # The end of a fit that need not be proven

    def _is_near_enough(self, at: Iterate, step: Step) -> bool:
        model, cost = self.model, self.model.cost(at)
        if at.hessian is None or not (at.is_allowed and self._is_complete(at)):
            return False
        if self._is_separated(at) or not cost:
            return cost < _SEPARATED
        if self._is_quadratic and len(at.entries) == len(self._variables.columns):
            return step.decrease < 0.9999 * cost  # Nearer to an exact fit, the step has lost digits.
        barrier_gap = len(model.form.pieces) * at.mu * model.has_barrier
        return abs(step.decrease) + barrier_gap <= model.tolerance * abs(cost)

    def _unproven_fit(self, at: Iterate, step: Step) -> Progress:
        """The last step is short, and is taken unseen. The cost is the one before it."""
        model, cost = self.model, self.model.cost(at)
        y = step.target if cost and np.isfinite(step.size) else at.y
        x = model.coordinates.to_original(self._variables.point(y)[:-1])
        return Progress(model.index, x, upper=cost * cost if model.form.under_root else cost)


class Coordinator:
    """Several models side by side: one request holds the next query of each that has not ended."""

    def __init__(self, family: Family, proven: bool) -> None:
        by_fold: dict[int | None, Standardised] = {}
        self._methods: list[ProximalNewton] = []
        for index, model in enumerate(family.models):
            if model.fold not in by_fold:
                by_fold[model.fold] = Standardised(
                    family.coordinates(model.radius).problem, family.moments(model.fold), family.rows
                )
            self._methods.append(ProximalNewton(StandardisedModel(family, index, by_fold[model.fold]), proven))
        self._running = {index: method.run() for index, method in enumerate(self._methods)}

    def respond(self, answers: Sequence[Array], tolerance: float, overdue: bool) -> Request:
        """From the network's answers to the last request, which at first are none, to the next."""
        queries, news = [], []
        for position, (index, running) in enumerate(list(self._running.items())):
            method = self._methods[index]
            method.model.tolerance = tolerance
            earlier = method.progress
            work.count_subproblem(answers[position].size if answers else 0)
            try:
                queries.append(running.send(answers[position]) if answers else next(running))
                news += [] if method.progress is earlier else [method.progress]
            except StopIteration as ending:
                news.append(ending.value)
                del self._running[index]
        is_cut_short = overdue and bool(answers)  # The first sums are always taken, for an upper bound.
        return Request(() if is_cut_short else tuple(queries), tuple(news), overdue)
