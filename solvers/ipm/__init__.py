"""A primal-dual interior-point method for the built-in losses, in which each sample's variables stay with its agent.

kkt                  the problem, its KKT system and the symbols of this package. Start here.
predictor_corrector  one step: residuals, factorisation, predictor, corrector
step_length          how far a step goes
solver               the run: when to step, when to certify bounds, and when to stop

epigraph, moves, linear_constraints   the parts of the KKT system, and how each is eliminated
shared                                what follows from the totals alone, and is worked out once in a process
pieces                                the data of the epigraph constraints
cones                                 the constraints on a move, and their cones
working_set                           which moves have a constraint
certificate                           upper and lower bounds at an iterate
move_space                            where the samples can move

models/  the same for a decision model, with any number of risk terms
"""
