import numpy as np

import netdro


class Descent(netdro.Agent):
    state = ("sum",)

    def __init__(self, view):
        self.view, self.estimate = view, np.zeros(view.size)
        self.sum = view.add_up(view.cost(self.estimate)[1])

    def step(self, inbox):
        if (total := self.view.total(self.sum)) is not None:
            self.estimate = self.estimate - 0.1 * total
            self.done = np.linalg.norm(total) < 1e-3
            self.sum = self.view.add_up(self.view.cost(self.estimate)[1])
        return dict.fromkeys(self.view.neighbours, self.view.random.random())
