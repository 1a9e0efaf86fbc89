"""The worst-case cost of any decision, over agents that keep their samples."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ..distribution import AddUp, tail_edge, worst_distribution
from .wasserstein import DroProgram


def priced(programs: Sequence[DroProgram], y: Array, accuracy: float, add_up: AddUp) -> tuple[Array, float]:
    """y with the threshold and the price that suit its decision, and a proven bound on the network's cost there."""
    problem, census = programs[0].coordinates.problem, programs[0].coordinates.census
    y, size, atoms = y.copy(), problem.decision.size, [program.atoms for program in programs]
    if problem.ball.priced:
        y[-1] = worst_distribution(problem, census, atoms, y[:size], float(y[-1]), accuracy, add_up)[1]
    if problem.tail:
        levels = [program.worst_case(y, accuracy)[1].ceilings for program in programs]
        y[size] = tail_edge(levels, [own.weights for own in atoms], problem.tail * census.pooled.count, add_up)[1]
    return y, float(add_up([np.array(program.ceiling(y, accuracy)) for program in programs]))
