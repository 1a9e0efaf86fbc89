"""Worst-case searches, and the programs that put them behind the semi-infinite form."""
