"""A lower bound from the duals of an iterate, by weak duality. It needs no solve to have been accurate.

Take any z in the cones, any nu, and any z_j >= 0 that add up to  eta_r p_i  in each group. Then at every feasible y

    cost(y) >= tangent of the cost + z'(G y - h) + nu'(E y - e) + sum_r eta_r c_r'y + sum_j z_j f_j(y),

where a move's f_j is taken at its present point. The right side is a plane, and the bound is its minimum over the box
that the constraints imply. A slope that is within the rounding error of its own sum counts as zero, provided that
this error is negligible beside the cost. Huge duals that cancel would otherwise hide the cost's own slope.

Any other slope towards a missing bound gives minus infinity. So the duals are corrected, by a step of the KKT system
that only restores stationarity. That system has its slacks widened, so that each dual changes in proportion to itself.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....common.arrays import EPSILON, Array, Mask
from ....common.matrices import Segments
from ....common.reduction import Reducing, Reduction
from ..moves import MoveVariables
from ..shared import Memo
from .conic import ConeLayout, ConeProduct
from .epigraph import EpigraphKkt, EpigraphVariables
from .reduced import factorise
from .shared import SharedModel
from .step import ModelIterate
from .working_set import WorkingSet

_ROUNDING = 256 * EPSILON
"""Of a sum, as a share of the sum of its terms' sizes."""
LEAST_FALL = 1e-6
"""In natural units, of the cost along a ray. Rounding may hide no more, and a proof of unboundedness shows no less."""
_VANISHED = (1e-6, 1e-6, 1e-2, 0.8, 0.8, 0.8)
"""For each correction in turn. A dual that it shrinks to this share of itself is taken to be meant for zero."""
_PROXIMAL = 1e-12
_TINY = 1e-100
"""It stands for a dual of zero in the KKT system, which divides by them."""


class _Plane(NamedTuple):
    entries: Array
    """The slope in y, and then the constant."""
    sizes: Array
    """For each entry, the sum of the sizes of its terms."""


class LowerBound(NamedTuple):
    value: float
    duals: Array
    """Of the rows of the model's program."""


def bound_without_duals(shared: SharedModel) -> float:
    slope, zero = shared.q, np.zeros(shared.size)
    return _minimum(shared, _Plane(np.append(slope, shared.cost(zero)), np.zeros(shared.size + 1)), zero)


class LowerBounds:
    def __init__(self, layout: ConeLayout, working_set: WorkingSet, agents: int, memo: Memo) -> None:
        self._layout = layout
        self._shared = layout.shared
        self._working_set = working_set
        self._agents = agents
        self._memo = memo

    def at(self, iterate: ModelIterate, max_loss: float) -> Reducing[LowerBound]:
        """The duals are corrected until the bound is within `max_loss` of the plane's value at y."""
        shared = self._shared
        best = LowerBound(-np.inf, np.append(iterate.nu, iterate.z)[shared.model_rows])
        for vanished in (*_VANISHED, None):
            # The shared part is summed too, so that all agents go on from the same bits.
            part = _shared_plane(shared, iterate) / self._agents + self._samples_plane(iterate.epigraph)
            total = yield Reduction((part,), about="the Lagrangian, for a lower bound")
            plane = _Plane(*total.sums[0])
            bound = _minimum(shared, plane, iterate.y)
            if bound > best.value:
                best = LowerBound(bound, np.append(iterate.nu, iterate.z)[shared.model_rows])
            if not (vanished and _least_value(plane, iterate.y) - bound > max_loss):
                break
            iterate = yield from self._corrected(iterate, plane, vanished)
        return best

    def _samples_plane(self, variables: EpigraphVariables) -> Array:
        """sum_j z_j f_j(y),  as the two rows of a `_Plane`."""
        shared, table, z = self._shared, self._working_set.table(variables), variables.z
        terms, ball, space = shared.model.terms, shared.ball, shared.space
        points, costs = table.points, table.costs
        if variables.moves:
            points, costs, w = points.copy(), costs.copy(), variables.moves.w
            steps = space.feasible_steps(points[table.moving], w[1:])
            points[table.moving, space.columns] += steps * space.units
            points = ball.supports(shared.statistics)[0].clip(points)
            costs[table.moving] = np.maximum(ball.step_cost(steps), space.transport_costs(w[0])) * ball.has_budget

        features, of_pieces = terms.features(points), z * table.is_piece
        by_piece = Segments(np.maximum(table.pieces, 0), len(terms.term_of))
        planes = np.zeros((2, shared.size + 1))
        columns = np.append(shared.used, -1)
        planes[0, columns] = by_piece.sum_of_rows(of_pieces, features).ravel() @ shared.coefficients
        planes[1, columns] = by_piece.sum_of_rows(of_pieces, np.abs(features)).ravel() @ abs(shared.coefficients)
        planes[:, shared.thresholds] = np.outer([-1, 1], table.by_term.sum(of_pieces) * shared.has_tail)
        planes[:, shared.prices] = np.outer([-1, 1], table.by_term.sum(z * costs))
        return planes

    def _corrected(self, duals: ModelIterate, plane: _Plane, vanished: float) -> Reducing[ModelIterate]:
        """They are in their cones, however long the step is."""
        layout, shared = self._layout, self._shared
        table = self._working_set.table(duals.epigraph)
        s = duals.s + layout.identity * layout.units
        z = duals.z + layout.identity * np.maximum(_TINY + 1e-14 * duals.z - layout.depths(duals.z), 0.0)
        widened = replace(
            duals.epigraph,
            moves=duals.epigraph.moves and self._widened(duals.epigraph.moves),
            s=duals.epigraph.s + shared.term_sizes[table.by_term.labels],
            z=np.maximum(duals.epigraph.z, _TINY),
        )
        kkt = EpigraphKkt(table, widened, duals.y)
        total = yield Reduction(tuple(kkt.sums()), about="a Hessian, to correct the duals")
        proximal = (_PROXIMAL * plane.sizes[:-1] + _TINY) / shared.sizes
        triangle, strips, border, corner = total.sums
        system = self._memo(factorise, layout, s, z, proximal, triangle, strips, border, corner)
        step = system.solve(np.append(plane.entries[:-1], np.zeros(len(duals.eta) + len(duals.nu))))
        total = yield Reduction(maxima=(step,), about="the correction")
        dy, d_eta, d_nu = np.split(total.maxima[0], [shared.size, shared.size + len(duals.eta)])

        z = _changed(duals.z, ConeProduct(layout, s, z).scale(shared.G @ dy), vanished, layout.identity > 0)
        for cones in layout.cones_in(z):
            cones[1:] *= cones[0] > 0
            cones[0] = np.maximum(cones[0], np.linalg.norm(cones[1:], axis=0) * (1 + 4 * EPSILON))
        eta = _changed(duals.eta, d_eta, vanished)
        nu = duals.nu + d_nu * (duals.nu != 0)
        nu[np.abs(nu) <= _VANISHED[0] * np.abs(duals.nu)] = 0.0
        direction = kkt.direction(kkt.stationarity_rhs(), dy, d_eta)
        epigraph_z = table.normalised(np.maximum(_changed(duals.epigraph.z, direction.dz, _VANISHED[0]), _TINY), eta)
        moves = duals.epigraph.moves
        if moves and direction.moves:
            has_vanished = ~(1 + direction.moves.growth > _VANISHED[0])
            room = 0.99 / np.maximum(kkt.moves_inverse_alpha(direction.moves), 0.99)
            moves = moves.advance(direction.moves, np.where(has_vanished, 0.0, room))
        epigraph = replace(duals.epigraph, moves=moves, z=epigraph_z)
        return replace(duals, y=duals.y + dy * shared.is_curved, z=z, nu=nu, eta=eta, epigraph=epigraph)

    def _widened(self, moves: MoveVariables) -> MoveVariables:
        """A move's s is a dual of the whole problem, and its z is a slack."""
        shared, norm = self._shared, self._shared.space.norm
        terms = shared.model.terms.term_of[moves.pieces]
        wide, units = moves.s + shared.lengths[terms] * norm.identity(), shared.term_sizes[terms]
        return replace(moves, z=units * norm.barrier_weights * norm.factorise(wide, wide, 0.0)[0].reciprocal())


def _changed(duals: Array, change: Array, vanished: float, is_positive: Mask | bool = True) -> Array:
    return np.where(is_positive & ((duals + change <= vanished * duals) | (duals == 0)), 0.0, duals + change)


def _shared_plane(shared: SharedModel, duals: ModelIterate) -> Array:
    """All of the Lagrangian but its last sum, as the two rows of a `_Plane`."""
    y, z, nu, offset = duals.y, duals.z, duals.nu, shared.model.program.offset
    slope = shared.q + z @ shared.G + nu @ shared.E + duals.eta @ shared.c
    sizes = np.abs(shared.q) + np.abs(z) @ abs(shared.G) + np.abs(nu) @ abs(shared.E) + duals.eta @ abs(shared.c)
    constant = offset - z @ shared.h - nu @ shared.e
    size = abs(offset) + np.abs(z) @ np.abs(shared.h) + np.abs(nu) @ np.abs(shared.e)
    if shared.P is not None:
        curved, curved_sizes = shared.P @ y, abs(shared.P) @ np.abs(y)
        slope, constant = slope + curved, constant - y @ curved / 2
        sizes, size = sizes + curved_sizes, size + np.abs(y) @ curved_sizes / 2
    return np.array([np.append(slope, constant), np.append(sizes, size)])


def _minimum(shared: SharedModel, plane: _Plane, y: Array) -> float:
    """Over the implied box."""
    slope, errors = plane.entries[:-1], _ROUNDING * plane.sizes[:-1]
    is_flat = np.abs(slope) <= errors
    corner = np.where(slope > 0, shared.implied_lower, shared.implied_upper)
    value = _least_value(plane, np.where(is_flat, y, corner))
    if value == -np.inf:
        return value

    # The duals that prove infeasibility grow without end, but then so does the value.
    reach = shared.sizes + np.abs(y)
    hidden_fall = math.fsum((errors * reach)[is_flat])
    scale = max(shared.cost_size + math.fsum(np.abs(shared.q * y)), value - shared.model.program.offset)
    return value if hidden_fall <= LEAST_FALL * scale else -np.inf


def _least_value(plane: _Plane, y: Array) -> float:
    """Less what rounding may have added. It has the same bits on every processor."""
    point = np.append(y, 1.0)
    if not np.isfinite(point).all():
        return -np.inf
    terms = plane.entries * point - _ROUNDING * plane.sizes * np.abs(point)
    return math.fsum(terms) if (np.abs(terms) < 1e300).all() else -np.inf
