"""Which moves have an epigraph constraint, and where the variables of a new constraint start.

Beyond order 1 every sample moves, so every move is there from the start. At order 1 few samples move. Between steps
the separation oracle then finds each sample's best move, and some of those that violate  f_j <= v_i  join the working
set. So do further local maxima of a curved loss at order 2. No move ever leaves the set.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...oracles.wasserstein import DroProgram
from ...problems.losses.scalar import ScalarLoss
from .epigraph import Block, BlockEvaluation, BlockVariables
from .moves import MoveEvaluation, MoveVariables, centred, interior_moves

_FEW_COORDINATES = 1000
"""With no more than this in a block, it is quicker to take every move than to call the oracle."""
_MIN_BATCH, _BATCH_BUDGETS = 8, 3
"""At least so many moves may join at once, or enough to spend their block's share of the budget so many times."""
_DISCOUNTS = (1 / 256, 1 / 64, 1 / 16, 0.25, 0.5, 0.75, 0.9, 0.97)
"""The shares of the price at y = 0 that the first searches take off it. The smaller, the fewer samples move."""
_MIN_LENGTH = 1e-9
"""As a share of the radius. It is added to the length of every move that the oracle finds."""


@dataclass(frozen=True)
class Candidates:
    """Moves that may join a block's working set. The oracle's are sorted by their gain for their cost, best first."""

    owners: Indices
    pieces: Indices
    scores: Array
    """After the move."""
    lengths: Array
    costs: Array
    """What each takes from the budget."""
    break_even_prices: Array

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, chosen: Indices | Mask | slice) -> "Candidates":
        return Candidates(*(column[chosen] for column in vars(self).values()))

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(np.append, vars(self).values(), vars(other).values()))


class WorkingSet:
    """Finds the moves for an agent's blocks. The set itself is in the iterate."""

    def __init__(self, program: DroProgram, blocks: Sequence[Block]) -> None:
        self._program = program
        self._blocks = blocks
        self._pieces = blocks[0].pieces
        self._uses_oracle = not (self._pieces.has_dummy or _takes_every_move(blocks[0]))

    def initial_candidates(self, mass: float) -> tuple[Sequence[Candidates | None], float | None]:
        """For each block its candidates, or None for every move; and perhaps a price.

        The oracle is called at ever lower prices, until the moves are plenty. The price is then that at which they
        would spend just this agent's share of the budget, which is its `mass`.
        """
        if self._pieces.has_dummy:
            return [_dummy_move(block) for block in self._blocks], None
        if not self._uses_oracle:
            return [None] * len(self._blocks), None
        if self._pieces.unbounded_support:
            return self._at_discount(_DISCOUNTS[-1]), None
        budget = self._pieces.ball.budget * mass
        plenty = min(_MIN_BATCH, sum(block.count for block in self._blocks) / _MIN_BATCH)
        found: list[Candidates] = []
        for discount in _DISCOUNTS:
            found = self._at_discount(discount)
            costs = [block.masses[each.owners] * each.costs for block, each in zip(self._blocks, found, strict=True)]
            prices = np.concatenate([each.break_even_prices for each in found])
            order = np.argsort(-prices)
            spent = np.cumsum(np.concatenate(costs)[order])
            if len(spent) >= plenty and spent[-1] > _BATCH_BUDGETS * budget:
                return found, float(prices[order[np.searchsorted(spent, budget)]])
        return found, None

    def _at_discount(self, discount: float) -> list[Candidates]:
        return self._separate(np.append(np.zeros(len(self._pieces.scaling.start) - 1), -discount), np.inf)

    def extend(self, blocks: list[BlockEvaluation], y: Array, mu: float, thorough: bool) -> list[BlockEvaluation]:
        """With the moves that should join at y. If `thorough`, a curved loss gets the oracle even with every move."""
        pieces = self._pieces
        may_miss_maxima = pieces.curved and pieces.ball.has_budget and (thorough or pieces.has_several_maxima(y))
        if not (self._uses_oracle or may_miss_maxima):
            return blocks
        found = self._separate(y, mu / (self._program.coordinates.problem.tail or 1.0))
        return [_extended(block, y, candidates, mu) for block, candidates in zip(blocks, found, strict=True)]

    def _separate(self, y: Array, accuracy: float) -> list[Candidates]:
        """For each block, the moves that gain at y."""
        point = self._program.domain.clip(self._pieces.point(y))
        _, worst = self._program.worst_case(point, accuracy)
        found = []
        for block in self._blocks:
            inside = np.flatnonzero((worst.moved >= block.span.start) & (worst.moved < block.span.stop))
            found.append(_candidates(block, y, worst.moved[inside] - block.span.start, worst.points[inside]))
        return found


def initial_variables(block: Block, y: Array, candidates: Candidates | None, mu: float) -> BlockVariables:
    """With the best of the candidates, or with every move. Each z s starts at mu or above."""
    pieces, ball = block.pieces, block.pieces.ball
    chosen = _initial_moves(block, candidates)
    fixed = pieces.fixed.shape[1] * block.count

    z = np.ones(fixed + len(chosen))
    z[fixed:] = min(2 * _fair_dual(block, chosen), 1.0) if ball.order == 1 else 10.0
    if ball.flip_cost:
        flips = pieces.label_costs[np.append(pieces.fixed[block.strata].T, chosen.pieces)] > 0
        z[flips] *= min(ball.budget / ball.flip_cost, 1.0)
    owners = np.append(np.arange(fixed) % block.count, chosen.owners)
    z /= np.bincount(owners, z)[owners]

    if len(chosen) and fixed == block.count:
        # A sample's only constraint counts for next to nothing in the gap, so a few moves must make up all of it.
        mu = mu * max(block.count / (len(chosen) * pieces.norm.degree), 1.0)
    move_mus = mu / z[fixed:]
    if candidates is None and pieces.curved:
        chosen = replace(chosen, scores=_initial_anchors(pieces.phi, chosen.scores, pieces.norm.degree * move_mus))
    if candidates is None or pieces.unbounded_support:
        moves = _interior_moves(block, chosen, move_mus)
    else:
        moves = _centred_moves(block, y, chosen, move_mus)

    at = BlockEvaluation(block, BlockVariables(z, mu / z, moves), y)
    return BlockVariables(z, np.maximum(at.epigraph_variables() - at.upper_bounds(), mu / z), moves)


def _extended(at: BlockEvaluation, y: Array, candidates: Candidates, mu: float) -> BlockEvaluation:
    """With those candidates that violate their constraints, or as many as should join at once."""
    block, variables, pieces = at.block, at.variables, at.block.pieces
    candidates = _without_mere_flips(block, candidates)
    values = pieces.phi.value(candidates.scores) - pieces.price(y) * candidates.costs
    violations = values - at.epigraph_variables()[candidates.owners]
    wanted = np.flatnonzero((violations > 0) & (_tangent_errors(block, variables.moves, candidates) > mu))
    if not len(wanted):
        return at
    wanted = wanted[: max(_batch_size(block, candidates[wanted]), len(variables.moves) // 2)]
    chosen = candidates[wanted]

    # A new move brings a gap as wide as its violation, and a fair z_j. From a tiny one it would take many steps.
    new_s = np.maximum(violations[wanted] / pieces.norm.degree, 4 * mu)
    new_z = np.maximum(mu / new_s, min(_fair_dual(block, chosen), 0.5))
    moves = variables.moves + _centred_moves(block, y, chosen, new_s)
    z = np.append(variables.z, new_z)
    z /= block.constraints(moves).sum_by_sample(z)
    return BlockEvaluation(block, BlockVariables(z, np.append(variables.s, new_s), moves), y)


# Which moves


def _takes_every_move(block: Block) -> bool:
    pieces = block.pieces
    if pieces.ball.order > 1 or not len(pieces.columns):
        return True
    few = pieces.coordinates_per_sample * block.count <= _FEW_COORDINATES
    return few and not pieces.curved and not pieces.unbounded_support


def _candidates(block: Block, y: Array, owners: Indices, destinations: Array) -> Candidates:
    """From the places that the oracle moves some samples to. Each takes the piece that is highest there."""
    pieces, ball = block.pieces, block.pieces.ball
    samples = block.samples[owners]
    options = pieces.moving[block.strata[owners]]
    each = np.arange(len(owners))
    forms = np.append(pieces.point(y), 1.0) @ pieces.matrices[: pieces.moving.size]

    def scores_at(features: Array) -> Array:
        return (features @ forms[:, :-1].T + forms[:, -1])[each[:, None], options]

    before = scores_at(block.features[owners])
    after = scores_at(pieces.features(destinations))
    piece_flips = pieces.label_costs[options] > 0
    move_flips = piece_flips.any() & (destinations != samples)[:, -1:]
    highest = np.where(piece_flips == move_flips, after, -np.inf).argmax(axis=1)
    chosen, scores = options[each, highest], after[each, highest]

    steps = (destinations - samples)[:, pieces.columns] / pieces.units
    steps = np.column_stack([steps, np.zeros(len(steps))])  # There may be no columns.
    lengths = np.linalg.norm(steps, ball.norm, axis=1) + _MIN_LENGTH * ball.radius
    costs = pieces.transport_costs(lengths) + pieces.label_costs[chosen]
    gains = pieces.phi.value(scores) - pieces.phi.value(np.where(piece_flips, -np.inf, before).max(axis=1))
    found = Candidates(owners, chosen, scores, lengths, costs, gains / costs)
    # Of moves that gain alike, the long ones spend the budget with fewer constraints.
    return found[np.argsort(-found.break_even_prices * lengths**0.01, kind="stable")]


def _initial_moves(block: Block, candidates: Candidates | None) -> Candidates:
    if candidates is None:
        return _every_move(block)
    if block.pieces.has_dummy:
        return candidates
    chosen = _without_mere_flips(block, candidates[: _batch_size(block, candidates)])
    return chosen + _unbounded_moves(block) if block.pieces.unbounded_support else chosen


def _every_move(block: Block) -> Candidates:
    pieces, ball = block.pieces, block.pieces.ball
    owners, positions = np.nonzero(pieces.movable[pieces.moving[block.strata]])
    chosen = pieces.moving[block.strata[owners], positions]
    length = min(pieces.max_length / 8, ball.radius * block.count) if ball.order == 1 else ball.radius
    lengths = np.full(len(owners), length)
    scores = block.start_scores[owners, chosen]
    return Candidates(owners, chosen, scores, lengths, pieces.transport_costs(lengths), np.zeros(len(owners)))


def _unbounded_moves(block: Block) -> Candidates:
    """One for each piece. They keep the price above the least at which the worst case is finite, and can be found."""
    pieces = block.pieces
    present, first_samples = np.unique(block.strata, return_index=True)
    strata, positions = np.nonzero(pieces.movable[pieces.moving[present]])
    return _steepest_moves(block, first_samples[strata], pieces.moving[present[strata], positions])


def _dummy_move(block: Block) -> Candidates:
    """There is none if the block has no dummy."""
    owners = np.flatnonzero(block.ones == 0)
    return _steepest_moves(block, owners, block.pieces.moving[block.strata[owners], 0])


def _steepest_moves(block: Block, owners: Indices, pieces: Indices) -> Candidates:
    """Long moves, anchored so far out that phi has its greatest slope."""
    ones = np.ones(len(owners))
    lengths = block.pieces.ball.radius * block.count * ones
    return Candidates(owners, pieces, 40 * block.pieces.phi.max_slope * ones, lengths, lengths, ones)


def _without_mere_flips(block: Block, candidates: Candidates) -> Candidates:
    """A flip of the label alone is one of the fixed constraints."""
    keeps_label = block.pieces.label_costs[candidates.pieces] == 0
    return candidates[keeps_label | (candidates.lengths > _MIN_LENGTH * block.pieces.ball.radius)]


def _batch_size(block: Block, candidates: Candidates) -> int:
    ball = block.pieces.ball
    if ball.order != 1:
        return len(candidates)
    spent = np.cumsum(block.masses[candidates.owners] * candidates.costs)
    enough = np.searchsorted(spent, _BATCH_BUDGETS * ball.budget * block.masses.sum()) + 1
    return min(max(int(enough), _MIN_BATCH), len(candidates))


def _tangent_errors(block: Block, known: MoveVariables, candidates: Candidates) -> Array:
    """How far phi at each candidate lies above the tangents that its sample has for that piece. Infinite if none."""
    phi = block.pieces.phi
    candidate_of_sample = np.full(block.count, -1)
    candidate_of_sample[candidates.owners] = np.arange(len(candidates))
    candidate_of_move = candidate_of_sample[known.owners]
    same_piece = np.flatnonzero(np.append(candidates.pieces, -1)[candidate_of_move] == known.pieces)
    matched = candidate_of_move[same_piece]

    anchors, scores = known.anchors[same_piece], candidates.scores[matched]
    above = phi.value(scores) - phi.value(anchors) - phi.slope(anchors) * (scores - anchors)
    errors = np.full(len(candidates), np.inf)
    np.minimum.at(errors, matched, above * block.pieces.curved)
    return errors


# Where their variables start. Each `mus` has a barrier parameter for each move, over its z_j.


def _fair_dual(block: Block, candidates: Candidates) -> float:
    """The z_j at which these moves would spend the block's share of the budget."""
    spent = block.masses[candidates.owners] @ candidates.costs
    return float(block.pieces.ball.budget * block.masses.sum() / spent) if spent else 1.0


def _interior_moves(block: Block, candidates: Candidates, mus: Array) -> MoveVariables:
    pieces, anchors = block.pieces, candidates.scores
    w, s, z = interior_moves(
        pieces, block.samples[candidates.owners], candidates.lengths, mus / pieces.phi.slope(anchors)
    )
    return MoveVariables(candidates.owners, candidates.pieces, w, s, z, anchors)


def _centred_moves(block: Block, y: Array, candidates: Candidates, mus: Array) -> MoveVariables:
    """They start with a gap as wide as their gain."""
    pieces = block.pieces
    gains = candidates.break_even_prices * pieces.transport_costs(candidates.lengths)
    moves = _interior_moves(block, candidates, np.maximum(mus, gains / pieces.norm.barrier_weights[-1]))
    return centred(moves, lambda moves: MoveEvaluation(pieces, moves, y, moves.anchors), mus)


def _initial_anchors(phi: ScalarLoss, scores: Array, gaps: Array) -> Array:
    """Those at which  phi'(anchor) * (anchor - score)  is about the gap, by bisection of log2(anchor - score)."""
    low = np.full_like(scores, -128.0)
    width = 256.0
    while width > 0.1:
        width /= 2
        distances = np.exp2(low + width)
        low += width * (distances * phi.slope(scores + distances) < gaps)
    return scores + np.exp2(low + width)
