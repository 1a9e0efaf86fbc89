"""One agent's part in Mehrotra's predictor-corrector steps.

A step is a generator, which yields this agent's part of a sum and is sent the network's total. It changes nothing,
but returns a new iterate, so it can be replayed. Whatever steers it comes from the totals by plain arithmetic, and so
is the same for all agents, even if their processors round matrix products differently.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...common.arrays import Array, is_positive_definite
from ...common.reduction import QuantisedMax, Reducing, Reduction
from ...oracles.wasserstein import DroProgram
from ...problems.losses.scalar import Softplus
from . import working_set
from .block import Block
from .epigraph import REACH, BlockSystem, BlockVariables
from .leverage_guard import LeverageGuard
from .linear_constraints import Fence, FenceSystem, SlackDual
from .pieces import Kinds
from .working_set import Finds

_BLOCK = 2**20
"""About the most numbers in a block's rows."""
_FIRST_TARGET = 0.1
"""In units of the cost's scale."""
_MOST_RISE = 100.0
"""The most that the target grows in a step, when the optimum turns out to be far off."""
_SURPRISE = 0.3
"""The share of a step's expected gain that the links may take back, by curving more than their derivatives say."""
_STRAINS = np.append(2 ** (np.arange(256) / 32) ** 2, np.inf)
"""Masks shorten a step by one of these factors. They are fine near a full step, where that counts."""


@dataclass(frozen=True)
class Iterate:
    d: Array
    blocks: tuple[BlockVariables, ...]
    fence: SlackDual
    target: float
    """About the present product of each slack and its price."""
    own_cost: float = np.nan
    cost: float = np.nan
    error: float = np.inf
    """Estimates: of this agent's part of the cost, of the whole, and of how far that is from the optimum."""
    stride: float = np.inf
    """How far the decision would have moved in the last step, had that been a full one."""


class PredictorCorrector:
    """It minimises the cost times the tail's share, in which each sample's level counts by its mass."""

    def __init__(self, program: DroProgram, agents: int, careful: bool = False, stand_in: bool = True) -> None:
        """A `careful` agent's Hessians of the logistic loss never rest on single samples."""
        problem, census, frame = program.coordinates.problem, program.coordinates.statistics, program.scaling
        self.program, self.kinds, self.tail = program, Kinds(problem, census, frame, stand_in), problem.tail or 1.0
        (points, weights), size = program.atoms, len(frame.start)
        self._ends = [*range(0, len(points), max(_BLOCK // (size * len(self.kinds.families)), 4 * size)), len(points)]
        point = np.append(census.pooled.mean[:-1], 1.0) if self.kinds.all_stay else None
        self._blocks = [
            Block(self.kinds, points[i:j], weights[i:j] / program.weight, None if i else point)
            for i, j in pairwise(self._ends)
        ]
        logistic = isinstance(self.kinds.link, Softplus) and weights.any()
        self._concentration = LeverageGuard(self._blocks) if careful and logistic else None
        self.mass = float(weights.sum()) / program.weight
        self.fence = Fence(program.domain, frame, census.pooled.count, agents)
        auxiliary = [self.tail - 1] * bool(problem.tail) + [problem.ball.budget] * problem.ball.has_budget
        self.slope = np.append(np.zeros(problem.decision.size), auxiliary)
        """In y, of the part of the cost that belongs to no sample."""
        self._triangle = np.tri(size, dtype=bool)
        self._searching = not (self.kinds.all_stay or working_set.takes_all(self._blocks[0]))
        self.least_numbers = len(points) * self.kinds.coordinates * (problem.ball.order > 1)
        """The coordinates of the moves that it must hold. Beyond order 1 every sample has them."""

    def may_start(self) -> bool:
        """Whether the first Hessian is safe to send."""
        if not self._concentration:
            return True
        scores = [block.starts[np.arange(block.count), self.kinds.stays[block.strata, 0]] for block in self._blocks]
        return self._concentration.allows(np.concatenate(scores))

    def start(self, objections: tuple[QuantisedMax, ...] = ()) -> Reducing[Iterate | None]:
        """One sum, of the prices at which the agents' best moves would spend their shares of the budget.

        None if any agent raises one of the `objections`.
        """
        frame, ball, d = self.kinds.frame, self.kinds.ball, np.zeros(len(self.slope))
        finds, price = self._promising() if self._searching else ([None] * len(self._blocks), None)
        if self.kinds.all_stay:
            finds = list(map(working_set.stand_in_move, self._blocks))
        figures = self.mass * np.array([np.log(price), 1.0]) if price and price > 0 else np.zeros(2)
        total = yield Reduction((figures,), objections, "a first price of transport")
        if any(total.maxima):
            return None
        logarithms, mass = total.sums[0]
        ratio = 1.1 * float(np.exp(logarithms / mass)) / frame.start[-1] if mass else 1.0
        d[-1] = ratio - 1
        target = _FIRST_TARGET * max(ball.budget * self.kinds.price(d), frame.scale * min(ratio, 1.0))
        blocks = (working_set.first_branches(b, d, own, target) for b, own in zip(self._blocks, finds, strict=True))
        return Iterate(d, tuple(blocks), self.fence.start(d, target), target)

    def _promising(self) -> tuple[list[Finds], float | None]:
        """The moves at ever lower prices, until they are plenty; and the price at which they spend just their share."""
        allowance, finds, d = self.kinds.ball.budget * self.mass, [], np.zeros(len(self.slope))
        for discount in (0.25, 0.5, 0.75, 0.9, 0.97):
            finds = self._search(np.append(d[:-1], -discount), np.inf)
            costs = [block.masses[own.owners] * own.costs for block, own in zip(self._blocks, finds, strict=True)]
            rates = np.concatenate([own.rates for own in finds])
            spent = np.cumsum(np.concatenate(costs)[order := np.argsort(-rates)])
            if len(spent) and spent[-1] > 3 * allowance and not self.kinds.endless:
                return finds, float(rates[order[np.searchsorted(spent, allowance)]])
        return finds, None

    def systems(self, iterate: Iterate) -> list[BlockSystem]:
        return [BlockSystem(block, own, iterate.d) for block, own in zip(self._blocks, iterate.blocks, strict=True)]

    def step(self, iterate: Iterate, thorough: bool) -> Reducing[Iterate | None]:
        """Three sums: Newton's equations, the corrections that a trial step calls for, and the length of the step.

        A `thorough` one searches for further peaks even where every sample has its moves. None is a breakdown.
        """
        blocks, linear = self.systems(iterate), self.slope @ self.kinds.frame.basis
        thorough = thorough or self.kinds.has_several_peaks(iterate.d)
        if iterate.error < np.inf and (
            self._searching or (thorough and self.kinds.curved and self.kinds.ball.has_budget)
        ):
            blocks = self._widened(blocks, iterate)
        systems: list[Any] = [*blocks, FenceSystem(self.fence, iterate.fence, iterate.d)]
        hessian, plain = self._hessian(systems), [own.aim() for own in systems]
        figures = np.sum([(own.cost, own.gap, own.degree) for own in systems], axis=0)
        figures[0] += self.mass * (self.slope @ self.kinds.point(iterate.d))
        total = yield Reduction(
            (hessian, _force(systems, plain), figures), about="the Hessian, the gradient and the cost"
        )

        hessian, gradient, (cost, gap, degree) = total.sums
        solve, mean = self._solver(hessian), gap / degree
        trial = solve(gradient + linear)
        trials = [(own, own.step(aim, trial)) for own, aim in zip(systems, plain, strict=True)]
        aims = plain, [own.aim(mean) for own in systems], [own.aim(0.0, step) for own, step in trials]
        product, strain = sum(own.product(step) for own, step in trials), np.max([o.strain(s) for o, s in trials])
        forces = _force(systems, aims[1]), _force(systems, aims[2])
        peaks = QuantisedMax(strain, _STRAINS), -trial @ (gradient + linear)
        total = yield Reduction((*forces, product), peaks, "two corrections to the gradient")

        (centring, correcting, product), (strain, decrement) = total.sums, total.maxima
        reach = 1 / max(strain, 1.0)
        left = min(max(1 - reach + reach * reach * product / gap, 0.0), 1.0)
        # The gap must not close far ahead of the smooth part of the cost, or the steps would stick to the boundary.
        aim, correction = min(max(left * left, 0.03 * (decrement / gap - 1), 1e-4), _MOST_RISE), min(2 * reach, 1.0)
        d = solve(linear + _mixed(aim, correction, gradient, centring, correcting))
        steps = [(own, own.step(_mixed(aim, correction, *each), d)) for own, *each in zip(systems, *aims, strict=True)]
        share = REACH / np.max([REACH, *(own.strain(step) / own.overreach for own, step in steps)])
        allowed = _SURPRISE * (decrement + gap) * self.mass
        while share > 1e-9 and sum(own.surprise(step, share) for own, step in steps) > allowed * share:
            share /= 2
        if self._concentration:
            scores = np.concatenate([own.scores[own.layout.bent] for own in blocks])
            changes = np.concatenate([step.scores for _, step in steps[:-1]])
            share = self._concentration.shortened(scores, changes, share)
        total = yield Reduction(maxima=(QuantisedMax(-share, -1 / _STRAINS), d), about="the step and its length")

        share, d = -float(total.maxima[0]), total.maxima[1]
        if not (share > 0 and np.isfinite([*d, cost, gap]).all()):
            return None
        *branches, fence = (own.after(step, share) for own, step in steps)
        left = 1 - share * (1 - aim)
        error = gap * left + max(decrement - gap, 0.0) * max(1 - share, 0.1)
        own_cost, cost, error = (float(each) / self.tail for each in (figures[0], cost, error))
        stride = float(np.abs(d[: self.program.coordinates.problem.decision.size]).max())
        return Iterate(iterate.d + share * d, tuple(branches), fence, float(mean * left), own_cost, cost, error, stride)

    def repair(self, iterate: Iterate) -> Reducing[Iterate]:
        """One sum, for the least change of the multipliers that cancels their residual. Only a proof needs that."""
        systems: list[Any] = [*self.systems(iterate), FenceSystem(self.fence, iterate.fence, iterate.d)]
        hessian, aims = self._hessian(systems), [own.rest() for own in systems]
        hessian, residual = (yield Reduction((hessian, _force(systems, aims)), about="the Hessian and a residual")).sums
        if not np.isfinite(d := self._solver(hessian)(residual + self.slope @ self.kinds.frame.basis)).all():
            return iterate
        *branches, fence = (own.after(own.step(aim, d), 1.0) for own, aim in zip(systems, aims, strict=True))
        return Iterate(iterate.d + d, tuple(branches), fence, iterate.target)

    def _hessian(self, systems: list[Any]) -> Array:
        return np.asarray(sum(own.hessian() for own in systems))[self._triangle]

    def _search(self, d: Array, accuracy: float) -> list[Finds]:
        """For each block, the moves that gain at d."""
        worst = self.program.worst_case(self.program.domain.clip(self.kinds.point(d)), accuracy)[1]
        owned = (np.flatnonzero((worst.moved >= i) & (worst.moved < j)) for i, j in pairwise(self._ends))
        return [
            working_set.finds_at(block, d, worst.moved[own] - first, worst.points[own])
            for block, first, own in zip(self._blocks, self._ends, owned, strict=False)
        ]

    def _widened(self, systems: list[BlockSystem], iterate: Iterate) -> list[BlockSystem]:
        d, target, found = iterate.d, iterate.target, []
        for system, finds in zip(systems, self._search(d, target / self.tail), strict=True):
            branches = working_set.widened(system, d, finds, target)
            found.append(system if branches is system.branches else BlockSystem(system.block, branches, d))
        return found

    def _solver(self, triangle: Array) -> Callable[[Array], Array]:
        """From a gradient to Newton's step, which keeps the domain's equations. It is NaN if there is none."""
        hessian, free = np.zeros(self._triangle.shape), self.fence.free
        hessian[self._triangle] = hessian.T[self._triangle] = triangle
        hessian = hessian if free is None else free.T @ hessian @ free
        sizes = np.abs(hessian.diagonal())
        units = 1 / np.sqrt(sizes + 1e-24 * sizes.max(initial=0.0))
        hessian *= np.outer(units, units)
        # Along a flat direction, rounding may leave no curvature or less.
        ridged = (hessian + ridge * np.eye(len(units)) for ridge in (1e-15, 1e-13, 1e-10, 1e-6))
        hessian = next(filter(is_positive_definite, ridged), np.nan * hessian)

        def solve(gradient: Array) -> Array:
            try:
                step = -units * np.linalg.solve(hessian, units * (gradient if free is None else gradient @ free))
            except np.linalg.LinAlgError:
                return np.nan * gradient
            return step if free is None else free @ step

        return solve


def _force(systems: list[Any], aims: list[Any]) -> Array:
    return np.sum([own.force(aim) for own, aim in zip(systems, aims, strict=True)], axis=0)


def _mixed(first: float, second: float, plain: Any, one: Any, other: Any) -> Any:
    """From `plain`, some way towards each of two others. Mixing the parts keeps their rounding errors in step."""
    if isinstance(plain, tuple):
        return type(plain)(*(_mixed(first, second, *parts) for parts in zip(plain, one, other, strict=True)))
    return plain + first * (one - plain) + second * (other - plain)
