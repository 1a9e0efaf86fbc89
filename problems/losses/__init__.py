"""The losses: the built-in ones, made of ridges, and those that users write with CVXPY."""
