"""However the inside of a risk term is spelt, its pieces must have the values that CVXPY gives the expression."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from netdro.problems.modelling import CompiledProblem, Uncertain, cvar, mean


def compiled_alone(expression, constraints=()):
    return CompiledProblem(cp.Minimize(cp.sum(mean(expression))), constraints)


def assert_same_values(compiled, expression, sample, random):
    """At random variables and samples, all of which are positive where they are declared so."""
    model = compiled.model()
    for _ in range(3):
        x = np.zeros(model.program.size)
        x[model.decision] = random.normal(size=len(model.decision))
        x = np.where(np.isin(np.arange(len(x)), nonnegative_entries(compiled)), np.abs(x), x)
        points = random.uniform(-2, 2, (4, sample.size))
        found = model.terms.at(compiled.with_tight_auxiliaries(x)).values(points)
        compiled.assign(x, None)
        for point, values in zip(points, found, strict=True):
            sample.value = point
            np.testing.assert_allclose(values, np.ravel(dense(expression.value)), rtol=1e-11, atol=1e-11)


def dense(value):
    return value.toarray() if sparse.issparse(value) else value


def nonnegative_entries(compiled):
    signs = [variable.is_nonneg() for variable in compiled.variables for _ in range(variable.size)]
    return compiled.model().decision[np.array(signs, dtype=bool)]


class Leaves:
    def __init__(self):
        self.u = Uncertain(4)
        self.x, self.t, self.X = cp.Variable(4), cp.Variable(), cp.Variable((2, 4))
        self.w = cp.Variable(4, nonneg=True)
        self.g = cp.multiply(self.u, self.x) - self.w + 0.5
        self.G = self.X @ cp.diag(self.u)[:, :3] - self.t


A = np.arange(12.0).reshape(3, 4) % 5 - 2
SPELLINGS = {
    # Name: the expression, and the number of pieces of all its entries
    "inner product": (lambda v: v.u @ v.x, 1),
    "transposed": (lambda v: v.x.T @ v.u + v.t, 1),
    "scalar_product": (lambda v: cp.scalar_product(v.u, v.x), 1),
    "bilinear form": (lambda v: (A @ v.u + 1) @ (A @ v.x - 2), 1),
    "sparse matrix": (lambda v: sparse.csr_matrix(A) @ v.g, 3),
    "sparse factor": (lambda v: cp.multiply(sparse.csc_array(A[:2, :3]), v.G), 6),
    "decision rule": (lambda v: v.X @ v.u + v.x[:2], 2),
    "sample as matrix": (lambda v: cp.reshape(v.u, (2, 2), order="F") @ v.X, 8),
    "outer": (lambda v: cp.outer(v.u, v.x), 16),
    "kron": (lambda v: cp.kron(cp.reshape(v.u, (2, 2), order="C"), v.X), 32),
    "convolve": (lambda v: cp.convolve(v.u, v.x), 7),
    "trace": (lambda v: cp.trace(v.G[:, :2]), 1),
    "trace of product": (lambda v: cp.trace(v.X @ cp.vstack([v.u, 2 * v.u]).T), 1),
    "cumsum": (lambda v: cp.cumsum(v.g), 4),
    "cumsum by rows": (lambda v: cp.cumsum(v.G, axis=1), 6),
    "diff": (lambda v: cp.diff(v.g), 3),
    "average": (lambda v: cp.mean(v.g), 1),
    "quotient": (lambda v: v.g / np.arange(1, 5), 4),
    "bmat": (lambda v: cp.bmat([[v.G, v.X], [v.X, np.ones((2, 3))]]), 28),
    "upper_tri": (lambda v: cp.upper_tri(cp.outer(v.u, v.x)), 6),
    "mask": (lambda v: v.g[np.array([True, False, True, True])], 3),
    "list of indices": (lambda v: v.G[[0, 1, 1], [2, 0, 2]], 3),
    "reversed": (lambda v: v.g[::-1], 4),
    "new axis": (lambda v: v.u[:, None] @ v.x[None, :] + v.u, 16),
    "Python's sum": (lambda v: sum(v.u[k] * v.x[k] for k in range(4)), 1),
    "no variable": (lambda v: cp.abs(v.u[0] - 1), 2),
    "no sample in an entry": (lambda v: cp.hstack([v.u[0], v.t, 3.0]), 3),
    "maximum": (lambda v: cp.maximum(v.u @ v.x, v.t, 1), 3),
    "broadcast maximum": (lambda v: cp.maximum(v.g, v.t, np.arange(4)), 12),
    "max": (lambda v: cp.max(v.G), 6),
    "max by rows": (lambda v: cp.max(v.G, axis=1), 6),
    "max by columns": (lambda v: cp.max(v.G, axis=0, keepdims=True), 6),
    "max of hstack": (lambda v: cp.max(cp.hstack([v.g, v.t, cp.abs(v.u @ v.w)])), 7),
    "abs": (lambda v: cp.abs(v.G), 12),
    "pos": (lambda v: 3 * cp.pos(v.g)[1] / 2, 2),
    "neg": (lambda v: cp.neg(v.g), 8),
    "scalene": (lambda v: cp.scalene(v.u @ v.x, 2, 3), 2),
    "minimum": (lambda v: -cp.minimum(v.x, v.u), 8),
    "min": (lambda v: v.t - 2 * cp.min(v.G, axis=0), 6),
    "two negations": (lambda v: -(v.t - cp.pos(v.g[0])), 2),
    "norm 1": (lambda v: cp.norm(v.g, 1), 16),
    "norm 1 by columns": (lambda v: cp.norm(v.G, 1, axis=0), 12),
    "norm inf": (lambda v: cp.norm(v.g, "inf"), 8),
    "norm inf by rows": (lambda v: cp.norm(v.G, np.inf, axis=1), 12),
    "matrix norm 1": (lambda v: cp.norm(v.G, 1), 12),
    "norm 2 of a number": (lambda v: cp.norm(v.u @ v.x), 2),
    "total variation": (lambda v: cp.tv(v.g), 8),
    "range": (lambda v: cp.ptp(v.g), 13),
    "sum_largest": (lambda v: cp.sum_largest(v.g, 2), 6),
    "sum_smallest": (lambda v: -cp.sum_smallest(v.g, 3), 4),
    "cummax": (lambda v: cp.cummax(v.g), 10),
    "pos and neg": (lambda v: cp.pos(v.u - v.x) + 3 * cp.pos(v.x - v.u) + cp.maximum(v.x, v.u), 8),
    "equal options": (lambda v: cp.maximum(v.g, v.g) + cp.abs(v.g - v.g), 4),
    "nested": (lambda v: cp.pos(cp.abs(v.u @ v.x) - 0.1), 3),
    "weighted sum": (lambda v: np.array([1, 0, 2, 3]) @ cp.pos(v.g), 8),
    "shared maximum": (lambda v: (lambda m: 3 * m - m)(cp.max(v.g)), 4),
    "nonnegative variables times maxima": (lambda v: v.w @ cp.pos(v.u), 16),
    "convex in the variables": (lambda v: cp.pos(v.u @ v.x + cp.norm1(v.x) + cp.sum_squares(v.X)), 2),
    "concave in the variables": (lambda v: v.u - cp.sqrt(v.w), 4),
    "quadratic in the variables": (lambda v: v.u @ v.x + cp.quad_form(v.x, A.T @ A), 1),
    "square of the sample": (lambda v: -cp.square(v.u) @ v.w, 1),
    "sum_squares of the sample": (lambda v: cp.maximum(v.g, v.t - cp.sum_squares(A @ v.u - 1)), 8),
    "quad_form of the sample": (lambda v: v.u @ v.x - cp.quad_form(v.u, A.T @ A), 1),
    "norm of the sample": (lambda v: -v.w[0] * cp.norm(v.u), 1),
    "norm 3 of the sample": (lambda v: v.t - cp.norm(v.u, 3), 1),
    "logarithm of the sample": (lambda v: cp.multiply(cp.log(v.u + 3), v.w + 1), 4),
    "exponential of the sample": (lambda v: v.t - cp.log_sum_exp(v.u) - cp.exp(v.u[0]), 1),
    "geo_mean of the sample": (lambda v: v.w[1] * cp.geo_mean(v.u + 3), 1),
    "huber of the sample": (lambda v: v.g - cp.huber(v.u, 0.5), 4),
    "capped sample": (lambda v: cp.minimum(v.u, 0.5) @ v.w, 1),
    "concave of concave": (lambda v: v.t + cp.sqrt(9 - cp.norm1(v.u)), 1),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling(name):
    leaves, (spell, pieces) = Leaves(), SPELLINGS[name]
    expression = spell(leaves)
    compiled = compiled_alone(expression)
    assert_same_values(compiled, expression, leaves.u, np.random.default_rng(0))
    assert len(compiled.model().terms.term_of) == pieces


class RandomTree:
    """Expressions of a given shape, by a grammar whose every sentence is a largest of pieces."""

    def __init__(self, random):
        self.random = random
        self.sample = Uncertain(3)
        self.x, self.w = cp.Variable(3), cp.Variable(2, nonneg=True)
        self.parameters = []

    def choose(self, *options):
        return options[self.random.integers(len(options))]()

    def numbers(self, shape, nonneg=False):
        values = self.random.integers(0 if nonneg else -2, 3, shape) * self.random.uniform(0.5, 1)
        if self.random.random() < 0.75:
            return values
        self.parameters.append(cp.Parameter(shape, nonneg=nonneg, value=values))
        return self.parameters[-1]

    def affine_in(self, leaf, shape):
        entries = self.numbers((int(np.prod(shape)), leaf.size)) @ leaf
        return cp.reshape(entries, shape, order="CF"[self.random.integers(2)]) + self.numbers(shape)

    def biaffine(self, shape):
        def matrix_product():
            left, right = self.random.permutation(2)
            leaves = self.sample, self.x
            return self.affine_in(leaves[left], (*shape[:1], 2)) @ self.affine_in(leaves[right], (2, *shape[1:]))

        return self.choose(
            matrix_product,
            lambda: cp.multiply(self.affine_in(self.sample, shape), self.affine_in(self.x, shape)),
            lambda: self.affine_in(self.sample, ()) * self.affine_in(self.w, shape),
            lambda: self.affine_in(self.sample, shape) - self.affine_in(self.x, shape),
        )

    def convex(self, shape, depth):
        if not depth:
            return self.choose(
                lambda: self.biaffine(shape),
                lambda: cp.abs(self.biaffine(shape)),
                lambda: cp.neg(self.biaffine(shape)),
                lambda: self.biaffine(shape) + cp.square(self.affine_in(self.x, shape)),
                lambda: self.biaffine(shape) - self.w[0] * cp.abs(self.affine_in(self.sample, shape)),
            )

        def part(of_shape=shape):
            return self.convex(of_shape, depth - 1)

        options = [
            lambda: cp.maximum(part(), part(()), self.numbers(shape)),
            lambda: -cp.minimum(-part(), self.biaffine(shape)),
            lambda: cp.pos(part()),
            lambda: (lambda g: cp.pos(g) + 2 * cp.neg(g) + cp.maximum(cp.abs(g), part()))(self.biaffine(shape)),
            lambda: cp.multiply(self.numbers(shape, nonneg=True), part()) / 3,
            lambda: part() + self.convex((), 0),
            lambda: self.biaffine(shape) - (1 - part()),
        ]
        if len(shape) < 2:
            options += [
                lambda: cp.max(part((*shape, 2)), axis=len(shape)),
                lambda: -cp.min(-part((2, *shape)), axis=0),
                lambda: cp.norm(self.biaffine((2, *shape)), np.inf, axis=0),
                lambda: self.numbers((2,), nonneg=True) @ self.convex((2, *shape), 0),
                lambda: part((3, *shape))[1],
            ]
        if len(shape) == 1:
            options.append(lambda: cp.hstack([part((2,)), part(())])[self.random.integers(3, size=shape)])
        if len(shape) == 2:
            options.append(lambda: part(shape[::-1]).T)
            options.append(lambda: cp.vstack([part(shape[1:]) for _ in range(shape[0])]))
        return self.choose(*options)


@pytest.mark.repeats(quick=40)
@pytest.mark.parametrize("seed", range(300))
def test_random_expression_before_and_after_its_parameters_change(seed):
    random = np.random.default_rng(seed)
    tree = RandomTree(random)
    expression = tree.convex([(), (1,), (3,), (2, 3)][seed % 4], depth=seed % 3 + 1)
    compiled = compiled_alone(expression)
    assert_same_values(compiled, expression, tree.sample, random)
    for parameter in tree.parameters:
        parameter.value = random.uniform(0 if parameter.is_nonneg() else -2, 2, parameter.shape)
    assert_same_values(compiled, expression, tree.sample, random)


def test_a_sum_of_ten_maxima_is_written_out():
    demand, made = Uncertain(10), cp.Variable(10)
    stock = cp.cumsum(made - demand)
    cost = cp.sum(cp.maximum(stock, -4 * stock))
    compiled = compiled_alone(cost)
    assert len(compiled.model().terms.term_of) == 1024
    assert_same_values(compiled, cost, demand, np.random.default_rng(0))


def test_holding_and_shortage_costs_of_one_stock_count_as_one_maximum():
    demand, made = Uncertain(10), cp.Variable(10)
    stock = cp.cumsum(made - demand)
    cost = cp.sum(cp.pos(stock)) + 4 * cp.sum(cp.neg(stock))
    compiled = compiled_alone(cost)
    assert len(compiled.model().terms.term_of) == 1024
    assert_same_values(compiled, cost, demand, np.random.default_rng(0))


def test_one_maximum_may_have_any_number_of_pieces():
    random = np.random.default_rng(0)
    sample, x = Uncertain(2), cp.Variable(1500)
    excess = cp.norm_inf(random.normal(size=(1500, 2)) @ sample + x)
    compiled = compiled_alone(excess)
    assert len(compiled.model().terms.term_of) == 3000
    assert_same_values(compiled, excess, sample, random)


def test_a_recursion_over_a_week_of_hours():
    inflow, release = Uncertain(168), cp.Variable(168)
    level, levels = 5.0, []
    for hour in range(168):
        level = 0.99 * level + inflow[hour] - release[hour]
        levels.append(level)
    highest = cp.max(cp.hstack(levels))
    assert_same_values(compiled_alone(highest), highest, inflow, np.random.default_rng(0))


def test_a_sign_may_come_from_a_constraint():
    sample, x = Uncertain(2), cp.Variable(2)
    compiled = compiled_alone((1 - x) @ cp.pos(sample), [x <= 1])
    model = compiled.model()
    point = np.zeros(model.program.size)
    point[model.decision] = 0.5, -1.0
    assert model.terms.at(point).values(np.array([[2.0, 3.0], [2.0, -3.0]])).ravel().tolist() == [7.0, 1.0]


def test_each_entry_has_its_own_level_and_name():
    sample, x = Uncertain(2), cp.Variable((2, 2), name="x")
    compiled = CompiledProblem(cp.Minimize(mean(sample[0])), [x >= 0, cvar(x + sample[1], [0.1, 0.2]) <= 1])
    model = compiled.model()
    assert model.terms.tails.tolist() == [1.0, 0.1, 0.2, 0.1, 0.2]
    assert model.term_names[:3] == ["objective: mean", "constraint 1: cvar(0.1)[0,0]", "constraint 1: cvar(0.2)[0,1]"]
    assert model.names == ["x[0,0]", "x[0,1]", "x[1,0]", "x[1,1]"]
