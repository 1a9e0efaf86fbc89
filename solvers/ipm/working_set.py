"""Which moves are branches. At order 1 few samples move, so most join only once the search finds that they gain."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...problems.losses.scalar import ScalarLoss
from .block import Block
from .epigraph import BlockSystem, BlockVariables
from .moves import MoveSystem, MoveVariables

_FEW_NUMBERS = 1000
"""With no more coordinates than this, it is quicker to take every move than to search for them."""
_LEAST_BATCH, _BUDGETS = 8, 3
"""At least so many moves may join at once, or enough to spend their samples' share of the budget so many times."""
_MOST_CENTRING, _SHORTEST = 25, 1e-9


@dataclass(frozen=True)
class Finds:
    """Moves that a search found, the one that gains most for its cost first."""

    owners: Indices
    kinds: Indices
    scores: Array
    lengths: Array
    costs: Array
    """What each takes from the budget."""
    rates: Array
    """The price of transport at which each breaks even."""

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, chosen: Indices | Mask | slice) -> "Finds":
        return Finds(*(part[chosen] for part in vars(self).values()))

    def __add__(self, other: "Finds") -> "Finds":
        return Finds(*map(np.append, vars(self).values(), vars(other).values()))


def finds_at(block: Block, d: Array, owners: Indices, points: Array) -> Finds:
    kinds, own, every = block.kinds, block.kinds.ridges[block.strata[owners]], np.arange(len(owners))
    forms, samples = np.append(kinds.point(d), 1.0) @ kinds.matrices[: kinds.ridges.size], block.samples[owners]
    before, after = (
        (at @ forms[:, :-1].T + forms[:, -1])[every[:, None], own]
        for at in (block.features[owners], kinds.features_of(points))
    )
    paid, ball = kinds.fees[own] > 0, kinds.ball
    highest = np.where(paid == (paid.any() & (points != samples)[:, -1:]), after, -np.inf).argmax(axis=1)
    steps = np.pad((points - samples)[:, kinds.columns] / kinds.units, ((0, 0), (0, 1)))
    lengths, found = np.linalg.norm(steps, ball.norm, axis=1) + _SHORTEST * ball.radius, own[every, highest]
    gains = kinds.link.value(after[every, highest]) - kinds.link.value(np.where(paid, -np.inf, before).max(axis=1))
    costs = kinds.tolls(lengths) + kinds.fees[found]
    finds = Finds(owners, found, after[every, highest], lengths, costs, gains / costs)
    # Of moves that gain alike, the long ones spend the budget with fewer branches.
    return finds[np.argsort(-finds.rates * lengths**0.01, kind="stable")]


def takes_all(block: Block) -> bool:
    kinds = block.kinds
    few = kinds.coordinates * block.count <= _FEW_NUMBERS
    return kinds.ball.order > 1 or not len(kinds.columns) or (few and not kinds.curved and not kinds.endless)


def first_branches(block: Block, d: Array, finds: Finds | None, gap: float) -> BlockVariables:
    """With the best of some finds, or with every move. Each product starts at `gap`, or higher if they are few."""
    kinds, count, staying = block.kinds, block.count, block.kinds.stays.shape[1] * block.count
    if finds is None:
        chosen = _every_move(block)
    elif kinds.all_stay:
        chosen = finds
    else:
        chosen = _moving(block, finds[: _batch(block, finds)])
        chosen = chosen + _endless_moves(block) if kinds.endless else chosen
    owners, weights = np.append(np.arange(staying) % count, chosen.owners), np.ones(staying + len(chosen))
    weights[staying:] = min(2 * _fair_weight(block, chosen), 1.0) if kinds.ball.order == 1 else 10.0
    if fee := kinds.ball.flip_cost:
        weights[kinds.fees[np.append(kinds.stays[block.strata].T, chosen.kinds)] > 0] *= min(
            kinds.ball.budget / fee, 1.0
        )
    weights /= np.bincount(owners, weights)[owners]
    sparse = len(chosen) and staying == count
    target = gap * max(count / (len(chosen) * kinds.norm.degree), 1.0) if sparse else gap
    targets = target / weights[staying:]
    if finds is None and kinds.curved:
        chosen = replace(chosen, scores=_lifted(kinds.link, chosen.scores, kinds.norm.degree * targets))
    moves = _placed(block, chosen, targets) if finds is None or kinds.endless else _centred(block, d, chosen, targets)
    system = BlockSystem(block, BlockVariables(weights, target / weights, moves), d)
    return BlockVariables(weights, np.maximum(system.levels - system.heights, target / weights), moves)


def widened(system: BlockSystem, d: Array, finds: Finds, target: float) -> BlockVariables:
    """With those of the finds that rise above their samples' levels, or as many as should join at once."""
    block, branches, kinds = system.block, system.branches, system.block.kinds
    finds = _moving(block, finds)
    excess = kinds.link.value(finds.scores) - kinds.price(d) * finds.costs - system.levels[finds.owners]
    wanted = np.flatnonzero((excess > 0) & (_novelty(block, branches.moves, finds) > target))
    if not len(wanted):
        return branches
    wanted = wanted[: max(_batch(block, finds[wanted]), len(branches.moves) // 2)]
    # A newcomer brings a gap as wide as its excess, and a fair weight. From a tiny one it would take many steps.
    chosen, slacks = finds[wanted], np.maximum(excess[wanted] / kinds.norm.degree, 4 * target)
    moves = branches.moves + _centred(block, d, chosen, slacks)
    weights = np.append(branches.weights, np.maximum(target / slacks, min(_fair_weight(block, chosen), 0.5)))
    return BlockVariables(weights / block.layout(moves).by_sample(weights), np.append(branches.slacks, slacks), moves)


def _moving(block: Block, finds: Finds) -> Finds:
    """A flip on the spot is one of the branches that stay."""
    return finds[(block.kinds.fees[finds.kinds] == 0) | (finds.lengths > _SHORTEST * block.kinds.ball.radius)]


def _fair_weight(block: Block, finds: Finds) -> float:
    """At which they would spend the block's share of the budget."""
    spent = block.masses[finds.owners] @ finds.costs
    return float(block.kinds.ball.budget * block.masses.sum() / spent) if spent else 1.0


def _batch(block: Block, finds: Finds) -> int:
    ball, spent = block.kinds.ball, np.cumsum(block.masses[finds.owners] * finds.costs)
    enough = np.searchsorted(spent, _BUDGETS * ball.budget * block.masses.sum()) + 1 if ball.order == 1 else len(spent)
    return min(max(int(enough), _LEAST_BATCH), len(spent))


def stand_in_move(block: Block) -> Finds:
    """Of the block's stand-in, if it has one."""
    owners, kinds = np.flatnonzero(block.ones == 0), block.kinds
    return _steepest(block, owners, kinds.ridges[block.strata[owners], 0])


def _every_move(block: Block) -> Finds:
    kinds = block.kinds
    owners, ridges = np.nonzero(kinds.movable[kinds.ridges[block.strata]])
    own, ball = kinds.ridges[block.strata[owners], ridges], kinds.ball
    length = min(kinds.longest / 8, ball.radius * block.count) if ball.order == 1 else ball.radius
    lengths = np.full(len(owners), length)
    return Finds(owners, own, block.starts[owners, own], lengths, kinds.tolls(lengths), np.zeros(len(owners)))


def _endless_moves(block: Block) -> Finds:
    """One for each ridge, at its steepest. They keep the price above the least, below which no search can look."""
    kinds, (present, firsts) = block.kinds, np.unique(block.strata, return_index=True)
    strata, ridges = np.nonzero(kinds.movable[kinds.ridges[present]])
    return _steepest(block, firsts[strata], kinds.ridges[present[strata], ridges])


def _steepest(block: Block, owners: Indices, kinds: Indices) -> Finds:
    each = np.ones(len(owners))
    lengths = block.kinds.ball.radius * block.count * each
    return Finds(owners, kinds, 40 * block.kinds.link.max_slope * each, lengths, lengths, each)


def _novelty(block: Block, known: MoveVariables, finds: Finds) -> Array:
    """How far the link at each find lies above the tangents that its sample has for the same ridge."""
    link, novelty, places = block.kinds.link, np.full(len(finds), np.inf), np.full(block.count, -1)
    places[finds.owners] = np.arange(len(finds))
    new = places[known.owners]
    old = np.flatnonzero(np.append(finds.kinds, -1)[new] == known.kinds)
    anchors, scores = known.anchors[old], finds.scores[new[old]]
    rises = link.value(scores) - link.value(anchors) - link.slope(anchors) * (scores - anchors)
    np.minimum.at(novelty, new[old], rises * block.kinds.curved)
    return novelty


def _placed(block: Block, finds: Finds, targets: Array) -> MoveVariables:
    """Moves of about these lengths, well inside their constraints, with each slack * price at its target."""
    kinds, norm = block.kinds, block.kinds.norm
    (above, below), lengths = kinds.room(block.samples[finds.owners]), np.minimum(finds.lengths, kinds.longest / 2)
    moves = np.vstack([lengths, norm.start(above, below, lengths)])
    slacks = -norm.usage(moves)
    slacks[: 2 * norm.size + 1] += np.vstack([np.full(len(lengths), kinds.longest), above, below])
    prices = targets / kinds.link.slope(finds.scores) * norm.shares * norm.cone(slacks, slacks, 0.0)[0].reciprocal()
    return MoveVariables(finds.owners, finds.kinds, moves, slacks, prices, finds.scores)


def _centred(block: Block, d: Array, finds: Finds, targets: Array) -> MoveVariables:
    """Newton steps of the moves alone, from a gap as wide as their toll down to their targets."""
    kinds, shares = block.kinds, np.full(len(targets), 0.9)
    moves = _placed(block, finds, np.maximum(targets, finds.rates * kinds.tolls(finds.lengths) / kinds.norm.shares[-1]))
    for _ in range(_MOST_CENTRING * bool(len(moves))):
        system = MoveSystem(kinds, moves, d, moves.anchors, following=False)
        aims = np.maximum(targets, (1.05 - shares) * system.gaps / kinds.norm.degree)
        step = system.step(system.respond(aims / system.slopes * system.centre))
        moves = moves.after(step, shares := 0.9 / np.maximum(system.strain(step), 0.9))
        if (shares == 1).all() and (aims == targets).all():
            break
    return moves


def _lifted(link: ScalarLoss, scores: Array, gaps: Array) -> Array:
    """The anchors at which  slope * (anchor - score)  is about the gap."""
    low, width = np.full_like(scores, -128.0), 256.0
    while width > 0.1:
        width /= 2
        low += width * ((lift := np.exp2(low + width)) * link.slope(scores + lift) < gaps)
    return scores + np.exp2(low + width)
