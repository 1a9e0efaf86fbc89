"""The losses: the built-in ones, made of pieces, and those that users write with CVXPY. Start with loss.py."""
