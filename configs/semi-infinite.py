"""The least-area parabola above tan(t) on [0, 1]. Each agent watches its own stretch of t."""

import numpy as np

import netdro


def share(agent: int, agents: int) -> netdro.SemiInfinite:
    above_tangent = netdro.ForAll(
        lambda y, z, t: np.tan(t[:, 0]) - t ** [0, 1, 2] @ y,
        lower=agent / agents,
        upper=(agent + 1) / agents,
        lipschitz=lambda y, z: 3.5 + abs(y[1]) + 2 * abs(y[2]),
    )
    return netdro.SemiInfinite(cost=lambda y, z: y @ [1, 1 / 2, 1 / 3] / agents, constraints=[above_tangent])
