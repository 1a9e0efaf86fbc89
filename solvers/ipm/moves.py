"""Branches whose point moves: each is the most of  link(score + direction @ move) - price * length^order.

That maximum is not worked out at each y. The move takes Newton steps of its own, inside its constraints, and is
eliminated from the equations of y. With a straight link this is the conic dual of the whole problem.

A curved link is taken at an anchor, which is a bound on the score that a move of this length can reach. So the move's
own problem has the weight  weight * slope  and the price  price / slope,  with the link's slope at the anchor. The
tangent there is a valid cut wherever the anchor is. A sample may have several peaks, and a branch for each.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Indices
from .cones import dot
from .pieces import Kinds

_SETTLED = 0.01
"""At order 1 an anchor waits until the move's gap is this share of its toll. Until then it could slide off its peak."""


@dataclass(frozen=True)
class MoveVariables:
    """One entry, or one column, for each branch."""

    owners: Indices
    kinds: Indices
    moves: Array
    slacks: Array
    prices: Array
    anchors: Array

    def __len__(self) -> int:
        return len(self.owners)

    def __add__(self, other: "MoveVariables") -> "MoveVariables":
        return MoveVariables(
            *(np.concatenate([getattr(own, f.name) for own in (self, other)], -1) for f in fields(self))
        )

    def after(self, step: "MoveStep", share: Array | float) -> "MoveVariables":
        """What changes linearly is a weight times the move, and times the anchor."""
        own = share / (1 + share * step.growth)
        return replace(
            self,
            moves=self.moves + own * step.moves,
            slacks=self.slacks - own * step.usage,
            prices=self.prices + share * step.prices,
            anchors=self.anchors + step.anchors_after(share),
        )


class MoveStep(NamedTuple):
    moves: Array
    usage: Array
    slacks: Array
    """The change in weight * slack, over the weight."""
    prices: Array
    anchors: Array
    growth: Array | float
    branch_growth: Array | float
    """The relative changes in the weight of the move's own problem, and in that of the branch."""

    def anchors_after(self, share: Array | float) -> Array:
        return share * self.anchors / (1 + share * self.branch_growth)


class Response(NamedTuple):
    """What the moves would do for some aim, if y and the weights stayed."""

    aim: Array | float
    moves: Array
    scores: Array
    """The change in the score that is reached, from its anchor."""
    rises: Array


class MoveSystem:
    """The moves' equations at one point."""

    def __init__(self, kinds: Kinds, moves: MoveVariables, d: Array, scores: Array, following: bool = True) -> None:
        """`scores` are those of the samples themselves."""
        self._kinds, self._moves, ball, link = kinds, moves, kinds.ball, kinds.link
        self._factors, lengths = kinds.factors[moves.kinds], moves.moves[0]
        families = kinds.family_of[moves.kinds]
        present = [0] if len(kinds.families) == 1 else np.unique(families).tolist()
        self._groups = [(kinds.families[k].pulls, families == k if len(present) > 1 else np.s_[:]) for k in present]
        self._unit, price = kinds.price_unit, kinds.price(d)
        tolls, rates = kinds.tolls(lengths), 2 * lengths if ball.order == 2 else 1.0
        self.slopes = slopes = link.slope(moves.anchors)
        self._tolls, self._rates = tolls / slopes, rates / slopes
        directions = kinds.directions[:, moves.kinds] + self._turn(d)
        self._lag = scores + dot(directions, moves.moves[1:]) - moves.anchors
        self.values = link.value(moves.anchors) + slopes * self._lag - price * tolls
        self._pull = np.vstack([-price * self._rates, directions])
        self.cone, self._comply = kinds.norm.cone(moves.slacks, moves.prices, 2 * price * (ball.order == 2) / slopes)
        self._room = dot(moves.slacks, moves.prices)
        self.gaps, self._resistance = slopes * self._room, kinds.norm.resistance(moves.prices)
        # At order 1 the peaks of the other norms lie at corners of the path, where a fixed tangent serves better.
        # So it does where an anchor would have to jump between peaks. The search then adds tangents as they are needed.
        smooth = (ball.order > 1 or ball.norm == 2) and not kinds.has_several_peaks(d)
        self._following = following and kinds.curved and smooth
        if self._following:
            self._follow(link.curvature(moves.anchors) / slopes)

    def _follow(self, bend: Array) -> None:
        """The link's slope answers a change in the anchor, and the move answers that."""
        comply, resistance, fare = self._comply, self._resistance, -self._pull[0]
        share = dot(comply.axis, resistance[1:])
        ray = resistance[0] + comply.lean * share
        fixed = self._room - dot(comply.diagonal * resistance[1:], resistance[1:]) + comply.sag * share**2
        fixed = np.maximum(fixed, ray**2 * comply.lengthwise + 1e-300)
        ratio = bend * fare**2 / (np.maximum(1 / comply.lengthwise - ray**2 / fixed, 0.0) + 1e-300)
        # At a ratio of one the peak is flat, and beyond that there is none.
        if self._kinds.ball.order == 1:
            trust = (ratio < 0.8) & (self._room < _SETTLED * fare * self._moves.moves[0])
        else:
            trust = 0.9 / np.where(ratio < 0.99, 0.9, ratio)
        bend = bend * trust
        self._push = np.vstack([resistance[0] + fare, resistance[1:]])
        self._reply = self._comply(self._push)
        echo = 1 / np.maximum(1 + bend * (self._room - dot(self._push, self._reply)), 1e-3)
        self._pace, self._bend, self._leverage = trust * echo, bend * echo, dot(self._reply, resistance) - self._room

    @cached_property
    def centre(self) -> Array:
        """The prices at which each product would be its share of a target of one."""
        return self._kinds.norm.shares * self.cone.reciprocal()

    @cached_property
    def _retreat(self) -> Array:
        """How a move changes as its weight grows."""
        return self._comply(self._resistance)

    @cached_property
    def softness(self) -> Array:
        """How a branch's value falls as its weight grows."""
        softness = self._room - dot(self._retreat, self._resistance)
        return self.slopes * np.maximum(softness - self._bend * self._leverage**2 if self._following else softness, 0.0)

    def _turn(self, d: Array) -> Array:
        """The change in the directions."""
        turns = np.empty_like(self._moves.moves[1:])
        for pulls, own in self._groups:
            turns[:, own] = (pulls @ d)[:, None] * self._factors[own]
        return turns

    def _rows(self, coordinates: Array, tolls: Array | float) -> Array:
        """For each branch, the slope in d of  direction @ coordinates - price * toll."""
        rows = np.empty((len(self._moves), len(self._kinds.frame.start)))
        for pulls, own in self._groups:
            rows[own] = (coordinates[:, own] * self._factors[own]).T @ pulls
        rows[:, -1] -= self._unit * tolls
        return rows

    def gradients(self, rows: Array) -> Array:
        """Of the values, at the present moves. `rows` are those of the samples' own scores."""
        return self.slopes[:, None] * (rows + self._rows(self._moves.moves[1:], self._tolls))

    def linearise(self, rows: Array, masses: Array) -> tuple[Array, Array]:
        """The slope of each value once its move is eliminated, and the curvature of their weighted sum."""
        comply, moves, retreat = self._comply, self._moves.moves, self._retreat
        self._masses = masses = masses * self.slopes
        self._own = masses @ rows
        jacobian = rows + self._rows((moves + retreat)[1:], self._tolls + self._rates * retreat[0])
        axes = self._rows(comply.axis, 0.0)
        rays = (axes.T * comply.lean).T
        rays[:, -1] -= self._unit * self._rates
        hessian = gram(rays, masses * comply.lengthwise) - gram(axes, masses * comply.sag)
        for pulls, own in self._groups:
            hessian += gram(pulls, comply.diagonal[:, own] @ (masses * self._factors**2)[own])
        if self._following:
            self._reach = rows + self._rows((moves + self._reply)[1:], self._rates * self._reply[0])
            jacobian += (self._bend * self._leverage)[:, None] * self._reach
            hessian += gram(self._reach, masses * self._bend)
        return self.slopes[:, None] * jacobian, hessian

    def respond(self, aim: Array | None) -> Response:
        """To an aim beyond bringing the prices to zero."""
        pull = self._pull if aim is None else self._pull - self._kinds.norm.resistance(aim)
        moves, room = self._comply(pull), 0.0 if aim is None else dot(self._moves.slacks, aim)
        rises, scores = room + dot(self._resistance, moves), self._lag
        if self._following:
            scores = scores + room + dot(self._push, moves)
            rises += self._bend * self._leverage * scores
        return Response(0.0 if aim is None else aim, moves, scores, self.slopes * rises)

    def rest(self) -> Response:
        return Response(self._moves.prices, np.zeros_like(self._pull), *np.zeros((2, len(self._moves))))

    def force(self, response: Response) -> Array:
        """The slope of the weighted sum of the values, after a response."""
        masses, moved = self._masses, self._moves.moves[1:] + response.moves[1:]
        force = self._own + sum((moved[:, own] @ (masses * self._factors)[own]) @ pulls for pulls, own in self._groups)
        force[-1] -= self._unit * masses @ (self._tolls + self._rates * response.moves[0])
        return force + (masses * self._bend * response.scores) @ self._reach if self._following else force

    def step(self, response: Response, d: Array | None = None, branch_growth: Array | float = 0.0) -> MoveStep:
        moves, anchors, growth = response.moves, np.zeros_like(self.slopes), branch_growth
        if d is not None:
            pull = np.vstack([-self._unit * d[-1] * self._rates, self._turn(d)])
            moves = moves + self._comply(pull) + growth * self._retreat
            if self._following:
                change = response.scores + self._reach @ d + self._leverage * growth
                moves, growth = moves + self._bend * change * self._reply, growth + self._bend * change
                anchors = self._pace * change
        usage = self._kinds.norm.usage(moves)
        slacks = growth * self._moves.slacks - usage
        prices = response.aim - self._moves.prices - self.cone.scaled(slacks)
        return MoveStep(moves, usage, slacks, prices, anchors, growth, branch_growth)

    def strain(self, step: MoveStep) -> Array:
        strain = self.cone.strain(step.slacks, step.prices)
        if self._following:
            strain = np.maximum(
                strain, -step.branch_growth - step.anchors / self._kinds.link.decay_length(self._moves.anchors)
            )
        return strain


def gram(rows: Array, weights: Array) -> Array:
    """The weighted sum of the rows' outer products, by a product that BLAS knows to be symmetric."""
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
