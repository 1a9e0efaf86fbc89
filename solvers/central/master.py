"""The master problem of a central method: a convex program over a finite set of curved cuts."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array, Mask
from ...problems.form import FEASIBLE, HARD, AffineScaling, CuttingSurface, OracleResult, Planes, Program
from ..local.linear import LinearModel, LpSolution

_MOST_REFINEMENTS = 3


class Master:
    """A cut is one term, or one hard constraint, at one point xi. The linear model holds its tangent planes.

    Tangents are added where a solution violates a cut, so the curvature costs no further searches.
    """

    def __init__(self, program: Program) -> None:
        self._terms, self._domain, self._retries = program.term_count, program.domain, 0
        self.model = LinearModel(program.term_count, program.domain, program.scaling)
        self._surfaces: list[CuttingSurface] = []
        self._owners = np.empty((0, 2), dtype=int)
        """For each plane: which surface it is a tangent of, and its position among that surface's planes."""

    def refocus(self, frame: AffineScaling) -> float:
        """Take up a frame of a very different scale. Gives the factor by which that changes lengths."""
        old = self.model
        if 1e-2 < (ratio := old.frame.scale / frame.scale) < 1e2:
            return 1.0
        self.model, self._retries = LinearModel(self._terms, self._domain, frame), self.retries
        self.model.add(old.planes)
        return ratio**0.5

    @property
    def retries(self) -> int:
        return self._retries + self.model.retries

    @property
    def cuts(self) -> int:
        return len(np.unique(self._owners, axis=0))

    @property
    def searches(self) -> int:
        return len(self._surfaces)

    @property
    def births(self) -> np.ndarray:
        """For each plane, the number of the search that found its cut."""
        return self._owners[:, 0]

    def cost(self, u: Array) -> float:
        return float(self.model.planes.term_maxima(u, self._terms).sum())

    def excess(self, planes: Planes, u: Array) -> Array:
        """How far each plane lies above its term's level at u, or for a hard plane above zero."""
        return planes.at(u) - self.model.planes.term_maxima(u, self._terms)[planes.terms]

    def add(self, findings: OracleResult, u: Array, slack: float) -> None:
        """Add the cuts that u violates: the hard ones at all, the others by more than their share of `slack`."""
        positions = np.flatnonzero(self._violated(findings.planes, u, slack))
        self._enter(
            findings.planes[positions],
            np.column_stack([np.full_like(positions, len(self._surfaces)), positions]),
        )
        self._surfaces.append(findings.surface)

    def is_cut_off(self, findings: OracleResult, u: Array) -> bool:
        """Whether u breaks one of the hard cuts found."""
        return bool(self._violated(findings.planes[findings.planes.terms == HARD], u, 0.0).any())

    def drop(self, unwanted: Mask) -> None:
        self.model.drop(unwanted)
        self._owners = self._owners[~unwanted]

    def solve(self, linear: Callable[[], LpSolution], slack: float) -> LpSolution:
        """Repeat a linear solve, with more tangents each time, until its point about meets the curved cuts."""
        vertex = linear()
        for _ in range(_MOST_REFINEMENTS):
            owners = np.unique(self._owners, axis=0)
            groups = [(birth, owners[owners[:, 0] == birth, 1]) for birth in np.unique(owners[:, 0])]
            tangents = Planes.concatenate([self._surfaces[birth](vertex.u)[positions] for birth, positions in groups])
            excess = np.where(self._violated(tangents, vertex.u, slack), self.excess(tangents, vertex.u), 0.0)
            chosen = tangents.highest(vertex.u) & (excess > 0)
            if excess[chosen].sum() <= slack and not chosen[tangents.terms == HARD].any():
                break
            self._enter(tangents[chosen], owners[chosen])
            vertex = linear()
        return vertex

    def _violated(self, planes: Planes, u: Array, slack: float) -> Mask:
        return self.excess(planes, u) > np.where(planes.terms == HARD, FEASIBLE / 2, slack / self._terms)

    def _enter(self, planes: Planes, owners: np.ndarray) -> None:
        self.model.add(planes)
        self._owners = np.vstack([self._owners, owners])
