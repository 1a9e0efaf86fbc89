"""The separation oracle for the built-in losses. `piecewise` is the oracle, and the frontiers are its subproblems."""
