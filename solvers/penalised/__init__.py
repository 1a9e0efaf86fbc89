"""Newton's method for the problems in which robustness is a penalty. problems/penalised.py says which those are.

The root of the spanning tree takes the steps, and the agents answer its queries with sums over their rows.

solver         the root's steps, for one model and for several side by side
subproblem     one step: the minimum of the quadratic model plus the penalty
roots          the scalar equations that it needs solved
bounds         the best bounds so far
certificate    why the lower one holds
model          one model, and what the root knows at a point
standardised   the variables that the root works in
rows           an agent's sums
queries        what passes between the root and the agents
family         what all of them know of the models
"""
