"""Graphs, messages, transports and sums over a graph. Nothing here knows about optimisation."""
