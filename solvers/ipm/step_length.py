"""How far a step goes along its direction.

`step_length` chooses alpha for y and the linear constraints. It is the least, over all agents, of what these allow:

1. The fraction-to-the-boundary rule, which keeps every slack and dual variable inside its cone. It also limits how
   far the anchor of a move may fall, which is the score at which moves.py linearises a curved loss.
2. Backtracking, until the quadratic model of a curved loss holds well enough.
3. Under data.min_rows, the leverage guard.

A few samples should not hold up all others. So in rule 1 a sample may be overrun, and `sample_step_lengths` then gives
that sample a shorter step of its own. It catches up in later steps.
"""

from collections.abc import Sequence

import numpy as np

from ...common.arrays import Array
from ...common.reduction import QuantisedMax, Reducing, Reduction
from ...problems.losses.scalar import ScalarLoss
from ..leverage_guard import LeverageGuard
from .epigraph import BlockDirection, BlockEvaluation
from .linear_constraints import LinearDirection

_FRACTION_TO_BOUNDARY = 0.99
_MAX_OVERRUN = 2.0
"""Alpha may be so many times what the most restricted sample allows."""
_OVERRUN_FRACTION = 0.9
"""The fraction of the way to its boundary that an overrun sample goes."""
_MAX_MODEL_ERROR = 0.3
"""The share of the expected decrease that the losses may take back, by curving more than their derivatives say."""
_MIN_BACKTRACKED = 1e-9
_MIN_GUARDED_SHARE = 1 / 16
"""If the guard leaves no more than this share of alpha, the steps end."""
INVERSE_ALPHA_GRID = np.append(2 ** (np.arange(256) / 32) ** 2, np.inf)
"""Under masks, 1 / alpha is rounded up to one of these. They are fine near a full step, where that counts."""


def step_length(
    blocks: Sequence[BlockEvaluation],
    directions: Sequence[BlockDirection],
    linear: LinearDirection,
    dy: Array,
    expected_decrease: float,
    mass: float,
    guard: LeverageGuard | None,
) -> Reducing[tuple[float, Array]]:
    """One all-reduce, for alpha in [0, 1]. It also has the agents agree on the last bits of dy, which it returns.

    `expected_decrease` is that of the whole cost in a full step, and `mass` is this agent's share of the samples.
    """
    pairs = list(zip(blocks, directions, strict=True))

    # 1. Stay inside the cones.
    of_samples = (direction.inverse_alpha.max() / _MAX_OVERRUN for direction in directions)
    alpha = _FRACTION_TO_BOUNDARY / np.max([_FRACTION_TO_BOUNDARY, *of_samples, linear.inverse_alpha.max()])

    # 2. Stay where the quadratic model holds.
    allowed_error = _MAX_MODEL_ERROR * expected_decrease * mass
    while alpha > _MIN_BACKTRACKED and sum(_model_error(*pair, alpha) for pair in pairs) > allowed_error * alpha:
        alpha /= 2

    # 3. Stay where no Hessian rests on single samples.
    if guard:
        scores = np.concatenate([block.scores[block.constraints.with_phi] for block in blocks])
        d_scores = np.concatenate([direction.d_scores for direction in directions])
        alpha = _guarded(guard, scores, d_scores, alpha)

    # The least alpha is -max(-alpha). All agents have the same dy but for rounding, so its maximum only settles that.
    negated = QuantisedMax(-alpha, -1 / INVERSE_ALPHA_GRID)
    total = yield Reduction(maxima=(negated, dy), about="the step and its length")
    negated_alpha, dy = total.maxima
    return -float(negated_alpha), dy


def sample_step_lengths(block: BlockEvaluation, direction: BlockDirection, alpha: float) -> Array:
    """Alpha for each sample, or less for one that alpha would take too near its boundary."""
    alphas = np.full(block.block.count, alpha)
    overrun = np.flatnonzero(alpha * direction.inverse_alpha > _FRACTION_TO_BOUNDARY * (1 + 1e-9))
    np.minimum.at(alphas, block.constraints.owners[overrun], _OVERRUN_FRACTION / direction.inverse_alpha[overrun])
    return alphas


def _model_error(block: BlockEvaluation, direction: BlockDirection, alpha: float) -> float:
    """How far the block's losses would lie above their second-order expansions, after a step of this length."""
    pieces, with_phi, moving = block.block.pieces, block.constraints.with_phi, block.constraints.moving
    if not pieces.curved:
        return 0.0
    of_fixed = _remainders(pieces.fixed_phi, block.scores[with_phi], alpha * direction.d_scores)
    of_moves = _remainders(pieces.phi, block.variables.moves.anchors, direction.moves.anchor_changes(alpha))
    return float(block.masses[with_phi] @ of_fixed) + float(block.masses[moving] @ of_moves)


def _remainders(phi: ScalarLoss, scores: Array, changes: Array) -> Array:
    """phi(score + change) less its second-order expansion, and less what rounding can explain."""
    expansion = phi.value(scores) + changes * (phi.slope(scores) + changes * phi.curvature(scores) / 2)
    return phi.value(scores + changes) - expansion * (1 + 1e-14)


def _guarded(guard: LeverageGuard, scores: Array, d_scores: Array, alpha: float) -> float:
    safe = alpha
    while not guard.allows(scores, safe * d_scores):
        safe /= 2
        if not safe > _MIN_GUARDED_SHARE * alpha:
            return 0.0
    return safe
