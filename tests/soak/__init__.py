"""Seeded awkward problems, and a judge of their results that shares no code with the package."""
