"""Buy capacity x of three resources, at a rising price, before knowing how useful each will be."""

import cvxpy as cp


def loss(x: cp.Expression, samples: cp.Expression) -> cp.Expression:
    """One value for each row of samples: convex in x, and concave in the samples."""
    return cp.sum_squares(x) / 2 + cp.sum(x) / 4 - cp.square(samples) @ x
