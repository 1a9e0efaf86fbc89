"""One agent's step of over-relaxed consensus ADMM on its cuts. With neighbours j, penalty matrix M and relaxation a:

    multiplier += a * M @ sum_j (y - y_j)
    centre      = a * mean_j (y + y_j) / 2 + (1 - a) * centre
    (y, z)      = argmin  cost(y, z) + multiplier @ y + degree * |y - centre|_M^2

The separation oracle then gives new cuts at (y, z). With a = 1 and M = rho * I these are lines 3 and 4 of Algorithm 1
in Cherukuri et al. Here M is the network's `Penalty` over (agents * the graph's connectivity), and the private z has a
slight proximal term too. The penalty starts from the scale of the data, and then follows the curvature of the cost.
"""

from collections import deque
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..network.topology import Neighbourhood
from ..problems.sets import box_minimum
from ..problems.sip import HARD, AffineScaling, Program
from ..solvers.subproblems.linear import aggregate
from ..solvers.subproblems.proximal import CutSet, ProximalStep

_RELAXATION = 1.6
_CUT_PATIENCE = 10
_PRIVATE_CURVATURE = 1e-3
_PINNED = 1e3
"""The factor on the penalty when a candidate y is assessed, so that only z is free to move."""
_MAX_REFINEMENTS = 8

_SECANT_DECAY = 0.5
_SECANT_REGULARISATION = 0.1
_MAX_PENALTY_CHANGE = 9.0
_MAX_PENALTY_CONDITION = 1e6
_PENALTY_UPDATES = 60
"""After about this many updates they fade, fast enough that their total stays finite."""


class Precision(NamedTuple):
    """How exactly to work at present, in units of the network's cost."""

    progress: float
    """About how much there is still to gain."""
    margin: float
    """How far inside the hard constraints to stay, so that nearby points are feasible too."""

    @property
    def accuracy(self) -> float:
        """Of the separation oracle."""
        return self.progress / 20


class Assessment(NamedTuple):
    u: Array
    """The candidate y, with the best z found for it."""
    cost: float
    """An upper bound on the agent's cost there."""
    minorant: Array
    """A plane below the agent's cost that is tight near y, as a row of `Report.minorants`."""


class LocalAdmm:
    kept: ClassVar = {
        "u": "_u",
        "anchor": "_centre",
        "multiplier": "_multiplier",
        "cuts": "cuts",
        "cost": "cost",
        "violation": "violation",
        "minorants": "minorants",
        "path": "_path",
    }

    def __init__(self, program: Program, neighbourhood: Neighbourhood, penalty: "Penalty", window: int) -> None:
        self._program = program
        self._penalty = penalty
        self._window = window
        self._agents = neighbourhood.agents
        # One agent has 1/n of the curvature, and a well-connected graph needs less weight on each edge.
        edge_weight = 1 / (neighbourhood.agents * neighbourhood.connectivity)
        self._weight = edge_weight * max(len(neighbourhood.neighbours), 1)
        """degree * M is this multiple of the network's penalty."""

        self._u = program.domain.clip(program.scaling.start)
        self._centre = self.estimate
        self._multiplier = np.zeros(program.shared_size)
        self.cuts = CutSet(program, program.separate(self._u, 1e-3 * program.scaling.scale).planes, _CUT_PATIENCE)
        self.cost = self.violation = np.nan
        self.minorants: deque[Array] = deque(maxlen=min(window, 8))
        """Planes below this agent's cost, one from each recent round."""
        self._path: deque[Array] = deque(maxlen=2 * window)
        """For each recent round, y and a subgradient of the cost there."""

    @property
    def estimate(self) -> Array:
        """y."""
        return self._u[: self._program.shared_size]

    def update_multiplier(self, estimates: Sequence[Array]) -> None:
        """The first two equations, from the neighbours' y."""
        if not estimates:
            self._centre = self.estimate
            return
        mean = np.mean(estimates, axis=0)
        step = self._weight * self._penalty.times(self.estimate - mean)
        self._multiplier = self._multiplier + _RELAXATION * step
        self._centre = _RELAXATION * (self.estimate + mean) / 2 + (1 - _RELAXATION) * self._centre

    def restart(self, centre: Array, multiplier: Array) -> None:
        self._centre = centre
        self._multiplier = multiplier

    def update_estimate(self, precision: Precision) -> None:
        """The third equation, and the cuts at its solution."""
        step = self._solve(self._centre, 1.0, precision)
        self._u = step.u
        self.minorants.append(self._minorant(step))
        penalty_gradient = 2 * self._weight * self._penalty.times(self.estimate - self._centre)
        self._path.append(np.array([self.estimate, -self._multiplier - penalty_gradient]))
        self.cuts.drop_idle(step)

        found = self._program.separate(self._u, precision.accuracy)
        self.cost = self.cuts.cost(self._u)
        self.violation = max(found.cost - self.cost, found.violation)
        self.cuts.add(found.planes, self._u, self._min_gain(precision), precision.margin)

    def assess(self, y: Array, precision: Precision) -> Assessment:
        """Bound the agent's cost at y from above, and near y from below."""
        program = self._program
        if not program.constrained:
            found = program.separate(y, precision.accuracy)
            # A sampling oracle may miss a point that an earlier call found.
            cost = found.cost if program.certified else max(found.cost, self.cuts.cost(y))
            minorant = np.append(found.planes.slopes.sum(axis=0), [found.planes.offsets.sum(), 0.0])
            return Assessment(y, cost, minorant)

        best, upper = y, np.inf
        step = self._solve(y, _PINNED, precision)
        has_private = program.shared_size < len(self._u)
        for _ in range(_MAX_REFINEMENTS if has_private else 1):
            u = np.append(y, step.u[program.shared_size :])
            found = program.separate(u, precision.accuracy)
            if found.upper_bound < upper:
                best, upper = u, found.upper_bound
            if not self.cuts.add(found.planes, u, self._min_gain(precision), precision.margin):
                break
            step = self._solve(y, _PINNED, precision)
        return Assessment(best, upper, self._minorant(step))

    def secants(self) -> Array:
        """This agent's part of `Report.secants`. Each change is over one window of rounds."""
        path = np.array(self._path).reshape(-1, 2, self._program.shared_size)
        later = np.arange(len(path))[-self._window :]
        changes = path[later] - path[np.maximum(later - self._window, 0)]
        return self._penalty.scatter(changes[:, 0], changes[:, 1])

    def _solve(self, centre: Array, penalty_factor: float, precision: Precision) -> ProximalStep:
        shared = self._program.shared_size
        private = len(self._u) - shared
        basis = self._program.scaling.basis.copy()
        basis[:shared, :shared] = self._penalty.basis / np.sqrt(penalty_factor)
        scale = 2 * self._weight * self._penalty.scale
        scaling = AffineScaling(np.append(centre, self._u[shared:]), basis, scale)
        scaling = scaling.rescaled(min(scale, 1e3 * precision.progress / self._agents))
        linear = np.append(self._multiplier, np.zeros(private))
        curvature = np.append(np.ones(shared), np.full(private, _PRIVATE_CURVATURE))
        return self.cuts.solve(scaling, linear, curvature, precision.margin)

    def _minorant(self, step: ProximalStep) -> Array:
        """The cuts weighted by the step's multipliers, and minimised over z, which leaves a plane in y alone."""
        planes, domain, shared = self.cuts.planes, self._program.domain, self._program.shared_size
        slope, offset = aggregate(planes, step.weights, self._program.term_count)
        offset += box_minimum(slope[shared:], domain.lower[shared:], domain.upper[shared:])
        return np.append(slope[:shared], [offset, step.weights[planes.terms == HARD].sum()])

    def _min_gain(self, precision: Precision) -> float:
        return precision.accuracy / (10 * self._agents * self._program.term_count)


class Penalty:
    """The network's penalty matrix, scale * inverse(basis @ basis'). All agents adapt it from the same sums."""

    kept: ClassVar = {"basis": "basis", "secants": "_secants", "updates": "_updates", "units": "_first_basis"}

    def __init__(self, scaling: AffineScaling, size: int) -> None:
        self.basis = scaling.basis[:size, :size]
        self.scale = scaling.scale
        self._first_basis = self.basis
        """Secants are measured in it. In the variables themselves, rounding could swamp their scatter."""
        self._secants = np.zeros((2, size, size))
        self._updates = 0

    def times(self, vector: Array) -> Array:
        return self.scale * np.linalg.solve(self.basis.T, np.linalg.solve(self.basis, vector))

    def scatter(self, steps: Array, gradient_changes: Array) -> Array:
        """S = sum_k s_k s_k' for some changes s_k in y, and G, the same for the changes in the gradient."""
        steps = np.linalg.solve(self._first_basis, steps.T).T
        changes = np.array([steps, gradient_changes @ self._first_basis])
        return changes.transpose(0, 2, 1) @ changes

    def adapt(self, secants: Array, agents: int) -> None:
        """Move part of the way to the matrix M that balances primal and dual progress:

            M S M = G,      so      M = S^(-1/2) (S^(1/2) G S^(1/2))^(1/2) S^(-1/2).

        For a quadratic cost this is its Hessian. Across a kink it is large, and along one it is small.
        """
        basis = np.linalg.solve(self._first_basis, self.basis)
        inverse = np.linalg.inv(basis)
        if not np.isfinite(secants).all():
            return
        size = np.trace(inverse @ secants[0] @ inverse.T)
        if not size > 1e-30:
            return
        self._secants = _SECANT_DECAY * self._secants + secants / size

        # S and G in coordinates in which the present penalty is the identity.
        steps = inverse @ self._secants[0] @ inverse.T
        gradients = basis.T @ self._secants[1] @ basis * (agents / self.scale) ** 2
        # In directions that were not explored, this leaves the penalty as it is.
        prior = _SECANT_REGULARISATION * np.trace(steps + gradients) / (2 * len(steps)) * np.eye(len(steps))
        root = _matrix_power(steps + prior, 0.5)
        inverse_root = _matrix_power(steps + prior, -0.5)
        target = inverse_root @ _matrix_power(root @ (gradients + prior) @ root, 0.5) @ inverse_root

        fraction = 0.5 / (1 + self._updates / _PENALTY_UPDATES) ** 2
        change = _matrix_power(target, -fraction / 2, _MAX_PENALTY_CHANGE)
        max_condition = max(_MAX_PENALTY_CONDITION, np.linalg.cond(basis))
        if np.isfinite(change).all() and np.linalg.cond(basis @ change) < max_condition:
            self.basis = self.basis @ change
        self._updates += 1


def _matrix_power(matrix: Array, exponent: float, limit: float = 1e150) -> Array:
    """Of a symmetric matrix whose eigenvalues are first clipped to [1 / limit, limit]."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.clip(values, 1 / limit, limit) ** exponent) @ axes.T
