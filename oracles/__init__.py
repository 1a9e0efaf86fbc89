"""Separation oracles, which find the worst case of a decision, and the semi-infinite programs built on them."""
