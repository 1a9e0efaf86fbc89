"""The interior-point method for a decision model: a conic program with any number of risk terms.

step          the problem, its KKT system, and one predictor-corrector step. Start here.
solver        the run, and the verdicts on its bounds
progress      when to check those, and when to stop
attempts      what is tried if the steps fail, and how a model is proven infeasible or unbounded

shared        the variables and the constraints that all agents have
conic         those constraints' part of the KKT system
epigraph      the samples' part
reduced       the system that is left once both are eliminated
working_set   which samples and pieces have a constraint
upper_bound   the cost of a point that is shown to be feasible
lower_bound   weak duality, at the duals of an iterate

The cones and the moves are those of the package above.
"""
