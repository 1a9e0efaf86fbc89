"""The branches of a block of samples, and their part in Newton's equations.

A sample's level is the largest of its branches. Each branch has a weight, and a slack below the level. A sample's
weights sum to one, and with the moves they are a distribution. Once the level and the weights are eliminated,
the sample adds the scatter of its branches' slopes to the Hessian, each counted by weight / slack.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from .block import Block
from .cones import dot
from .moves import MoveStep, MoveSystem, MoveVariables, Response, gram

REACH, _SHORT = 0.99, 0.9
"""The share of the way to a boundary that a step may go; and that a sample goes if the step would go further."""


@dataclass(frozen=True)
class BlockVariables:
    """The branches that stay come first, kind by kind, and then those that move."""

    weights: Array
    slacks: Array
    moves: MoveVariables


class BlockStep(NamedTuple):
    weights: Array
    slacks: Array
    moves: MoveStep
    scores: Array
    """Of the branches that stay and have a link."""
    strains: Array
    """For each branch, one over the share of the step that takes it to a boundary."""


class Aim(NamedTuple):
    """The right-hand side of the equations. It is affine in the targets, so aims can be mixed."""

    products: Array
    """For each branch, weight * slack after the step, over the weight."""
    rises: Array
    """How far each branch's level would then lie, if the weights and y stayed."""
    response: Response


class BlockSystem:
    """A block's equations at one point. `hessian` must come first, as it prepares the others."""

    overreach = 2.0
    """The network's step may be so many times as long as its most strained sample can go."""

    def __init__(self, block: Block, branches: BlockVariables, d: Array) -> None:
        self.block, self.branches, self.layout = block, branches, (layout := block.layout(branches.moves))
        self.scores, link = layout.scores(d), block.kinds.staying_link
        self.moves = MoveSystem(block.kinds, branches.moves, d, self.scores[layout.moving])
        self.values, self.slopes, own = self.scores.copy(), np.ones_like(self.scores), layout.bent
        self.values[own], self.slopes[own] = link.value(self.scores[own]), link.slope(self.scores[own])
        self.values[layout.moving], self.slopes[layout.moving] = self.moves.values, 0.0
        self.links, self.values = self.values, self.values - block.kinds.price(d) * layout.fees
        """Each branch's value before its fee, and after."""
        self.masses = layout.masses * branches.weights
        self.cost = float(self.masses @ self.values) - block.baseline
        self.gap = float(
            layout.barriers @ (branches.weights * branches.slacks) + self.masses[layout.moving] @ self.moves.gaps
        )
        self.degree = float(layout.barriers.sum() + layout.masses[layout.moving].sum() * block.kinds.norm.degree)

    @cached_property
    def heights(self) -> Array:
        """For each branch, a bound on its value with the best move."""
        return np.append(self.values[self.layout.staying], self.values[self.layout.moving] + self.moves.gaps)

    @cached_property
    def levels(self) -> Array:
        """For each branch, its sample's."""
        return self.layout.by_sample(self.branches.weights * (self.heights + self.branches.slacks))

    def hessian(self) -> Array:
        block, layout, own = self.block, self.layout, self.layout.bent
        self._jacobian, hessian = self.moves.linearise(layout.rows(layout.moving), self.masses[layout.moving])
        softness = self.branches.slacks.copy()
        softness[layout.moving] += self.moves.softness
        self._stiffness = self.branches.weights / softness
        self._shares, counts = self._stiffness / layout.by_sample(self._stiffness), layout.masses * self._stiffness
        self._offsets = self.values - layout.by_sample(self._shares * self.values)
        along, full = layout.deviations(self.slopes, self._jacobian, self._shares)
        weights = counts * along**2
        weights[own] += (
            self.masses[own] * block.kinds.staying_link.curvature(self.scores[own]) * layout.factors[own] ** 2
        )
        hessian += gram(full, counts[layout.varied])
        return hessian + gram(block.rows, weights) if (weights := layout.by_row(weights)).any() else hessian

    def aim(self, target: float = 0.0, trial: BlockStep | None = None) -> Aim:
        """At a target for each product, and with the second-order terms of a trial step."""
        weights, cone = self.branches.weights, self.moves.cone
        own = target / weights
        moving = own[self.layout.moving] / self.moves.slopes * self.moves.centre if target else None
        if trial:
            own -= trial.weights * trial.slacks / weights
            second = cone.second_order(trial.moves.slacks, trial.moves.prices)
            moving = second if moving is None else moving + second
        response, rises = self.moves.respond(moving), self._offsets + own
        rises[self.layout.moving] += response.rises
        return Aim(own, rises, response)

    def rest(self) -> Aim:
        """At changing nothing. Its force is the residual of the multipliers, which a step then cancels."""
        return Aim(self.branches.slacks, np.zeros_like(self.values), self.moves.rest())

    def _shifts(self, rises: Array) -> Array:
        """The weights go to the branches that would rise above their sample's mean."""
        for _ in range(2):  # Once leaves rounding errors, which the largest stiffness would magnify.
            rises = rises - self.layout.by_sample(self._shares * rises)
        return self._stiffness * rises

    def force(self, aim: Aim) -> Array:
        """The gradient that the step must cancel."""
        layout = self.layout
        shifts = layout.masses * self._shifts(aim.rises)
        own = layout.by_row((self.masses + shifts) * self.slopes * layout.factors) @ self.block.rows
        own[-1] -= self.block.kinds.price_unit * (self.masses + shifts) @ layout.fees
        return own + shifts[layout.moving] @ self._jacobian + self.moves.force(aim.response)

    def step(self, aim: Aim, d: Array) -> BlockStep:
        layout, weights = self.layout, self.branches.weights
        changes = (scores := layout.changes(d)) * self.slopes
        changes[layout.moving] = self._jacobian @ d
        changes -= self.block.kinds.price_unit * d[-1] * layout.fees
        growth = (shifts := self._shifts(aim.rises + changes)) / weights
        moves = self.moves.step(aim.response, d, growth[layout.moving])
        slacks = aim.products - self.branches.slacks * (1 + growth)
        strains = -np.minimum(growth, slacks / self.branches.slacks)
        strains[layout.moving] = np.maximum(strains[layout.moving], self.moves.strain(moves))
        return BlockStep(shifts, slacks, moves, scores[layout.bent], strains)

    def strain(self, step: BlockStep) -> float:
        return float(step.strains.max())

    def product(self, step: BlockStep) -> float:
        """The second-order term of the gap."""
        moving = (self.masses[self.layout.moving] * self.moves.slopes) @ dot(step.moves.slacks, step.moves.prices)
        return float(self.layout.barriers @ (step.weights * step.slacks) + moving)

    def surprise(self, step: BlockStep, share: float) -> float:
        """How much more the curved links would rise, over a share of the step, than their second derivatives say."""
        kinds, own, total = self.block.kinds, self.layout.bent, 0.0
        for link, masses, scores, change in (
            (kinds.staying_link, self.masses[own], self.scores[own], share * step.scores),
            (kinds.link, self.masses[self.layout.moving], self.branches.moves.anchors, step.moves.anchors_after(share)),
        )[: 2 * kinds.curved]:
            expected = link.value(scores) + change * (link.slope(scores) + change * link.curvature(scores) / 2)
            total += float(masses @ (link.value(scores + change) - expected * (1 + 1e-14)))
        return total

    def after(self, step: BlockStep, share: float) -> BlockVariables:
        """A sample that cannot go so far stops short, and catches up in later steps."""
        branches, layout, shares = self.branches, self.layout, np.full(self.block.count, share)
        blocked = np.flatnonzero(share * step.strains > REACH * (1 + 1e-9))
        np.minimum.at(shares, layout.owners[blocked], _SHORT / step.strains[blocked])
        shares = shares[layout.owners]
        weights = branches.weights + shares * step.weights
        moves = branches.moves.after(step.moves, shares[layout.moving])
        return BlockVariables(weights / layout.by_sample(weights), branches.slacks + shares * step.slacks, moves)
