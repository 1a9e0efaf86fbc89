"""Newton's method for the problems in which robustness is a penalty. problems/penalised.py says which those are.

solver.py         the root's side: the steps of one model, and several models side by side
rows.py           an agent's side: the sums over its rows that the root asks for
family.py         what all agents know of the models
queries.py        what passes between the two
standardised.py   the variables that the root works in
subproblem.py     a step: the minimum of the quadratic model plus the penalty
certificate.py    the lower bound
"""
