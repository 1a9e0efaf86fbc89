"""One agent's part in a step of Mehrotra's predictor-corrector method. kkt.py has the equations and the symbols.

A step is a generator, which yields this agent's part of an all-reduce and is sent the network's total. It changes
nothing, but returns a new iterate, so it can be replayed. Whatever steers it comes from the totals by plain arithmetic,
and so is the same for all agents, even if their processors round matrix products differently.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.reduction import QuantisedMax, Reducing, Reduction
from ...oracles.wasserstein import DroProgram
from ..leverage_guard import LeverageGuard
from .epigraph import BlockEvaluation, BlockKkt, BlockVariables, split_into_blocks
from .kkt import Factorisation, KktSystem, corrector_rhs, factorise
from .linear_constraints import LinearKkt, SlackDual
from .shared import Memo, SharedProblem
from .step_length import INVERSE_ALPHA_GRID, sample_step_lengths, step_length
from .working_set import WorkingSet, initial_variables

_INITIAL_MU, _WARM_MU = 0.1, 0.002
"""In units of the cost's scale. The second is for a start that is near the optimum."""
_SEARCH_FACTOR = 8.0
"""After a search for moves that found none, the next waits until mu has changed by this factor."""
_MIN_SIGMA, _MAX_SIGMA = 1e-4, 100.0
"""Sigma exceeds one, and so mu grows, when the optimum turns out to be far off."""


@dataclass(frozen=True)
class Iterate:
    y: Array
    blocks: tuple[BlockVariables, ...]
    linear: SlackDual
    mu: float
    """As the last step predicted it."""
    local_cost: float = np.nan
    cost: float = np.nan
    """This agent's part of the cost, and the whole, as estimated before the last step."""
    error: float = np.inf
    """An estimate of how far the cost is from the optimum. It is infinite before the first step."""
    dx_norm: float = np.inf
    """The largest entry of the last direction of the decision, in scaled coordinates."""
    searched_mu: float = np.inf
    """The mu at which this agent's last search for moves found none. It is infinite if that found some."""

    stored_as: ClassVar = {"y": "d", "linear": "fence", "mu": "target", "local_cost": "own_cost", "dx_norm": "stride"}


class _Residuals(NamedTuple):
    affine_rhs: list[Any]
    local_cost: float
    # The rest are sums over the network.
    schur_complement: Array
    """Packed."""
    reduced_rhs: Array
    cost: float
    gap: float
    mu: float


class _Prediction(NamedTuple):
    """What the affine direction shows, and two more right-hand sides for (5): mu, and -dz_affine ds_affine."""

    alpha: float
    """The longest step along it that stays in the cones, up to one."""
    gap_ratio: float
    """mu_affine / mu: the share of the gap that such a step would leave."""
    decrement: float
    """dy' S dy, the square of the Newton decrement."""
    centring_rhs: list[Any]
    second_order_rhs: list[Any]
    reduced_centring_rhs: Array
    reduced_second_order_rhs: Array


class PredictorCorrector:
    def __init__(self, shared: SharedProblem, program: DroProgram, memo: Memo, guarded: bool) -> None:
        """A `guarded` agent's Hessians of the logistic loss never rest on single samples."""
        samples, weights = program.atoms
        self.shared = shared
        self.program = program
        self.pieces = pieces = shared.pieces
        self.linear = shared.linear
        self.mass = float(weights.sum()) / program.weight
        """The sum of this agent's p_i."""
        self._memo = memo

        dummy = np.append(shared.coordinates.statistics.pooled.mean[:-1], 1.0) if pieces.has_dummy else None
        self._blocks = split_into_blocks(pieces, samples, weights, program.weight, dummy)
        self._working_set = WorkingSet(program, self._blocks)
        self._guard = None
        if guarded and pieces.phi.peak_curvature and weights.any():
            features = np.concatenate([block.features[:, :-1] for block in self._blocks])
            masses = np.concatenate([block.masses * block.ones for block in self._blocks])  # A dummy has no ones.
            self._guard = LeverageGuard(features, masses, pieces.phi)

    def step(self, iterate: Iterate, thorough: bool) -> Reducing[Iterate | None]:
        """Three all-reduces: in the residuals, in the predictor, and in the step length. None is a breakdown.

        A `thorough` step looks for further local maxima even where every sample has its moves.
        """
        blocks, searched_mu = self._with_new_moves(iterate, thorough)
        kkt = self.kkt_system(blocks, iterate)

        residuals = yield from self._residuals(kkt, iterate.y)
        factorisation = self._factorise(residuals.schur_complement)
        affine = yield from self._predictor(kkt, factorisation, residuals)
        sigma = _centring_parameter(affine, residuals.gap)
        dy, directions = self._corrector(kkt, factorisation, residuals, affine, sigma)
        *of_blocks, of_linear = directions
        decrease = affine.decrement + residuals.gap
        alpha, dy = yield from step_length(blocks, of_blocks, of_linear, dy, decrease, self.mass, self._guard)

        if not (alpha > 0 and np.isfinite(dy).all() and np.isfinite([residuals.cost, residuals.gap]).all()):
            return None
        gap_ratio = 1 - alpha * (1 - sigma)
        error = residuals.gap * gap_ratio + max(affine.decrement - residuals.gap, 0.0) * max(1 - alpha, 0.1)
        dx_norm = float(np.abs(dy[: self.shared.coordinates.problem.decision.size]).max())
        return Iterate(
            *_advance(iterate, blocks, dy, directions, alpha),
            mu=float(residuals.mu * gap_ratio),
            local_cost=float(residuals.local_cost) / self.shared.tail,
            cost=float(residuals.cost) / self.shared.tail,
            error=float(error) / self.shared.tail,
            dx_norm=dx_norm,
            searched_mu=searched_mu,
        )

    def _with_new_moves(self, iterate: Iterate, thorough: bool) -> tuple[list[BlockEvaluation], float]:
        """The blocks at the iterate, after a search for missing moves if one is due; and the next `searched_mu`."""
        blocks = self.evaluate(iterate)
        searched_lately = 1 / _SEARCH_FACTOR < iterate.mu / iterate.searched_mu < _SEARCH_FACTOR
        if iterate.error == np.inf or (searched_lately and not thorough):
            return blocks, iterate.searched_mu
        extended = self._working_set.extend(blocks, iterate.y, iterate.mu, thorough)
        return extended, iterate.mu if extended == blocks else np.inf

    def evaluate(self, iterate: Iterate) -> list[BlockEvaluation]:
        pairs = zip(self._blocks, iterate.blocks, strict=True)
        return [BlockEvaluation(block, variables, iterate.y) for block, variables in pairs]

    def kkt_system(self, blocks: list[BlockEvaluation], iterate: Iterate) -> KktSystem:
        return KktSystem([*map(BlockKkt, blocks), LinearKkt(self.linear, iterate.linear, iterate.y)], len(iterate.y))

    def _residuals(self, kkt: KktSystem, y: Array) -> Reducing[_Residuals]:
        """Sums the reduced system with the predictor's right-hand side, and what measures the iterate."""
        rhs = kkt.rhs(mu=0.0)
        measures = kkt.cost_gap_degree()
        measures[0] += self.mass * (self.shared.unscaled_c @ self.pieces.point(y))
        sums = kkt.schur_complement(), kkt.reduced_rhs(rhs), measures
        total = yield Reduction(sums, about="the Hessian, the gradient and the cost")
        triangle, reduced_rhs, (cost, gap, degree) = total.sums
        return _Residuals(rhs, measures[0], triangle, reduced_rhs, cost, gap, mu=gap / degree)

    def _factorise(self, triangle: Array) -> Factorisation:
        return self._memo(factorise, triangle, self.linear.null_space)

    def _predictor(self, kkt: KktSystem, factorisation: Factorisation, residuals: _Residuals) -> Reducing[_Prediction]:
        """The affine step, which aims at a gap of zero.

        Sigma is not known until its all-reduce is over. So that carries both ends of the corrector's right-hand side.
        """
        residual = residuals.reduced_rhs + self.shared.c
        dy = factorisation.solve(residual)
        directions = kkt.directions(residuals.affine_rhs, dy)
        inverse_alpha = np.max([direction.inverse_alpha.max() for direction in directions])

        centring = kkt.rhs(mu=residuals.mu)
        second_order = kkt.rhs(affine=directions)
        sums = kkt.reduced_rhs(centring), kkt.reduced_rhs(second_order), kkt.second_order_gap(directions)
        maxima = QuantisedMax(inverse_alpha, INVERSE_ALPHA_GRID), -dy @ residual
        total = yield Reduction(sums, maxima, "two corrections to the gradient")
        reduced_centring, reduced_second_order, second_order_gap = total.sums
        inverse_alpha, decrement = total.maxima

        alpha = 1 / max(inverse_alpha, 1.0)
        gap_ratio = 1 - alpha + alpha * alpha * second_order_gap / residuals.gap
        gap_ratio = min(max(gap_ratio, 0.0), 1.0)
        return _Prediction(alpha, gap_ratio, decrement, centring, second_order, reduced_centring, reduced_second_order)

    def _corrector(
        self, kkt: KktSystem, factorisation: Factorisation, residuals: _Residuals, affine: _Prediction, sigma: float
    ) -> tuple[Array, list[Any]]:
        """The combined step, for  sigma mu - weight * dz_affine ds_affine  in (5).

        The second-order term is that of a full affine step, so  weight = min(2 alpha_affine, 1)  damps it.
        """
        weight = min(2 * affine.alpha, 1.0)

        combined = partial(corrector_rhs, sigma, weight)
        reduced_rhs = combined(residuals.reduced_rhs, affine.reduced_centring_rhs, affine.reduced_second_order_rhs)
        rhs = list(map(combined, residuals.affine_rhs, affine.centring_rhs, affine.second_order_rhs))
        dy = factorisation.solve(self.shared.c + reduced_rhs)
        return dy, kkt.directions(rhs, dy)

    def start(self, warm: bool, objections: tuple[QuantisedMax, ...] = ()) -> Reducing[Iterate | None]:
        """One all-reduce, for the first price. None if any agent raises one of the `objections`.

        Each agent may propose a price, at which its best moves would spend its share of the budget. The first price is
        the geometric mean of those, or that of y = 0 if there are none.
        """
        scaling = self.pieces.scaling
        candidates, price = self._working_set.initial_candidates(self.mass)
        proposal = self.mass * np.array([np.log(price), 1.0]) if price and price > 0 else np.zeros(2)
        total = yield Reduction((proposal,), objections, "a first price of transport")
        if any(total.maxima):
            return None
        log_prices, mass = total.sums[0]
        price_ratio = float(np.exp(log_prices / mass)) / scaling.start[-1] if mass else 1.0
        y = np.zeros(len(self.shared.c))
        y[-1] = price_ratio - 1
        scale = max(self.pieces.ball.budget * self.pieces.price(y), scaling.scale * min(price_ratio, 1.0))
        mu = scale * (_WARM_MU if warm else _INITIAL_MU)
        blocks = (initial_variables(block, y, found, mu) for block, found in zip(self._blocks, candidates, strict=True))
        return Iterate(y, tuple(blocks), self.linear.start(y, mu), mu)

    def may_start(self) -> bool:
        """Whether the first Hessian is safe to send."""
        if not self._guard:
            return True
        scores = [each.start_scores[np.arange(each.count), self.pieces.fixed[each.strata, 0]] for each in self._blocks]
        return self._guard.allows(np.concatenate(scores))

    def restore_stationarity(self, iterate: Iterate) -> Reducing[Iterate]:
        """One all-reduce, for the least change of the duals that cancels their residual. A certificate needs that."""
        blocks = self.evaluate(iterate)
        kkt = self.kkt_system(blocks, iterate)
        rhs = kkt.stationarity_rhs()
        sums = kkt.schur_complement(), kkt.reduced_rhs(rhs)
        total = yield Reduction(sums, about="the Hessian and a residual")
        triangle, reduced_rhs = total.sums
        dy = self._factorise(triangle).solve(reduced_rhs + self.shared.c)
        if not np.isfinite(dy).all():
            return iterate
        return Iterate(*_advance(iterate, blocks, dy, kkt.directions(rhs, dy), alpha=1.0), mu=iterate.mu)


def _centring_parameter(affine: _Prediction, gap: float) -> float:
    """Mehrotra's sigma, (mu_affine / mu)^3.

    The gap must not close far ahead of the smooth part of the cost, or the steps would stick to the boundary.
    So sigma is raised where the decrement exceeds the gap.
    """
    smooth_lag = 0.03 * (affine.decrement / gap - 1)
    mehrotra = affine.gap_ratio * affine.gap_ratio * affine.gap_ratio
    return min(max(mehrotra, smooth_lag, _MIN_SIGMA), _MAX_SIGMA)


def _advance(
    iterate: Iterate, blocks: list[BlockEvaluation], dy: Array, directions: list[Any], alpha: float
) -> tuple[Array, tuple[BlockVariables, ...], SlackDual]:
    """All the variables, after a step of length alpha."""
    *of_blocks, of_linear = directions
    variables = tuple(
        block.advance(direction, sample_step_lengths(block, direction, alpha))
        for block, direction in zip(blocks, of_blocks, strict=True)
    )
    return iterate.y + alpha * dy, variables, iterate.linear.advance(of_linear, alpha)
