"""The searches for functions that users write with CVXPY."""
