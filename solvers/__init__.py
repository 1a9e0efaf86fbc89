"""Finite subproblems and the central methods."""
