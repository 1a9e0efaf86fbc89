"""The worst case of a decision, by trying moves on a grid that is refined around the best.

Every move tried is allowed, so the value is attained by a distribution in the ball and is never too high.
Within a box it is also within about 1e-6 of the truth.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

LINKS = {
    "linear": (lambda z: z, np.ones_like),
    "square": (lambda z: np.maximum(z, 0) ** 2, lambda z: 2 * np.maximum(z, 0)),
    "huber": (lambda z: np.where(z > 1, z - 0.5, np.maximum(z, 0) ** 2 / 2), lambda z: np.clip(z, 0, 1)),
    "softplus": (lambda z: np.logaddexp(0, z), lambda z: np.exp(-np.logaddexp(0, -z))),
}


@dataclass(frozen=True)
class Risk:
    """The loss of sample i is factor * the largest over k of link([x, 1] @ pieces[i, k] @ [sample, 1])."""

    pieces: np.ndarray
    link: str
    factor: float
    samples: np.ndarray
    masses: np.ndarray
    tail: float
    radius: float
    order: float
    norm: float
    units: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    whole: tuple = ()
    row: tuple | None = None
    """A further wall of the support: row[0] @ point <= row[1]."""
    fees: np.ndarray | float = 0.0
    """What it takes from the budget for a sample to have each piece: those of the other label cost something."""
    reach: float = 1e13
    """The longest move that is tried, in radii."""

    def __call__(self, x, refinements=8, points=128):
        """The value and a subgradient."""
        ones = np.column_stack([self.samples, np.ones(len(self.samples))])
        forms = np.einsum("j,ikjl->ikl", np.append(x, 1).astype(np.longdouble), self.pieces)
        scores, pulls = (forms * ones[:, None]).sum(axis=2).astype(float), forms[..., :-1].astype(float) * self.units
        priced = self.radius > 0 and self.order < np.inf
        lengths = self.radius * (np.append(0, np.geomspace(1e-5, self.reach, points)) if priced else np.ones(1))
        lengths, value, slope = np.broadcast_to(lengths, (*scores.shape, len(lengths))), *LINKS[self.link]
        for level in range(1 + priced * refinements):
            steps, costs = self._moves(pulls, lengths)
            reached = scores[..., None] + np.einsum("iktl,ikl->ikt", steps, pulls)
            values = np.where(np.isfinite(costs), self.factor * value(reached), -np.inf)
            costs = np.where(np.isfinite(costs), (costs / (self.radius or 1)) ** self.order if priced else 0, 0)
            costs = costs + np.reshape(self.fees, (-1, 1)) / self.radius**self.order if priced else costs
            price, choices = self._spend(values.reshape(len(scores), -1), costs.reshape(len(scores), -1))
            # A move that is nearly the best may be so once it is refined, so each of the highest peaks is.
            worth = (values - price * costs).reshape(*scores.shape, -1, lengths.shape[2]).max(axis=2)
            lengths, worth = (np.take_along_axis(each, np.argsort(lengths), 2) for each in (lengths, worth))
            around = np.pad(worth, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
            peaks = np.where((worth > around[..., :-2]) & (worth >= around[..., 2:]), worth, -np.inf)
            best = np.take_along_axis(lengths, np.argsort(-peaks)[..., :3], 2)[..., None]
            finer = best * np.exp(np.linspace(-0.4, 0.4, 12) / 4**level)
            lengths = np.concatenate([lengths, finer.reshape(*scores.shape, -1)], axis=2)
        total, gradient, every = 0.0, np.zeros(len(x)), np.arange(len(scores))
        for chosen, masses in choices:
            k, t = np.divmod(chosen, values.shape[2])
            points = ones + np.pad(steps[every, k, t] * self.units, ((0, 0), (0, 1)))
            total += masses @ values[every, k, t]
            pull = self.factor * masses * slope(reached[every, k, t])
            gradient += np.einsum("i,ijl,il->j", pull, self.pieces[every, k, :-1], points)
        return total, gradient

    def terms(self, x):
        """The size of what is added up to make a score."""
        sizes = np.append(np.abs(self.samples).max(axis=0), 1)
        return np.einsum("j,ikjl,l->ik", np.abs(np.append(x, 1)), np.abs(self.pieces), sizes).max()

    def _moves(self, pulls, lengths):
        """Steps in units of distance and their lengths, which are infinite for steps that are not allowed."""
        below, above = (self.samples - self.lower) / self.units, (self.upper - self.samples) / self.units
        tilts = [pulls]
        if self.row:
            wall = self.row[0] * self.units
            along = np.maximum(pulls @ wall / (wall @ wall), 0)[..., None] * wall
            tilts += [pulls - share * along for share in (0.3, 0.7, 1.0)]
        whole, steps = list(self.whole), []
        spans = [range(-span, span + 1) for span in (self.upper - self.lower)[0, whole].astype(int)]
        for tilt, jumps in product(tilts, product(*spans)):
            jump = np.zeros(pulls.shape[2])
            jump[whole] = jumps / self.units[whole]
            room = np.minimum(np.where(tilt > 0, above[:, None], below[:, None]), 100 * self.reach * self.radius) * (
                tilt != 0
            )
            room[..., whole], spare = 0, lengths
            if self.order == np.inf and self.norm < np.inf:
                spare = np.maximum(lengths**self.norm - np.sum(np.abs(jump) ** self.norm), 0) ** (1 / self.norm)
            steps.append(np.sign(tilt)[:, :, None] * furthest(np.abs(tilt), room, spare, self.norm) + jump)
        steps = np.concatenate(steps, axis=2)
        if self.row:
            slack = np.maximum(self.row[1] - self.samples.astype(np.longdouble) @ self.row[0], 0).astype(float)
            uses = steps @ wall
            steps *= np.where(uses > slack[:, None, None], slack[:, None, None] / np.where(uses > 0, uses, 1), 1)[
                ..., None
            ]
        sizes = np.linalg.norm(steps, self.norm, axis=3)
        inside = ((steps <= above[:, None, None] * (1 + 1e-12)) & (-steps <= below[:, None, None] * (1 + 1e-12))).all(3)
        inside &= (self.radius > 0 and self.order < np.inf) | (sizes <= self.radius * (1 + 1e-12))
        return steps, np.where(inside, sizes, np.inf)

    def _spend(self, values, costs):
        """The price at which the best moves cost a budget of one, and the two sets of moves to mix."""
        every = np.arange(len(values))

        def reply(price):
            chosen = (values - price * costs).argmax(axis=1)
            order = np.argsort(price * costs[every, chosen] - values[every, chosen], kind="stable")
            masses = np.empty(len(values))
            masses[order] = np.diff(np.minimum(np.cumsum(self.masses[order]), self.tail), prepend=0)
            return chosen, masses / self.tail, masses @ costs[every, chosen]

        if (free := reply(0.0))[2] <= 1:
            return 0.0, [free[:2]]
        low, high = 1e-60, 1e60
        for _ in range(36):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if reply(middle)[2] > 1 else (low, middle)
        cheap, dear = reply(low), reply(high)
        share = (1 - dear[2]) / (cheap[2] - dear[2]) if cheap[2] > 1 else 0.0
        return high, [(cheap[0], share * cheap[1]), (dear[0], (1 - share) * dear[1])]


def furthest(weights, room, lengths, norm):
    """For each length, the step within the room that has the greatest weights @ step."""
    if norm == np.inf:
        return np.minimum(lengths[..., None], room[:, :, None])
    weights = np.maximum(weights / np.maximum(weights.max(axis=2, keepdims=True), 1e-300), 1e-100)
    order = np.argsort(-weights if norm == 1 else room / weights, axis=2)
    spent = np.cumsum(np.take_along_axis(room, order, 2) ** norm, axis=2)
    spent = np.concatenate([np.zeros_like(spent[..., :1]), spent[..., :-1]], axis=2)
    if norm == 1:
        return np.clip(
            lengths[..., None] - np.take_along_axis(spent, np.argsort(order), 2)[:, :, None], 0, room[:, :, None]
        )
    free = np.cumsum(np.take_along_axis(weights, order, 2)[..., ::-1] ** 2, axis=2)[..., ::-1]
    pace = np.sqrt(np.maximum((lengths[..., None] ** 2 - spent[:, :, None]) / free[:, :, None], 0).max(axis=3))
    return np.minimum(pace[..., None] * weights[:, :, None], room[:, :, None])
