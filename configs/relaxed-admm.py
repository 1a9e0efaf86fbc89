"""The relaxed ADMM of Bastianello, Carli, Schenato and Todescato, which needs neither resending nor common rounds.

Agent i keeps a vector z_j for each neighbour j. With a penalty rho and a relaxation alpha in (0, 1):

    on hearing q from j:  z_j = (1 - alpha) z_j + alpha q
    point = argmin  cost(point) - sum_j z_j @ point + rho * degree / 2 * |point|^2
    send 2 rho point - z_j to each j

A lost message leaves z_j as it was, and nothing has to sum to zero.
"""

from collections.abc import Mapping

import numpy as np

import netdro


class RelaxedAdmm(netdro.Agent):
    state = ("z",)

    def __init__(self, view: netdro.View, rho: float = 1.0, alpha: float = 0.75) -> None:
        if view.neighbours != view.speakers or not view.neighbours:
            raise netdro.InputError("relaxed ADMM needs two agents or more, and links that go both ways.")
        self.view, self.rho, self.alpha = view, rho, alpha
        self.estimate = np.zeros(view.size)
        self.z = {neighbour: np.zeros(view.size) for neighbour in view.neighbours}

    def step(self, inbox: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        for neighbour, heard in inbox.items():
            self.z[neighbour] = (1 - self.alpha) * self.z[neighbour] + self.alpha * heard
        weight = self.rho * len(self.z)
        self.estimate = self.view.proximal(sum(self.z.values()) / weight, weight)
        return {neighbour: 2 * self.rho * self.estimate - z for neighbour, z in self.z.items()}
