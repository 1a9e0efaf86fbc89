"""Graphs, messages, transports, schedulers and the all-reduce. Nothing here knows about optimisation."""
