"""The penalty matrix of ADMM, which starts from the data's scale and then follows the curvature.

One agent's ADMM variables, and its work on its own program.
"""

from collections import deque
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..network.topology import Neighbourhood
from ..problems.sip import HARD, AffineScaling, Program
from ..solvers.subproblems.cuts import CutSet
from ..solvers.subproblems.linear import blend, without_private
from ..solvers.subproblems.proximal import Step

_MEMORY = 0.5
_LARGEST_FACTOR = 9.0
_REGULARISATION = 0.1
_MOST_SKEW = 1e6
_PATIENCE = 60
"""After about this many updates they fade, fast enough that their total stays finite."""


class Penalty:
    """The quadratic scale * |inverse(basis) @ y|^2. All agents feed it the same sums, so all hold the same."""

    kept: ClassVar = {"basis": "basis", "secants": "_secants", "updates": "_updates", "units": "_units"}

    def __init__(self, frame: AffineScaling, shared: int) -> None:
        self.basis, self.scale = frame.basis[:shared, :shared], frame.scale
        self._units = self.basis
        """The basis in which secants are measured. In the variables themselves, rounding could swamp their scatter."""
        self._secants = np.zeros((2, shared, shared))
        self._updates = 0

    def gradient(self, step: Array) -> Array:
        """Half the gradient of the quadratic at `step`."""
        return self.scale * np.linalg.solve(self.basis.T, np.linalg.solve(self.basis, step))

    def secants(self, moves: Array, turns: Array) -> Array:
        """The scatter of some changes in y, and of those in the slope at y."""
        changes = np.array([np.linalg.solve(self._units, moves.T).T, turns @ self._units])
        return changes.transpose(0, 2, 1) @ changes

    def adapt(self, secants: Array, agents: int) -> None:
        """Move towards the matrix M that balances primal and dual progress: M @ moves @ M = turns.

        For a quadratic cost this is its Hessian. Across a kink it is large, and along one it is small.
        """
        basis = np.linalg.solve(self._units, self.basis)
        inverse = np.linalg.inv(basis)
        if not (np.isfinite(secants).all() and (size := np.trace(inverse @ secants[0] @ inverse.T)) > 1e-30):
            return
        self._secants = _MEMORY * self._secants + secants / size
        moves = inverse @ self._secants[0] @ inverse.T
        turns = basis.T @ self._secants[1] @ basis * (agents / self.scale) ** 2
        # In directions that were not explored, this leaves the penalty as it is.
        prior = _REGULARISATION * np.trace(moves + turns) / (2 * len(moves)) * np.eye(len(moves))
        root, inverse_root = (_power(moves + prior, exponent) for exponent in (0.5, -0.5))
        balance = inverse_root @ _power(root @ (turns + prior) @ root, 0.5) @ inverse_root
        pace = 0.5 / (1 + self._updates / _PATIENCE) ** 2
        change = _power(balance, -pace / 2, _LARGEST_FACTOR)
        if np.isfinite(change).all() and np.linalg.cond(basis @ change) < max(_MOST_SKEW, np.linalg.cond(basis)):
            self.basis = self.basis @ change
        self._updates += 1


def _power(matrix: Array, exponent: float, limit: float = 1e150) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.clip(values, 1 / limit, limit) ** exponent) @ axes.T


_RELAXATION = 1.6
_CUT_PATIENCE = 10
_PRIVATE_CURVATURE = 1e-3
_PINNED = 1e3
"""How much stiffer the penalty is when a candidate y is assessed, so that only z is free to move."""
_MOST_REFINEMENTS = 8


class Precision(NamedTuple):
    """How exactly to work at present, in units of the network's cost."""

    progress: float
    """About how much there is still to gain."""
    margin: float
    """How far inside the hard constraints to stay, so that nearby points are feasible too."""

    @property
    def accuracy(self) -> float:
        return self.progress / 20


class Assessment(NamedTuple):
    u: Array
    """The candidate y, with the best z found for it."""
    cost: float
    """An upper bound on the agent's cost there."""
    minorant: Array
    """A plane below the agent's cost that is tight near y."""


class LocalAdmm:
    """Over-relaxed consensus ADMM on the agent's cuts. With neighbours j, penalty M and relaxation a:

        multiplier += a * M @ sum_j (y - y_j)
        anchor      = a * mean_j (y + y_j) / 2 + (1 - a) * anchor
        (y, z)      = argmin  cost(y, z) + multiplier @ y + degree * |y - anchor|_M^2

    With a = 1 and M = rho * I these are lines 3 and 4 of Algorithm 1 in Cherukuri et al.
    """

    kept: ClassVar = {
        "u": "_u",
        "anchor": "_anchor",
        "multiplier": "_multiplier",
        "cuts": "cuts",
        "cost": "cost",
        "violation": "violation",
        "minorants": "minorants",
        "path": "_path",
    }

    def __init__(self, program: Program, place: Neighbourhood, penalty: Penalty, window: int) -> None:
        self._program, self._penalty, self._agents = program, penalty, place.agents
        # One agent has 1/n of the curvature, and a well-knit graph needs less pull on each edge.
        self._edge_weight = 1 / (place.agents * place.connectivity)
        self._degree = max(len(place.neighbours), 1)
        self._u = program.domain.clip(program.scaling.start)
        self._anchor, self._multiplier = self.estimate, np.zeros(program.shared_size)
        self.cuts = CutSet(program, program.separate(self._u, 1e-3 * program.scaling.scale).planes, _CUT_PATIENCE)
        self.cost = self.violation = np.nan
        self.minorants: deque[Array] = deque(maxlen=min(window, 8))
        """Planes below this agent's cost, one from each recent round."""
        self._path: deque[Array] = deque(maxlen=2 * window)
        self._window = window

    @property
    def estimate(self) -> Array:
        return self._u[: self._program.shared_size]

    def absorb(self, neighbours: Sequence[Array]) -> None:
        if not neighbours:
            self._anchor = self.estimate
            return
        mean = np.mean(neighbours, axis=0)
        pull = self._edge_weight * self._degree * self._penalty.gradient(self.estimate - mean)
        self._multiplier = self._multiplier + _RELAXATION * pull
        self._anchor = _RELAXATION * (self.estimate + mean) / 2 + (1 - _RELAXATION) * self._anchor

    def restart(self, anchor: Array, multiplier: Array) -> None:
        self._anchor, self._multiplier = anchor, multiplier

    def improve(self, precision: Precision) -> None:
        """Solve the subproblem, search for the worst case at its solution, and add the cuts found."""
        step = self._solve(self._anchor, 1.0, precision)
        self._u = step.u
        self.minorants.append(self._minorant(step))
        pull = 2 * self._edge_weight * self._degree * self._penalty.gradient(self.estimate - self._anchor)
        self._path.append(np.array([self.estimate, -self._multiplier - pull]))
        self.cuts.age(step)
        findings = self._program.separate(self._u, precision.accuracy)
        self.cost = float(self.cuts.levels(self._u).sum())
        self.violation = max(findings.cost - self.cost, findings.violation)
        self.cuts.add(findings.planes, self._u, self._least_gain(precision), precision.margin)

    def assess(self, y: Array, precision: Precision) -> Assessment:
        program = self._program
        if not program.constrained:
            findings = program.separate(y, precision.accuracy)
            slope, offset = findings.planes.slopes.sum(axis=0), findings.planes.offsets.sum()
            # A sampled search may miss a point that an earlier one found.
            cost = findings.cost if program.certified else max(findings.cost, float(self.cuts.levels(y).sum()))
            return Assessment(y, cost, np.append(slope, [offset, 0.0]))
        best, bound, step = y, np.inf, self._solve(y, _PINNED, precision)
        for _ in range(_MOST_REFINEMENTS if program.shared_size < len(self._u) else 1):
            u = np.append(y, step.u[program.shared_size :])
            findings = program.separate(u, precision.accuracy)
            if findings.upper_bound < bound:
                best, bound = u, findings.upper_bound
            if not self.cuts.add(findings.planes, u, self._least_gain(precision), precision.margin):
                break
            step = self._solve(y, _PINNED, precision)
        return Assessment(best, bound, self._minorant(step))

    def secants(self) -> Array:
        """The scatter of the changes in y, and of those in the slope at y, each over one window of rounds."""
        path = np.array(self._path).reshape(-1, 2, self._program.shared_size)
        later = np.arange(len(path))[-self._window :]
        return self._penalty.secants(*(path[later] - path[np.maximum(later - self._window, 0)]).transpose(1, 0, 2))

    def _solve(self, centre: Array, stiffness: float, precision: Precision) -> Step:
        shared, private = self._program.shared_size, len(self._u) - self._program.shared_size
        basis = self._program.scaling.basis.copy()
        basis[:shared, :shared] = self._penalty.basis / np.sqrt(stiffness)
        scale = 2 * self._edge_weight * self._degree * self._penalty.scale
        frame = AffineScaling(np.append(centre, self._u[shared:]), basis, scale)
        return self.cuts.solve(
            frame.rescaled(min(scale, 1e3 * precision.progress / self._agents)),
            np.append(self._multiplier, np.zeros(private)),
            np.append(np.ones(shared), np.full(private, _PRIVATE_CURVATURE)),
            precision.margin,
        )

    def _minorant(self, step: Step) -> Array:
        program, planes = self._program, self.cuts.planes
        slope, offset = without_private(
            *blend(planes, step.weights, program.term_count), program.domain, program.shared_size
        )
        return np.append(slope, [offset, step.weights[planes.terms == HARD].sum()])

    def _least_gain(self, precision: Precision) -> float:
        return precision.accuracy / (10 * self._agents * self._program.term_count)
