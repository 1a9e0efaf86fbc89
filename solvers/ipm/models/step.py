"""The problem that is solved for a model, its KKT system, and one agent's part in a predictor-corrector step.

The problem
-----------
Each term's worst case is replaced by its dual. All agents share y = (x, t, price), which has a CVaR's threshold and a
transport price for each term. Sample i has the mass p_i, and for each term r a variable v_ir that stays with its agent.

    minimise    x'P x / 2 + q'x
    subject to  G y + s = h,   s in the cones                                       (dual z)
                E y = e                                                             (dual nu)
                c_r'y + sum_i p_i v_ir = 0        for each term r                   (dual eta_r)
                f_j(y) - v_ir + s_j = 0,  s_j >= 0    for each epigraph constraint j    (dual z_j)

Here  c_r'y = tail * (t - the term's epigraph variable) + budget * price.  Each f_j is a piece less t: at the sample, at
another point less the price of moving there, or at the best such point. A CVaR also has the floor f_j = 0, and a mean
has the tail 1 and no t.

The KKT system
--------------
With g_j the gradient of f_j, the central path at the barrier parameter mu is the constraints above, and

    stationarity in y       P y + q + G'z + E'nu + sum_r eta_r c_r + sum_j z_j g_j = 0
    stationarity in v_ir    the sum of its z_j = eta_r p_i
    complementarity         z s = mu * weight,    and z_j s_j = mu

Each agent eliminates its v, s_j and z_j from Newton's equations (epigraph.py), and all eliminate s and z (conic.py).
That leaves a system in y and nu, bordered by a row for each eta (reduced.py). Its samples' part is a sum over the
agents, and is all that they exchange of it. As v occurs only in v + dv, it is never stored.

A step is a generator, as in the package above. It yields this agent's part of each all-reduce and is sent the total.
Whatever steers it is such a total, and so the same for all agents, however their processors round.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array
from ....common.reduction import QuantisedMax, Reducing, Reduction
from ..kkt import corrector_rhs
from ..shared import Memo
from ..step_length import INVERSE_ALPHA_GRID
from .conic import ConeLayout, ConeProduct, ConicDirection, ConicKkt
from .epigraph import EpigraphDirection, EpigraphKkt, EpigraphRhs, EpigraphVariables
from .reduced import ReducedSystem, factorise, onto_equations
from .shared import SharedModel
from .working_set import WorkingSet

_FIRST_MU = 0.1
"""As a share of the cost's natural size."""
_LEAST_FRACTION = 0.85
_MAX_GROWTH = 30.0
_PROXIMAL = 1e-7
"""A step of one natural unit in any variable costs this multiple of mu more."""
_SHORTFALLS = 3.0
"""A step aims at a gap of no less than so many times what the points that have just been found add to the cost."""


class Caution(NamedTuple):
    reach: float
    """The least slack at the start, in natural units."""
    fraction: float
    """Of the way to the boundary, that a step goes."""


@dataclass(frozen=True)
class ModelIterate:
    y: Array
    s: Array
    z: Array
    nu: Array
    eta: Array
    epigraph: EpigraphVariables
    mu: float
    gap: float
    """Both as the last step predicted them."""
    cost: float = np.nan
    is_feasible: bool = False
    """Whether a primal step has had its full length, which makes the equations and the slacks agree."""


class _Rhs(NamedTuple):
    conic: Array
    epigraph: EpigraphRhs


class _Direction(NamedTuple):
    shared: Array
    """(dy, d_eta, d_nu)."""
    conic: ConicDirection
    epigraph: EpigraphDirection


class _KktSystem:
    """One agent's view of it, at one iterate."""

    def __init__(self, layout: ConeLayout, working_set: WorkingSet, iterate: ModelIterate) -> None:
        self._shared = shared = layout.shared
        y = iterate.y
        # The constraints that would keep y from running off may be yet to join.
        self._max_step = np.inf if working_set.is_complete else _MAX_GROWTH * (shared.sizes + np.abs(y))
        self.conic = ConicKkt(layout, y, iterate.s, iterate.z)
        self.epigraph = EpigraphKkt(working_set.table(iterate.epigraph), iterate.epigraph, y)
        in_y = shared.cost_gradient(y) + iterate.nu @ shared.E + iterate.eta @ shared.c
        self._residual = np.concatenate([in_y, shared.c @ y, shared.E @ y - shared.e])
        """Without the parts that the inequalities add."""

    def rhs(self, mu: float = 0.0, affine: _Direction | None = None) -> _Rhs:
        return _Rhs(self.conic.rhs(mu, affine and affine.conic), self.epigraph.rhs(mu, affine and affine.epigraph))

    def direction(self, system: ReducedSystem, rhs: _Rhs, of_samples: Array) -> _Direction:
        """`of_samples` is the total of the samples' reduced right-hand sides."""
        size = self._shared.size
        residual = self._residual.copy()
        residual[:size] += self.conic.reduced_rhs(rhs.conic)
        residual[: len(of_samples)] += of_samples
        step = system.solve(residual)
        dy, d_eta = step[:size], step[size : len(of_samples)]
        return _Direction(step, self.conic.direction(rhs.conic, dy), self.epigraph.direction(rhs.epigraph, dy, d_eta))

    def step_lengths(self, direction: _Direction, fraction: float) -> QuantisedMax:
        """1 / alpha for the primal variables and for the dual ones, to go this fraction of the way to the boundary."""
        ds, dz = direction.conic
        cone, shared = self.conic.cone, self._shared
        primal, dual = self.epigraph.inverse_alphas(direction.epigraph)
        primal = np.max(np.abs(direction.shared[: shared.size]) / self._max_step, initial=primal)
        if shared.P is None and not shared.has_moves:
            inverse = np.maximum([primal, dual], [cone.inverse_alpha(ds, 0 * dz), cone.inverse_alpha(0 * ds, dz)])
        else:
            inverse = np.full(2, np.max([primal, dual, cone.inverse_alpha(ds, dz)]))
        return QuantisedMax(np.maximum(inverse / fraction, 1.0), INVERSE_ALPHA_GRID)


def _first_point(shared: SharedModel) -> Array:
    """Well inside the bounds, and then moved onto the equations."""
    margins = np.minimum(shared.sizes, (shared.upper - shared.lower) / 2)
    return onto_equations(shared, np.clip(0.0, shared.lower + margins, shared.upper - margins), margins)


class ModelSteps:
    def __init__(self, layout: ConeLayout, working_set: WorkingSet, agents: int, caution: Caution, memo: Memo) -> None:
        self._layout = layout
        self._caution = caution
        self._shared = layout.shared
        self._working_set = working_set
        self._agents = agents
        self._memo = memo

    def start(self) -> Reducing[ModelIterate]:
        """Near the equations, with slacks as wide as the terms' values vary, and on the central path in all else."""
        shared, layout, reach = self._shared, self._layout, self._caution.reach
        total = yield Reduction(maxima=(self._memo(_first_point, shared),), about="the first point")
        y = total.maxima[0].copy()
        values = shared.model.terms.at(shared.decision(y)).values(self._working_set.samples)
        total = yield Reduction((self._working_set.masses @ values**2,), about="the mean squares of the risk terms")
        widths = reach * np.maximum(shared.term_sizes, np.sqrt(total.sums[0]))
        y[shared.prices] *= widths / shared.term_sizes

        s = shared.h - shared.G @ y
        depths = layout.depths(s)
        s += layout.identity * (np.maximum(reach * layout.units, np.abs(depths)) - depths)
        mu = _FIRST_MU * shared.cost_size * reach**2
        z = mu * layout.weights * ConeProduct(layout, s, s).reciprocal()
        eta = mu * shared.statistics.pooled.count / widths
        epigraph = self._working_set.start(y, eta, mu)
        return ModelIterate(y, s, z, np.zeros(len(shared.e)), eta, epigraph, mu, np.inf)

    def step(self, iterate: ModelIterate, min_sigma: float) -> Reducing[ModelIterate | None]:
        """Three all-reduces: for the matrix, for the corrector and for the step length. None is a breakdown."""
        shared, share = self._shared, 1 / self._agents
        shortfall = 0.0
        if iterate.gap < np.inf:
            extended, shortfall = self._working_set.extend(iterate.epigraph, iterate.y, iterate.eta, iterate.mu)
            iterate = replace(iterate, epigraph=extended)
        kkt = _KktSystem(self._layout, self._working_set, iterate)

        # The matrix, with the predictor's right-hand side.
        base = kkt.rhs(mu=0.0)
        measures = np.array([kkt.epigraph.gap + share * (iterate.s @ iterate.z), kkt.epigraph.degree, shortfall])
        sums = *kkt.epigraph.sums(), kkt.epigraph.reduced_rhs(base.epigraph), measures
        total = yield Reduction(sums, about="the Hessian, the gradient and the gap")
        triangle, strips, border, corner, reduced_base, (gap, degree, shortfall) = total.sums
        mu = gap / (degree + self._layout.degree)
        proximal = _PROXIMAL * mu / shared.sizes**2
        system = self._memo(factorise, self._layout, iterate.s, iterate.z, proximal, triangle, strips, border, corner)

        # The predictor. Sigma is not known until its all-reduce is over, so that carries both ends of the corrector's.
        affine = kkt.direction(system, base, reduced_base)
        centring, second_order = kkt.rhs(mu=mu), kkt.rhs(affine=affine)
        products = kkt.epigraph.gap_products(affine.epigraph) + share * (affine.conic.ds @ affine.conic.dz)
        sums = kkt.epigraph.reduced_rhs(centring.epigraph), kkt.epigraph.reduced_rhs(second_order.epigraph), products
        total = yield Reduction(sums, (kkt.step_lengths(affine, 1.0),), "two corrections to the gradient")
        reduced_centring, reduced_second_order, products = total.sums
        alpha = 1 / total.maxima[0].max()
        gap_ratio = min(max(1 - alpha + alpha * alpha * products / gap, 0.0), 1.0)
        sigma = max(gap_ratio * gap_ratio * gap_ratio, min(_SHORTFALLS * shortfall / gap, 1.0), min_sigma)

        # The corrector. The second-order term is that of a full affine step, so it is damped after a short one.
        weight = min(2 * alpha, 1.0)
        rhs = corrector_rhs(sigma, weight, base, centring, second_order)
        reduced = corrector_rhs(sigma, weight, reduced_base, reduced_centring, reduced_second_order)
        direction = kkt.direction(system, rhs, reduced)
        fraction = min(self._caution.fraction, _LEAST_FRACTION + alpha / 4)  # Short steps must not lose the centre.
        costs = shared.cost_along(iterate.y, direction.shared[: shared.size])
        total = yield Reduction(
            maxima=(kkt.step_lengths(direction, fraction), direction.shared, costs), about="the step and its length"
        )
        inverse_alphas, step, (cost, slope, curvature) = total.maxima
        primal, dual = 1 / inverse_alphas
        if not (min(primal, dual) > 0 and np.isfinite(step).all() and np.isfinite(gap)):
            return None

        dy, d_eta, d_nu = np.split(step, [shared.size, shared.size + len(iterate.eta)])
        eta = iterate.eta + dual * d_eta
        shrink = 1 - min(primal, dual) * (1 - sigma)
        return ModelIterate(
            y=iterate.y + primal * dy,
            s=iterate.s + primal * direction.conic.ds,
            z=iterate.z + dual * direction.conic.dz,
            nu=iterate.nu + dual * d_nu,
            eta=eta,
            epigraph=kkt.epigraph.advance(direction.epigraph, primal, dual, eta),
            mu=float(mu * shrink),
            gap=float(gap * shrink),
            cost=float(cost + primal * (slope + primal * curvature / 2)),
            is_feasible=iterate.is_feasible or bool(primal == 1),
        )
