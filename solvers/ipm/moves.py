"""The epigraph constraints in which a sample moves, and the elimination of their own variables.

A move is w = (length, coordinates), under the constraints  G w + s = h  of cones.py. Its piece has the score a(y) at
the sample, and the slope b(y) in the coordinates, so that its constraint in kkt.py has

    f_j(y) = max over w of  phi(a + b'coordinates) - price * length^order,

less the label cost of a piece that has one, which epigraph.py takes off.

That maximum is not worked out at each y. The move takes Newton steps along with y, and has its own slacks s and duals
z, written without an index below. With an affine phi, this amounts to the conic dual of the whole problem.

A curved phi is replaced by its tangent at an `anchor`, which gives a valid cut wherever the anchor is. A sample may
have several local maxima, and a move for each. With the tangent's `slope`, the move's objective and its gradient are

    F(y, w) = phi(anchor) + slope * (a + b'coordinates - anchor) - price * length^order,
    gradient = (dF / dw) / slope,    B = d gradient / dy.

By weak duality f_j <= F + slope * s'z, and that bound takes the place of f_j. The move's weight in the Lagrangian is
p_i z_j slope, which grows by the share  growth = dz_j / z_j + dslope / slope  in a step. Then  g_j = dF / dy,  and

    in (1)   p_i z_j H_j dy  becomes  p_i z_j (slope * B'dw + dslope * d(a + b'coordinates) / dy)
    in (3)   f_j  becomes  F + slope * s'(z + dz)
    (6)      G'(z + dz) = gradient + B dy - e_0 (curvature * dlength - marginal * dslope / slope)
    (7)      ds = growth * s - G dw
    (8)      z + dz + W ds = q

Here (6) is stationarity in w, where `marginal` and `curvature` are the first and second derivatives of
price * length^order / slope. In (7), ds is the change in weight * s, over the weight, because complementarity holds for
that product. In (8), q is that of the barrier parameter  mu * barrier_weights / (z_j slope).

With the Newton matrix M of cones.py and a fixed anchor, these give

    dw = M^-1 (gradient - G'q + B dy + growth * G'z).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...problems.losses.scalar import Linear, ScalarLoss
from .cones import Cone, MoveInverse, dot, stack
from .kkt import Gram
from .move_space import MoveSpace
from .pieces import PieceTable

_MAX_CENTRING_STEPS = 25
_SETTLED = 0.01
"""At order 1 an anchor waits until s'z is this share of the move's cost. Until then it could leave its maximum."""


class MoveRhs(NamedTuple):
    """A right-hand side, and what it gives if y and z_j stay as they are."""

    q: Array | float
    dw: Array
    anchor_residual: Array
    bound_change: Array
    """What it adds to F in (3)."""


class MoveDirection(NamedTuple):
    dw: Array
    G_dw: Array
    ds: Array
    dz: Array
    d_anchors: Array
    growth: Array | float
    dual_growth: Array | float
    """dz_j / z_j."""
    anchor_growth: Array | float
    """That of the weight whose product with the anchor changes linearly along a step."""

    def anchor_changes(self, alpha: Array | float) -> Array:
        return alpha * self.d_anchors / (1 + alpha * self.anchor_growth)


@dataclass(frozen=True)
class MoveVariables:
    """One entry, or one column, for each move."""

    owners: Indices
    """The sample that moves."""
    pieces: Indices
    w: Array
    s: Array
    z: Array
    anchors: Array

    stored_as: ClassVar = {"pieces": "kinds", "w": "moves", "s": "slacks", "z": "prices"}

    def __len__(self) -> int:
        return len(self.owners)

    def __add__(self, other: "MoveVariables") -> "MoveVariables":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return MoveVariables(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def advance(self, direction: MoveDirection, alpha: Array | float) -> "MoveVariables":
        """What changes linearly along a step is weight * w, as that is the variable of the conic problem."""
        primal_alpha = alpha / (1 + alpha * direction.growth)
        return MoveVariables(
            self.owners,
            self.pieces,
            w=self.w + primal_alpha * direction.dw,
            s=self.s - primal_alpha * direction.G_dw,
            z=self.z + alpha * direction.dz,
            anchors=self.anchors + direction.anchor_changes(alpha),
        )


class MoveFunctions(ABC):
    """The moves' functions at one iterate. A subclass says how b and the price depend on y.

    In a row of gradients the price comes last, and `price_unit` is its derivative in that entry.
    """

    price_unit: float = 1.0
    phi: ScalarLoss = Linear()
    has_several_maxima: bool = False

    def __init__(
        self, space: MoveSpace, variables: MoveVariables, scores: Array, b: Array, price: Array | float
    ) -> None:
        """`scores` are the a(y)."""
        self.space = space
        self.variables = variables
        self._price = price
        lengths, coordinates = variables.w[0], variables.w[1:]
        costs = space.transport_costs(lengths)
        self.slopes = self.phi.slope(variables.anchors)
        self.costs = costs / self.slopes
        self.cost_slopes = (2 * lengths if space.ball.order == 2 else 1.0) / self.slopes
        """length^order and its derivative, each over the tangent's slope."""
        self.overshoots = scores + dot(b, coordinates) - variables.anchors
        """How far the score that is reached lies above the anchor."""
        self.values = self.phi.value(variables.anchors) + self.slopes * self.overshoots - price * costs
        """F."""
        self.gradient = stack(-price * self.cost_slopes, b)
        self.complementarity = dot(variables.s, variables.z)
        self.gaps = self.slopes * self.complementarity

    @abstractmethod
    def b_change(self, dy: Array) -> Array: ...

    @abstractmethod
    def price_change(self, dy: Array) -> Array | float: ...

    @abstractmethod
    def y_gradients(self, coordinates: Array, costs: Array | float) -> Array:
        """For each move a row: the gradient in y of  b'coordinates - price * cost."""

    @abstractmethod
    def gradient_sum(self, score_gradients: Array, coordinates: Array, costs: Array, weights: Array) -> Array:
        """The weighted sum of the gradients in y of  a + b'coordinates - price * cost."""

    @abstractmethod
    def diagonal_terms(self, diagonal: Array, weights: Array) -> Iterator[Gram]:
        """The weighted sum of  (db / dy)' diag(diagonal) (db / dy)."""

    def value_gradients(self, score_gradients: Array) -> Array:
        """dF / dy, from da / dy."""
        return self.slopes[:, None] * (score_gradients + self.y_gradients(self.variables.w[1:], self.costs))

    def factorise(self) -> tuple[Cone, MoveInverse]:
        curvature = 2 * self._price * (self.space.ball.order == 2) / self.slopes
        return self.space.norm.factorise(self.variables.s, self.variables.z, curvature)


class MoveEvaluation(MoveFunctions):
    """For the pieces of a single loss."""

    def __init__(self, pieces: PieceTable, variables: MoveVariables, y: Array, scores: Array) -> None:
        self.price_unit = pieces.price_unit
        self.phi = pieces.phi
        self._pieces = pieces
        self._y = y
        self._factors = pieces.factors[variables.pieces]
        self._families = _by_family(pieces, variables)
        b = pieces.start_slopes[:, variables.pieces] + self.b_change(y)
        super().__init__(pieces, variables, scores, b, pieces.price(y))

    @property
    def has_several_maxima(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._pieces.has_several_maxima(self._y)

    def b_change(self, dy: Array) -> Array:
        change = np.empty((self._pieces.norm.size, len(self._factors)))
        for cross_derivative, members in self._families:
            change[:, members] = (cross_derivative @ dy)[:, None] * self._factors[members]
        return change

    def price_change(self, dy: Array) -> float:
        return self.price_unit * dy[-1]

    def y_gradients(self, coordinates: Array, costs: Array | float) -> Array:
        rows = np.empty((len(self.variables), len(self._y)))
        for cross_derivative, members in self._families:
            rows[members] = (coordinates[:, members] * self._factors[members]).T @ cross_derivative
        rows[:, -1] -= self.price_unit * costs
        return rows

    def gradient_sum(self, score_gradients: Array, coordinates: Array, costs: Array, weights: Array) -> Array:
        total = weights @ score_gradients + sum(
            (coordinates[:, members] @ (weights * self._factors)[members]) @ cross_derivative
            for cross_derivative, members in self._families
        )
        total[-1] -= self.price_unit * weights @ costs
        return total

    def diagonal_terms(self, diagonal: Array, weights: Array) -> Iterator[Gram]:
        for cross_derivative, members in self._families:
            yield Gram(cross_derivative, diagonal[:, members] @ (weights * self._factors**2)[members])


def _by_family(pieces: PieceTable, variables: MoveVariables) -> list[tuple[Array, Mask | slice]]:
    """For each family among the moves, its cross derivative and its members."""
    families = pieces.family_of[variables.pieces]
    present = [0] if len(pieces.families) == 1 else np.unique(families).tolist()
    return [(pieces.families[k].cross_derivative, families == k if len(present) > 1 else np.s_[:]) for k in present]


class MoveKkt:
    """Eliminates (dw, ds, dz) and the anchors. To its block, a move is then a constraint like a fixed one.

    In (3) it has the gradient `gradients`, and  slope * s'(z + dz)  falls by  extra_slacks * dz_j / z_j.
    With a fixed anchor,

        gradients = g_j + slope * B'M^-1 G'z,    extra_slacks = slope * (s'z - z'G M^-1 G'z),

    and H_j is  slope * B'M^-1 B.
    """

    def __init__(self, at: MoveFunctions, score_gradients: Array, masses: Array) -> None:
        """`score_gradients` are the da / dy, and `masses` the p_i z_j."""
        self._at = at
        self._norm = at.space.norm
        self._cone, self._inverse = at.factorise()
        self._weights = masses * at.slopes
        self._score_gradients = score_gradients
        self._GT_z = self._norm.GT(at.variables.z)
        self._dw_per_growth = per_growth = self._inverse.solve(self._GT_z)

        coordinates = (at.variables.w + per_growth)[1:]
        gradients = score_gradients + at.y_gradients(coordinates, at.costs + at.cost_slopes * per_growth[0])
        extra_slacks = at.complementarity - dot(per_growth, self._GT_z)
        self._anchors = anchors = _eliminate_anchors(at, self._inverse, self._GT_z, score_gradients)
        if anchors:
            gradients += (anchors.gain * anchors.coupling)[:, None] * anchors.gradients
            extra_slacks = extra_slacks - anchors.gain * anchors.coupling**2
        self.gradients = at.slopes[:, None] * gradients
        self.extra_slacks = at.slopes * np.maximum(extra_slacks, 0.0)

    def hessian_terms(self) -> Iterator[Gram]:
        """Sum p_i z_j H_j, by the three terms of M^-1. Only the first has the price, in a row for each move."""
        at, inverse, weights = self._at, self._inverse, self._weights
        axes = at.y_gradients(inverse.axis, 0.0)
        rays = (axes.T * inverse.tilt).T
        rays[:, -1] -= at.price_unit * at.cost_slopes
        yield Gram(rays, weights * inverse.ray_weight)
        yield Gram(axes, weights * inverse.downdate, sign=-1.0)
        yield from at.diagonal_terms(inverse.diagonal, weights)
        if self._anchors:
            yield Gram(self._anchors.gradients, weights * self._anchors.gain)

    def rhs(self, mu: Array | None, affine: MoveDirection | None) -> MoveRhs:
        """`mu` is over z_j, and None for zero."""
        at, anchors = self._at, self._anchors
        q = None if mu is None else _central_duals(at, self._cone, mu)
        if affine:
            second_order = self._cone.second_order(affine.ds, affine.dz)
            q = second_order if q is None else q + second_order
        if q is None:
            q, s_q = 0.0, 0.0
            dw = self._inverse.solve(at.gradient)
        else:
            s_q = dot(at.variables.s, q)
            dw = self._inverse.solve(at.gradient - self._norm.GT(q))
        complementarity = s_q + dot(self._GT_z, dw)  # This is s'(z + dz).
        anchor_residual = at.overshoots
        if anchors:
            anchor_residual = anchor_residual + s_q + dot(anchors.column, dw)
            complementarity += anchors.gain * anchors.coupling * anchor_residual
        return MoveRhs(q, dw, anchor_residual, at.slopes * complementarity)

    def stationarity_rhs(self) -> MoveRhs:
        zeros = np.zeros(len(self._at.variables))
        return MoveRhs(self._at.variables.z, np.zeros_like(self._at.gradient), zeros, zeros)

    def reduced_rhs(self, rhs: MoveRhs) -> Array:
        """The sum of the moves' terms in (1), if y and z_j stay as they are."""
        at, weights = self._at, self._weights
        coordinates = at.variables.w[1:] + rhs.dw[1:]
        reduced = at.gradient_sum(self._score_gradients, coordinates, at.costs + at.cost_slopes * rhs.dw[0], weights)
        if self._anchors:
            reduced += (weights * self._anchors.gain * rhs.anchor_residual) @ self._anchors.gradients
        return reduced

    def direction(self, rhs: MoveRhs, dy: Array, dual_growth: Array) -> MoveDirection:
        at, anchors = self._at, self._anchors
        B_dy = stack(-at.price_change(dy) * at.cost_slopes, at.b_change(dy))
        dw = rhs.dw + self._inverse.solve(B_dy) + dual_growth * self._dw_per_growth
        growth = dual_growth
        d_anchors = np.zeros_like(at.slopes)
        if anchors:
            residual = rhs.anchor_residual + anchors.gradients @ dy + anchors.coupling * dual_growth
            slope_growth = anchors.gain * residual
            dw = dw + slope_growth * anchors.dw_per_slope_growth
            growth = dual_growth + slope_growth
            d_anchors = anchors.step_factor * residual
        G_dw, ds, dz = _slack_and_dual(at, self._cone, rhs.q, dw, growth)
        # An anchor's weight is z_j. At order 1 most of those vanish, which must not magnify their anchors' changes.
        anchor_growth = np.maximum(dual_growth, 0.0) if at.space.ball.order == 1 else dual_growth
        return MoveDirection(dw, G_dw, ds, dz, d_anchors, growth, dual_growth, anchor_growth)

    def inverse_alpha(self, direction: MoveDirection) -> Array:
        """For each move. Besides the cone's boundary, an anchor must not fall to where phi has no slope left."""
        inverse_alpha = self._cone.inverse_alpha(direction.ds, direction.dz)
        if not self._anchors:
            return inverse_alpha
        allowed_fall = self._at.phi.decay_length(self._at.variables.anchors)
        return np.maximum(inverse_alpha, -direction.dual_growth - direction.d_anchors / allowed_fall)

    def second_order_gap(self, direction: MoveDirection) -> float:
        return float(self._weights @ dot(direction.ds, direction.dz))


def interior_moves(space: MoveSpace, samples: Array, lengths: Array, mus: Array) -> tuple[Array, Array, Array]:
    """w, s and z of moves of about these lengths, well inside their constraints, that meet complementarity."""
    norm = space.norm
    above, below = space.room(samples)
    lengths = np.minimum(lengths, space.max_length / 2)
    w = np.vstack([lengths, norm.interior_point(above, below, lengths)])
    s = -norm.G(w)
    s[: norm.box_rows] += np.vstack([np.full(len(lengths), space.max_length), above, below])
    cone, _ = norm.factorise(s, s, 0.0)
    return w, s, mus * norm.barrier_weights * cone.reciprocal()


def centred(moves: MoveVariables, evaluate: Callable[[MoveVariables], MoveFunctions], mus: Array) -> MoveVariables:
    """Newton steps of the moves alone, with y, z_j and the anchors fixed, down their central paths to `mus`."""
    alphas = np.full(len(moves), 0.9)
    for _ in range(_MAX_CENTRING_STEPS if len(moves) else 0):
        at = evaluate(moves)
        sigmas = 1.05 - alphas
        next_mus = np.maximum(mus, sigmas * at.gaps / at.space.norm.degree)
        cone, inverse = at.factorise()
        q = _central_duals(at, cone, next_mus)
        dw = inverse.solve(at.gradient - at.space.norm.GT(q))
        G_dw, ds, dz = _slack_and_dual(at, cone, q, dw, 0.0)
        alphas = 0.9 / np.maximum(cone.inverse_alpha(ds, dz), 0.9)
        moves = moves.advance(MoveDirection(dw, G_dw, ds, dz, np.zeros_like(at.slopes), 0.0, 0.0, 0.0), alphas)
        if (alphas == 1).all() and (next_mus == mus).all():
            break
    return moves


def _central_duals(at: MoveFunctions, cone: Cone, mu: Array) -> Array:
    """The z that would put the present s on the central path. `mu` is over z_j."""
    return mu / at.slopes * (at.space.norm.barrier_weights * cone.reciprocal())


def _slack_and_dual(
    at: MoveFunctions, cone: Cone, q: Array | float, dw: Array, growth: Array | float
) -> tuple[Array, Array, Array]:
    """G dw, and ds and dz by (7) and (8)."""
    G_dw = at.space.norm.G(dw)
    ds = growth * at.variables.s - G_dw
    dz = q - at.variables.z - cone.scale(ds)
    return G_dw, ds, dz


class _Anchors(NamedTuple):
    """The elimination of anchors that follow their moves.

    An anchor is then to equal  a + b'coordinates + s'z,  which bounds the score that a move of this length can reach.
    With a `damping` between 0 and 1, and  dslope = phi''(anchor) * d_anchor,  its Newton equation is

        (9)  anchor + d_anchor / damping = (a + b'coordinates at y + dy) + s'(z + dz) + marginal * dlength.

    With dw and dz eliminated, that has the

        residual = anchor_residual + gradients @ dy + coupling * dz_j / z_j,

    and the solution  d_anchor = step_factor * residual,  dslope / slope = gain * residual.
    """

    column: Array
    """u = G'z + marginal * e_0, so that dw gains  M^-1 u * dslope / slope."""
    dw_per_slope_growth: Array
    """M^-1 u."""
    gradients: Array
    coupling: Array
    step_factor: Array
    gain: Array


def _eliminate_anchors(at: MoveFunctions, inverse: MoveInverse, GT_z: Array, score_gradients: Array) -> _Anchors | None:
    """None where the anchors stay fixed, and the working set adds tangents as they are needed.

    That serves better at order 1 for norms 1 and infinity, whose maxima lie at corners of the path of best moves.
    So it does where an anchor would have to jump between maxima.
    """
    smooth = at.space.ball.order > 1 or at.space.ball.norm == 2
    if at.phi.is_affine or not smooth or at.has_several_maxima:
        return None
    marginal = -at.gradient[0]
    relative_curvature = at.phi.curvature(at.variables.anchors) / at.slopes
    damping = _anchor_damping(at, inverse, GT_z, relative_curvature)
    if not damping.any():
        return None
    damped_curvature = relative_curvature * damping
    column = stack(GT_z[0] + marginal, GT_z[1:])
    solved = inverse.solve(column)
    inverse_pivot = 1 / np.maximum(1 + damped_curvature * (at.complementarity - dot(column, solved)), 1e-3)
    return _Anchors(
        column=column,
        dw_per_slope_growth=solved,
        gradients=score_gradients + at.y_gradients((at.variables.w + solved)[1:], at.cost_slopes * solved[0]),
        coupling=dot(solved, GT_z) - at.complementarity,
        step_factor=damping * inverse_pivot,
        gain=damped_curvature * inverse_pivot,
    )


def _anchor_damping(at: MoveFunctions, inverse: MoveInverse, GT_z: Array, relative_curvature: Array) -> Array:
    """It keeps each move's problem concave in its length.

    The `ratio` is of the convexity that phi brings to the concavity that the constraints and the transport cost do.
    At a ratio of one the maximum is flat, and beyond that there is none.
    """
    marginal = -at.gradient[0]
    on_axis = dot(inverse.axis, GT_z[1:])
    on_ray = GT_z[0] + inverse.tilt * on_axis
    # s'z - z'G M^-1 G'z, for a move whose length is held fixed.
    extra_slack = at.complementarity - dot(inverse.diagonal * GT_z[1:], GT_z[1:]) + inverse.downdate * on_axis**2
    extra_slack = np.maximum(extra_slack, on_ray**2 * inverse.ray_weight + 1e-300)
    concavity = np.maximum(1 / inverse.ray_weight - on_ray**2 / extra_slack, 0.0) + 1e-300
    ratio = relative_curvature * marginal**2 / concavity
    if at.space.ball.order == 1:
        return (ratio < 0.8) & (at.complementarity < _SETTLED * marginal * at.variables.w[0])
    return 0.9 / np.where(ratio < 0.99, 0.9, ratio)
