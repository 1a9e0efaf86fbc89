"""Losses, sets, ambiguity balls, and the semi-infinite form they all reduce to."""
