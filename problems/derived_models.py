"""Models that no user wrote: for a problem with a loss, and those that prove another infeasible or unbounded."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Mask
from .ambiguity import DroProblem
from .model import Cones, ConicProgram, Model, RiskTerms, Sparse

_POLYTOPE_TOLERANCE = 4e-14
"""With it, `Polytope.contains` accepts the solution."""


def risk_constraint_model(problem: DroProblem, cost: Array) -> Model:
    """Minimise cost @ x over the problem's decisions, while its worst case is at most zero. Its pieces are affine."""
    return _with_pieces(_over_decision(problem, 0, cost), problem)


def loss_model(problem: DroProblem, columns: int, cost: Array | None) -> Model:
    """Its x is the decision, and then the worst case. With a `cost`, that must be at most zero; else it is the cost.

    Its one term has the loss's pieces where mass splits, or its second stage where that has the better search.
    Otherwise it is zero, and the loss stands in for it.
    """
    model, loss = _over_decision(problem, columns, cost), problem.loss
    if problem.ball.splits_mass:
        return _with_pieces(model, problem)
    if (stage := loss.second_stage) and (problem.ball.is_separable or not loss.piecewise):
        return replace(model, terms=replace(model.terms, stages={0: stage}))
    return model


def _with_pieces(model: Model, problem: DroProblem) -> Model:
    size, M = problem.decision.size, problem.loss.coefficients()
    assert M is not None
    coefficients = sparse.csr_array(np.insert(M, size, 0.0, axis=2).reshape(-1, size + 2))
    terms = replace(model.terms, coefficients=coefficients, term_of=np.zeros(len(M), dtype=int))
    return replace(model, terms=terms)


def _over_decision(problem: DroProblem, columns: int, cost: Array | None) -> Model:
    size = problem.decision.size
    matrix, lower, upper = problem.decision.as_rows()
    is_equation = lower == upper
    A = np.vstack([matrix[is_equation], matrix[~is_equation], -matrix[~is_equation]])
    b = np.concatenate([upper[is_equation], upper[~is_equation], -lower[~is_equation]])
    A, b = sparse.block_diag([sparse.csr_array(A[b < np.inf]), [[1.0]]], format="csr"), np.append(b[b < np.inf], 0.0)
    if cost is None:
        A, b = A[:-1], b[:-1]
    q = np.append(np.zeros(size), 1.0) if cost is None else np.append(cost, 0.0)
    cones = Cones(zero=int(is_equation.sum()), nonnegative=len(b) - int(is_equation.sum()))
    program = ConicProgram(sparse.csr_array((size + 1, size + 1)), q, 0.0, A, b, cones, problem.integer)
    piece = sparse.csr_array((columns + 1, size + 2))
    terms = RiskTerms(piece, np.zeros(1, dtype=int), np.array([problem.tail or 1.0]), np.array([size]))
    return Model(program, terms, np.arange(size), row_tolerance=_POLYTOPE_TOLERANCE)


def feasibility_model(model: Model, start: Array, relaxations: Array) -> Model:
    """Its x is the model's, and then sigma and tau. If the model is feasible, its optimum is zero.

    minimise    sigma + tau,  with both at least zero
    subject to  A x + sigma * (b - A start) = b          for the equations
                b - A x + tau * relaxations in the cones   for the other rows, and the risk terms as they are
    """
    program, terms, cones = model.program, model.terms, model.program.cones
    is_equation: Mask = np.arange(len(program.b)) < cones.zero
    columns = np.column_stack([(program.b - program.A @ start) * is_equation, -relaxations * ~is_equation])
    A: Sparse = sparse.hstack([program.A, sparse.csr_array(columns)], format="csr")
    signs = -sparse.eye_array(2, program.size + 2, k=program.size, format="csr")
    A = sparse.vstack([A[: cones.zero], signs, A[cones.zero :]], format="csr")
    b = np.insert(program.b, cones.zero, [0.0, 0.0])
    q = np.append(np.zeros(program.size), [1.0, 1.0])
    cones = replace(cones, nonnegative=cones.nonnegative + 2)
    relaxed = ConicProgram(sparse.csr_array((len(q), len(q))), q, 0.0, A, b, cones, program.integer)
    M = terms.coefficients
    coefficients = sparse.hstack([M[:, :-1], sparse.csr_array((M.shape[0], 2)), M[:, -1:]], format="csr")
    return replace(model, program=relaxed, terms=replace(terms, coefficients=coefficients))


def ray_model(model: Model, reach: Array) -> Model:
    """Its x is a direction d, in which a feasible point stays feasible. If it costs less than zero, the cost falls.

        minimise    q'd
        subject to  P d = 0,   -A d in the cones,   |d| <= reach,   and the risk terms without their constant columns

    A risk at x + s d is at most that at x, plus s times that of those terms at d.
    """
    program, terms, cones = model.program, model.terms, model.program.cones
    curved = program.P[np.flatnonzero(program.P.diagonal())]
    box = sparse.eye_array(program.size, format="csr")
    linear = cones.zero + cones.nonnegative
    A = sparse.vstack([curved, program.A[:linear], box, -box, program.A[linear:]], format="csr")
    b = np.zeros(curved.shape[0] + len(program.b) + 2 * program.size)
    b[curved.shape[0] + linear :][: 2 * program.size] = np.tile(reach, 2)
    cones = replace(cones, zero=cones.zero + curved.shape[0], nonnegative=cones.nonnegative + 2 * program.size)
    rays = ConicProgram(sparse.csr_array(program.P.shape), program.q, 0.0, A, b, cones, program.integer)

    def homogeneous(coefficients: Sparse) -> Sparse:
        return sparse.csr_array(coefficients @ sparse.diags_array(np.append(np.ones(program.size), 0.0)))

    stages = {
        term: replace(stage, program=stage.program.recession(), coefficients=homogeneous(stage.coefficients))
        for term, stage in terms.stages.items()
    }
    return replace(
        model, program=rays, terms=replace(terms, coefficients=homogeneous(terms.coefficients), stages=stages)
    )
