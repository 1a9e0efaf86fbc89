"""The separation oracles for functions that users write with CVXPY."""
