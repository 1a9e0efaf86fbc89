"""A distributed subgradient method, as a start for an agent of your own. See docs/reference/agents.md.

In round k each agent i moves towards those it has heard, and then down the slope g of its own cost:

    point = project(point + sum_j w_ij (point_j - point) - step / sqrt(k) * g)

The weights w_ij = 1 / (1 + the larger of the two degrees) are the same at both ends of an edge, so averaging keeps the
network's mean. A lost message is simply left out.
"""

from collections.abc import Mapping

import numpy as np

import netdro

Message = tuple[np.ndarray, int]


class Subgradient(netdro.Agent):
    state = ("round",)  # With the estimate, all that a checkpoint needs.

    def __init__(self, view: netdro.View, step: float = 0.3, longest_move: float = 0.2) -> None:
        self.view, self.step_size, self.longest_move = view, step, longest_move
        self.estimate = np.zeros(view.size)
        self.round = 0

    def step(self, inbox: Mapping[int, Message]) -> dict[int, Message]:
        self.round += 1
        degree = len(self.view.neighbours)
        pulls = ((point - self.estimate) / (1 + max(degree, theirs)) for point, theirs in inbox.values())
        mixed = self.estimate + sum(pulls)

        _, slope = self.view.cost(mixed)
        move = self.step_size / np.sqrt(self.round) * slope
        move /= max(np.linalg.norm(move) / self.longest_move, 1)  # Far from the optimum a slope can be a cliff.
        self.estimate = self.view.project(mixed - move)
        return dict.fromkeys(self.view.neighbours, (self.estimate, degree))
