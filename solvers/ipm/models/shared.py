"""The problem of step.py without its samples. It follows from the model and the pooled statistics alone.

The shared variables are y = (x, t, price), with a threshold and a transport price for each term. A mean has no use for
its t, nor a ball without a budget for its prices, and those stay zero.

At order 1 with no support, a move gains only if a piece's slope in the sample exceeds the price, and then without end.
So for norms 1 and 2 no sample moves, and  dual norm of the slope <= price  joins the shared constraints.
"""

from functools import cached_property

import numpy as np

from ....common.arrays import Array, Indices
from ....common.matrices import Entries, Matrix, WeightedGram
from ....oracles.terms import is_box_search
from ....problems.ambiguity import Ball
from ....problems.model import Model
from ....problems.model_sizes import implied_bounds, natural_sizes
from ....problems.statistics import SampleStatistics
from ..move_space import MoveSpace


class SharedModel:
    def __init__(self, model: Model, ball: Ball, statistics: SampleStatistics, x_sizes: Array | None = None) -> None:
        """A model that is derived from another takes its sizes from that."""
        self.model = model
        self.ball = ball
        self.statistics = statistics
        self.space = MoveSpace(ball, statistics)
        program, terms = model.program, model.terms
        self.size = program.size + 2 * len(terms)
        self.thresholds = program.size + np.arange(len(terms))
        self.prices = self.thresholds + len(terms)
        """The positions of each term's own variables in y."""
        self.has_tail = terms.tails < 1

        support = ball.supports(statistics)[0]
        self.has_atoms = not is_box_search(terms, ball, support)
        """Whether the samples reach other points only as the separation oracle finds them."""
        is_free = np.isinf([support.lower, support.upper])[:, self.space.columns].all()
        limits_slopes = bool(ball.order == 1 and ball.norm <= 2 and is_free and ball.radius and not self.has_atoms)
        self.has_moves = bool(len(self.space.columns)) and not (self.has_atoms or limits_slopes)

        self._lay_out_pieces(Entries.of(terms.coefficients))
        self._find_bounds()
        self._find_sizes(x_sizes)
        self._lay_out_constraints(Entries.of(program.A), limits_slopes)

        self.P = Entries.of(program.P).matrix(self.size, self.size) if program.P.nnz else None
        self.is_curved = np.append(program.curvatures, np.zeros(2 * len(terms))) != 0
        self.q = np.concatenate([program.q, np.zeros(2 * len(terms))])
        each = np.arange(len(terms))
        self.c_of_thresholds = terms.tails * self.has_tail
        c = Entries(
            np.tile(each, 3),
            np.concatenate([self.thresholds, self.prices, terms.epigraphs]),
            np.concatenate([self.c_of_thresholds, np.full(len(terms), ball.budget), -terms.tails]),
        )
        self.c = c.matrix(len(terms), self.size)
        """For each term a row."""

    def _lay_out_pieces(self, coefficients: Entries) -> None:
        terms, size = self.model.terms, self.model.program.size
        self.used: Indices = np.flatnonzero(np.bincount(coefficients.columns, minlength=size + 1)[:size])
        """The entries of x that the pieces have. A sample's gradients are in these, and then its term's t and price."""
        self.short_columns = np.append(self.used, [self.thresholds[0], self.prices[0]])
        compact = coefficients._replace(columns=np.searchsorted(self.used, coefficients.columns))
        self.coefficients = compact.matrix(terms.coefficients.shape[0], len(self.used) + 1)
        """The M_k for (x[used], 1)."""

        # Of each piece's slope in the movable columns, in units of distance.
        pieces, features = np.divmod(coefficients.rows, terms.width)
        position = np.full(terms.width, -1)
        position[self.space.columns] = np.arange(len(self.space.columns))
        moves = position[features] >= 0
        rows = (pieces * len(self.space.columns) + position[features])[moves]
        self._slopes = Entries(rows, coefficients.columns[moves], coefficients.values[moves])
        self._slopes.values[:] *= self.space.units[position[features[moves]]]
        self.movable = np.bincount(pieces[moves], minlength=len(terms.term_of)) > 0
        """For each piece, whether a move can change it."""

    @cached_property
    def slopes(self) -> Matrix:
        """For each piece and movable column a row, whose product with (x[used], 1) is that slope."""
        compact = self._slopes._replace(columns=np.searchsorted(self.used, self._slopes.columns))
        return compact.matrix(len(self.movable) * len(self.space.columns), len(self.used) + 1)

    @cached_property
    def slope_rows(self) -> Indices:
        """Those of the slopes that depend on x."""
        return np.unique(self._slopes.rows[self._slopes.columns < self.model.program.size])

    @cached_property
    def short_slopes(self) -> Matrix:
        """Their gradients, as short rows."""
        rows, columns, values = self._slopes.where(self._slopes.columns < self.model.program.size)
        entries = Entries(np.searchsorted(self.slope_rows, rows), np.searchsorted(self.used, columns), values)
        return entries.matrix(len(self.slope_rows), len(self.used) + 2)

    def _find_sizes(self, x_sizes: Array | None) -> None:
        program, terms, size = self.model.program, self.model.terms, self.model.program.size
        if x_sizes is None:
            box = self.implied_lower[:size], self.implied_upper[:size]
            x_sizes = natural_sizes(self.model, self.ball, self.statistics, box)
        self.term_sizes = x_sizes[terms.epigraphs]

        # A price is about as large as its term's steepest slope, at order 2 over the radius.
        slopes = np.abs(self._slopes.values) * np.append(x_sizes, 1.0)[self._slopes.columns]
        slopes = np.bincount(self._slopes.rows, slopes, len(self.movable) * len(self.space.columns))
        by_piece = np.column_stack([slopes.reshape(len(self.movable), -1), np.zeros(len(self.movable))])
        steepest = np.maximum.reduceat(np.linalg.norm(by_piece, self.ball.dual_norm, axis=1), terms.starts)
        steepest = np.where(steepest > 0, steepest, self.term_sizes / (self.ball.radius or 1.0))
        self.lengths = self.term_sizes / steepest
        """For each term, a natural distance for a move."""
        price_sizes = steepest / self.ball.radius if self.ball.has_budget and self.ball.order == 2 else steepest
        self.sizes = np.concatenate([x_sizes, self.term_sizes, price_sizes])
        self.cost_size = float(np.abs(program.q) @ x_sizes + program.curvatures @ x_sizes**2) or 1.0

    def _lay_out_constraints(self, constraints: Entries, limits_slopes: bool) -> None:
        """E y = e, and  G y + s = h.  The rows of G are the orthant's, and then the cones' by size and by entry."""
        program, cones = self.model.program, self.model.program.cones
        height, width = len(program.b), self.size
        parts = [constraints, Entries(np.arange(height), np.full(height, width), -program.b)]  # Of (A, -b).
        orthant = [np.arange(cones.zero, cones.zero + cones.nonnegative)]
        first = cones.zero + cones.nonnegative
        heads: dict[int, list[Indices]] = {}
        for size in cones.second_order:
            heads.setdefault(size, []).append(np.array([first]))
            first += size

        if self.ball.has_budget:
            rows = height + np.arange(len(self.prices))
            parts.append(Entries(rows, self.prices, -np.ones(len(rows))))
            orthant.append(rows)
            height += len(rows)
        if limits_slopes and self.movable.any():
            entries, count, size = self._slope_limits()
            parts.append(entries._replace(rows=height + entries.rows))
            starts = height + np.arange(count) * size
            (orthant if size == 1 else heads.setdefault(size, [])).append(starts)
            height += count * size

        blocks = [np.concatenate(starts) + np.arange(size)[:, None] for size, starts in heads.items()]
        order = np.concatenate([np.arange(cones.zero), *orthant, *(block.ravel() for block in blocks)])
        position = np.argsort(order)
        self.model_rows = position[: len(program.b)]
        """The place of each of the program's rows, among those of E and then of G."""
        self.orthant_size = sum(map(len, orthant))
        self.cone_shapes = [block.shape for block in blocks]
        """For each size of cone, that size and their number."""

        rows, columns, values = Entries.joined(*parts)
        rows = position[rows]
        is_constant = columns == width
        sides = -np.bincount(rows[is_constant], values[is_constant], height).astype(float)
        in_E = rows < cones.zero
        self.E = Entries(rows, columns, values).where(in_E & ~is_constant).matrix(cones.zero, width)
        self.G = (
            Entries(rows - cones.zero, columns, values).where(~(in_E | is_constant)).matrix(height - cones.zero, width)
        )
        self.e, self.h = sides[: cones.zero], sides[cones.zero :]
        self.gram = WeightedGram(self.G)

    def _slope_limits(self) -> tuple[Entries, int, int]:
        """Their entries of (A, -b), their number, and the rows of each.

        Under norm 2 each piece's (price, slopes) lies in a cone. Under norm 1 each slope and its negative have a row.
        """
        terms, columns = self.model.terms, len(self.space.columns)
        rows, variables, values = self._slopes
        slopes = Entries(rows, np.where(variables < self.model.program.size, variables, self.size), values)
        if self.ball.norm == 2 and columns > 1:
            size, term_of = columns + 1, terms.term_of
            limit_of, place = np.divmod(rows, columns)
            slopes = slopes._replace(rows=limit_of * size + 1 + place)
        else:
            size, term_of = 1, np.tile(np.repeat(terms.term_of, columns), 2)
            slopes = Entries.joined(slopes, Entries(rows + len(term_of) // 2, slopes.columns, -values))

        kept = self._needed_limits(slopes, term_of, size)
        number = np.full(len(term_of), -1)
        number[kept] = np.arange(len(kept))
        limit_of, place = np.divmod(slopes.rows, size)
        slopes = slopes._replace(rows=number[limit_of] * size + place).where(number[limit_of] >= 0)
        prices = Entries(np.arange(len(kept)) * size, self.prices[term_of[kept]], -np.ones(len(kept)))
        return Entries.joined(prices, slopes), len(kept), size

    def _needed_limits(self, slopes: Entries, term_of: Indices, size: int) -> Indices:
        """Of cones that differ only in sign, one. Of rows that differ only in their constant, the tightest.

        A generic linear function of their entries tells them apart. To lose one by chance would only be a relaxation.
        """
        limit_of, place = np.divmod(slopes.rows, size)
        probes = slopes.values * np.append(self.sizes, 1.0)[slopes.columns]
        probes *= 2 + np.sin(1.0 + slopes.columns + np.pi * np.sqrt(place))
        is_constant = (slopes.columns == self.size) & (size == 1)
        keys = np.bincount(limit_of, probes * ~is_constant, len(term_of))
        constants = np.bincount(limit_of, probes * is_constant, len(term_of))
        order = np.flatnonzero((keys != 0) | (constants > 0))
        order = order[np.argsort(-constants[order], kind="stable")]
        _, firsts = np.unique((term_of + 1j * (keys if size == 1 else np.abs(keys)))[order], return_index=True)
        return np.sort(order[firsts])

    def _find_bounds(self) -> None:
        program = self.model.program
        lower, upper = program.bounds
        implied_lower, implied_upper = implied_bounds(program)
        self.has_empty_box = bool((implied_lower - implied_upper > 1e-9 * np.abs(implied_lower)).any())

        t_reach = np.where(self.has_tail, np.inf, 0.0)
        own_lower = np.append(-t_reach, np.zeros(len(t_reach)))
        own_upper = np.append(t_reach, np.full(len(t_reach), np.inf if self.ball.has_budget else 0.0))
        self.lower, self.upper = np.append(lower, own_lower), np.append(upper, own_upper)
        """Those that rows with a single entry set."""
        self.implied_lower, self.implied_upper = (
            np.append(implied_lower, own_lower),
            np.append(implied_upper, own_upper),
        )

    def cost(self, y: Array) -> float:
        curved = 0.0 if self.P is None else y @ (self.P @ y) / 2
        return float(self.q @ y + curved + self.model.program.offset)

    def cost_along(self, y: Array, dy: Array) -> Array:
        """Its value at y, and its first and second derivatives along dy."""
        return np.array([self.cost(y), self.cost_gradient(y) @ dy, 0.0 if self.P is None else dy @ (self.P @ dy)])

    def cost_magnitude(self, y: Array) -> float:
        """The sum of the sizes of the cost's terms."""
        sizes = np.abs(y)
        curved = 0.0 if self.P is None else sizes @ (abs(self.P) @ sizes) / 2
        return float(np.abs(self.q) @ sizes + curved + abs(self.model.program.offset))

    def cost_gradient(self, y: Array) -> Array:
        return self.q if self.P is None else self.q + self.P @ y

    def decision(self, y: Array) -> Array:
        return y[: self.model.program.size]
