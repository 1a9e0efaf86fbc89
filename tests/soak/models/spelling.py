"""A model in CVXPY with netdro's four names, each part in one of the ways in which a user might write it."""

from functools import reduce
from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

import netdro

from ..columns import pick


class Linear(NamedTuple):
    """A constraint, which says that  rows @ (x, 1) + weights @ risks  is zero, or at most zero."""

    constraint: cp.Constraint
    rows: np.ndarray
    weights: np.ndarray


class Written:
    """`problem` is the model. Once solved, `x` has the decision and `risks` the terms, which are both vectors."""

    def __init__(self, random, model):
        self._random = random
        self._constraints = []
        self.linear = []
        """The equations, inequalities and risk constraints that have a dual value for each row."""
        self.other_inequalities = np.empty((0, model.size + 1))
        self._sample = netdro.Uncertain(model.terms[0].pieces.shape[1] - 1)
        self.x = self._variables(model)
        self._risks = self._terms(model.terms)
        self.risks = cp.hstack(self._risks)
        self._add_equations(model.equations)
        self._add_inequalities(model.inequalities)
        self._add_cones(model)
        self._add_risk_constraints(model.risk_weights, model.risk_rows)
        self.maximises = random.random() < 0.25
        objective = cp.Maximize(-self._cost(model)) if self.maximises else cp.Minimize(self._cost(model))
        order = random.permutation(len(self._constraints))
        self.problem = netdro.Problem(objective, [self._constraints[index] for index in order])

    def _one_of(self, *spellings):
        return spellings[self._random.integers(len(spellings))]()

    def _add_linear(self, constraint, rows, weights=0.0):
        rows = np.atleast_2d(rows)
        self._constraints.append(constraint)
        self.linear.append(Linear(constraint, rows, np.broadcast_to(weights, (len(rows), self.risks.size))))

    def _variables(self, model):
        cuts = {len(model.integer), *self._random.integers(model.size, size=self._random.choice([0, 0, 1, 2]))}
        blocks = []
        for block in filter(len, np.split(np.arange(model.size), sorted(cuts))):
            lower, upper, integer = model.lower[block], model.upper[block], bool(block[0] in model.integer)
            shape = pick(self._random, {(len(block),): 2, (): 2 * (len(block) == 1), (2, -1): len(block) % 2 == 0})
            lower, upper = lower.reshape(shape), upper.reshape(shape)
            attributes = {"integer": True} if integer else {}
            if not integer and not lower.any():
                attributes, lower = {"nonneg": True}, lower - np.inf
            elif not integer and np.isfinite([lower, upper]).all() and self._random.random() < 0.5:
                attributes, lower, upper = {"bounds": [lower, upper]}, lower - np.inf, upper + np.inf
            variable = cp.Variable(lower.shape, **attributes)
            blocks.append(variable if variable.ndim == 1 else cp.vec(variable, order="C"))
            self._add_bounds(blocks[-1], np.ravel(lower), np.ravel(upper))
        return cp.hstack(blocks) if len(blocks) > 1 else blocks[0]

    def _add_bounds(self, x, lower, upper):
        fixed = (lower == upper) & (self._random.random() < 0.5)
        if fixed.any():
            self._constraints.append(x[fixed] == lower[fixed])
        if (kept := np.isfinite(lower) & ~fixed).any():
            self._constraints.append(x[kept] >= lower[kept])
        self._constraints += [x[j] <= upper[j] for j in np.flatnonzero(np.isfinite(upper) & ~fixed)]

    def _linear(self, rows):
        matrix = rows[..., :-1]
        return (sparse.csr_array(matrix) if matrix.ndim == 2 and self._random.random() < 0.3 else matrix) @ self.x

    def _constant(self, rows):
        values = rows[..., -1]
        return cp.Parameter(values.shape, value=values) if self._random.random() < 0.15 else values

    def _affine(self, rows):
        return self._linear(rows) + self._constant(rows)

    def _piece(self, piece):
        sample, x = self._sample, self.x
        if not piece[:-1].any():
            return self._affine(piece[-1])
        if not piece[:-1, :-1].any():
            return piece[:-1, -1] @ sample + self._affine(piece[-1])
        return self._one_of(
            lambda: sample @ self._affine(piece[:-1]) + self._affine(piece[-1]),
            lambda: cp.sum(cp.multiply(self._affine(piece[:-1]), sample)) + self._affine(piece[-1]),
            lambda: (piece[:-1, :-1].T @ sample + piece[-1, :-1]) @ x + sample @ piece[:-1, -1] + piece[-1, -1],
            lambda: cp.hstack([sample, 1]) @ piece @ cp.hstack([x, 1]),
        )

    def _piece_vector(self, pieces):
        def by_column():
            products = (self._sample[j] * self._affine(pieces[:, j]) for j in range(self._sample.size))
            return sum(products, self._affine(pieces[:, -1]))

        def by_matrix():
            slopes = self._affine(pieces[:, :-1].reshape(-1, pieces.shape[-1]))
            return cp.reshape(slopes, (len(pieces), -1), order="C") @ self._sample + self._affine(pieces[:, -1])

        return self._one_of(by_column, by_matrix, lambda: cp.hstack([self._piece(piece) for piece in pieces]))

    def _largest(self, pieces):
        """Of one term's pieces; or with one more axis, entry by entry of several terms'."""
        write = self._piece if pieces.ndim == 3 else self._piece_vector
        if len(pieces) == 1:
            return write(pieces[0])
        if not pieces[-1].any():
            return cp.pos(self._largest(pieces[:-1]))
        if (pieces[-1] == -pieces[0]).all():
            size = cp.abs(write(pieces[0]))
            return size if len(pieces) == 2 else cp.maximum(size, self._largest(pieces[1:-1]))
        spellings = [
            lambda: cp.maximum(*map(write, pieces)),
            lambda: reduce(cp.maximum, map(write, pieces)),
            lambda: 4 * self._largest(pieces / 4),
            lambda: -cp.minimum(*map(write, -pieces)),
            lambda: write(pieces[0]) + cp.pos(self._largest(pieces[1:] - pieces[0])),
            lambda: cp.max(cp.vstack([write(piece) for piece in pieces]), axis=0 if pieces.ndim == 4 else None),
        ]
        return self._one_of(*spellings, *[lambda: cp.max(self._piece_vector(pieces))] * 3 * (pieces.ndim == 3))

    def _terms(self, terms):
        """Terms of one tail and one shape may be written as one vector."""
        risks = []
        for (tail, _), run in groupby(terms, lambda term: (term.tail, len(term.pieces))):
            pieces = [term.pieces for term in run]
            as_vector = len(pieces) > 1 and self._random.random() < 0.8
            for inner in map(self._largest, [np.stack(pieces, axis=1)] if as_vector else pieces):
                risks.append(netdro.mean(inner) if tail == 1 else netdro.cvar(inner, tail))
        return risks

    def _weighted_risks(self, weights):
        entries = [entry for risk in self._risks for entry in (risk if risk.ndim else [risk])]
        parts = [entry if weight == 1 else weight * entry for weight, entry in zip(weights, entries, strict=True)]
        return sum(parts[index] for index in np.flatnonzero(weights))

    def _add_risk_constraints(self, weights, rows):
        last = self._risks[-1]
        if last.ndim and np.array_equal(weights[-last.size :], np.eye(self.risks.size)[-last.size :]):
            self._add_linear(last <= -self._affine(rows[-last.size :]), rows[-last.size :], weights[-last.size :])
            weights, rows = weights[: -last.size], rows[: -last.size]
        for own, row in zip(weights, rows, strict=True):
            risk, rest = self._weighted_risks(own), self._affine(row) if row[:-1].any() else float(row[-1])
            self._add_linear([risk <= -rest, risk + rest <= 0, -risk >= rest][self._random.integers(3)], row, own)

    def _add_equations(self, rows):
        """Perhaps with one that follows from the others, or the first as two inequalities."""
        if not len(rows):
            return
        kind = pick(self._random, {"plain": 3, "redundant": 1, "pair": 1})
        if kind == "redundant":
            rows = np.vstack([rows, 3 * rows[0] - rows[-1] * np.abs(rows[0]).max() / np.abs(rows[-1]).max()])
        if kind == "pair":
            self._add_inequalities(np.array([rows[0], -3 * rows[0]]))
            rows = rows[1:]
        if len(rows):
            self._add_linear(self._linear(rows) == -self._constant(rows), rows)

    def _add_inequalities(self, rows):
        if not len(rows):
            return
        kind = ("vector", "rows", "largest")[self._random.integers(3)]
        if kind == "vector":
            self._add_linear(self._linear(rows) <= -self._constant(rows), rows)
        elif kind == "rows":
            for row in rows:
                self._add_linear(self._affine(-row) >= 0, row)
        else:
            self._constraints.append(cp.max(self._affine(rows)) <= 0)
            self.other_inequalities = np.vstack([self.other_inequalities, rows])

    def _add_cones(self, model):
        for order, rows, bound in model.norm_limits:
            inner, height = self._affine(rows), self._affine(bound) if bound[:-1].any() else cp.Constant(bound[-1])
            spellings = [cp.norm(inner, order) <= height]
            spellings += [cp.SOC(height, inner)] if order == 2 else [cp.sum(cp.abs(inner)) <= height]
            spellings += [cp.sum_squares(inner) <= bound[-1] ** 2] * (order == 2 and not bound[:-1].any())
            self._constraints.append(spellings[self._random.integers(len(spellings))])
        if len(model.exponents):
            exponents = self._affine(model.exponents)
            self._constraints.append(
                self._one_of(lambda: cp.sum(cp.exp(exponents)) <= 1, lambda: cp.log_sum_exp(exponents) <= 0)
            )

    def _cost(self, model):
        cost, squares = self._weighted_risks(model.cost_weights), model.squares
        if model.cost.any():
            prices = model.cost[:-1]
            prices = cp.Parameter(model.size, value=prices) if self._random.random() < 0.15 else prices
            cost += prices @ self.x + model.cost[-1]
        if len(model.absolutes):
            cost += cp.norm1(self._affine(model.absolutes))
        if len(squares):
            gram = squares.T @ squares
            cost += self._one_of(
                lambda: cp.sum_squares(self._affine(squares)),
                lambda: cp.sum(cp.square(self._affine(squares))),
                lambda: cp.quad_form(self.x, gram[:-1, :-1], True) + 2 * gram[-1, :-1] @ self.x + gram[-1, -1],
            )
        return cost
