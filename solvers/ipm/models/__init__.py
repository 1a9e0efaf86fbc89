"""The interior-point method for a decision model: a conic program with any number of risk terms.

step          the problem, its KKT system, and one predictor-corrector step. Start here.
solver        the run: when to step, when to certify bounds, and what to try if that fails

shared        the variables and the constraints that all agents have, and their natural sizes
conic         those constraints' part of the KKT system
epigraph      the samples' part
reduced       the system that is left once both are eliminated
working_set   which samples and pieces have a constraint
certificate   upper and lower bounds at an iterate
auxiliary     the models whose bounds prove that another is infeasible or unbounded

The cones and the moves are those of the package above.
"""
