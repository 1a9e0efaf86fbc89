"""The worst-case cost of any decision, over agents that keep their samples."""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import Array
from .distribution import NetworkSum, tail_threshold, worst_distribution
from .wasserstein import DroProgram


def priced(programs: Sequence[DroProgram], y: Array, accuracy: float, add_up: NetworkSum) -> tuple[Array, float]:
    """y with the threshold and the price that suit its decision, and a proven bound on the network's cost there."""
    problem, census = programs[0].coordinates.problem, programs[0].coordinates.statistics
    y, size, atoms = y.copy(), problem.decision.size, [program.atoms for program in programs]
    if problem.ball.has_budget:
        y[-1] = worst_distribution(problem, census, atoms, y[:size], float(y[-1]), accuracy, add_up)[1]
    if problem.tail:
        levels = [program.worst_case(y, accuracy)[1].upper_bounds for program in programs]
        y[size] = tail_threshold(levels, [own.weights for own in atoms], problem.tail * census.pooled.count, add_up)[1]
    return y, float(add_up([np.array(program.upper_bound(y, accuracy)) for program in programs]))
