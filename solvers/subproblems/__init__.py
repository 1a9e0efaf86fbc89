"""The finite linear and conic programs that a method solves in each round. None goes through CVXPY."""
