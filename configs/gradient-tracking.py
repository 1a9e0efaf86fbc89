"""Gradient tracking, which converges at a linear rate where the costs are smooth and strongly convex.

Beside its point, agent i keeps an estimate of the agents' mean gradient. With g_i the gradient of its own cost:

    new point = sum_j w_ij point_j - step * tracker
    tracker   = sum_j w_ij tracker_j + g_i(new point) - g_i(point)

The Metropolis weights w_ij = 1 / (1 + the larger of the two degrees) keep the trackers' sum equal to the gradients'.
A lost message would break that for good, so the agent asks for reliable links. It ignores bounds on the decision.
"""

from collections.abc import Mapping

import numpy as np

import netdro

Message = tuple[np.ndarray, np.ndarray, int]


class GradientTracking(netdro.Agent):
    state = ("tracker", "gradient")
    reliable = True

    def __init__(self, view: netdro.View, step: float = 0.03) -> None:
        if view.neighbours != view.speakers or not view.neighbours:
            raise netdro.InputError("gradient tracking needs two agents or more, and links that go both ways.")
        self.view, self.step_size = view, step
        self.estimate = np.zeros(view.size)
        self.tracker = self.gradient = view.cost(self.estimate)[1]

    def step(self, inbox: Mapping[int, Message]) -> dict[int, Message]:
        degree = len(self.view.neighbours)
        if inbox:  # In the first round it only sends.
            point, tracker = self.estimate, self.tracker
            for their_point, their_tracker, their_degree in inbox.values():
                weight = 1 / (1 + max(degree, their_degree))
                point = point + weight * (their_point - self.estimate)
                tracker = tracker + weight * (their_tracker - self.tracker)
            self.estimate = point - self.step_size * self.tracker
            _, gradient = self.view.cost(self.estimate)
            self.tracker = tracker + gradient - self.gradient
            self.gradient = gradient
        return dict.fromkeys(self.view.neighbours, (self.estimate, self.tracker, degree))
