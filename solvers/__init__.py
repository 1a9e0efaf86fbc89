"""Optimisation methods, the finite subproblems that they solve, and the bounds that certify their results."""
