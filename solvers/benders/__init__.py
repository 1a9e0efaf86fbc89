"""Benders decomposition of a `Model` over the network. Its master problem may have integers.

The shared variables are u = (x, a threshold t_r for each CVaR, a transport price s_r for each term). With v_i the
level of sample i, as in oracles/terms.py, and masses m_i,

    risk_r <= t_r + budget * s_r / tail + sum_i m_i * max(v_i(x, s_r) - t_r, 0) / tail,

with equality at the best t_r and s_r. A mean has no threshold and no maximum. The sum is convex in u. It is split into
groups, and in each round every agent adds its samples' planes to those of each group.

cuts            one agent's planes at a point, and those of a loss
piece_cuts      those of terms with pieces
stage_cuts      those of a term with a second stage
layout          the variables and the groups, and the cost of a point
master          the linear program over all cuts, with its bounds
tree            branch and bound over its integers
conic           what a quadratic cost and second-order cones add to that
search          which point comes next: the trust region, the integers, and when to ask for a proof
solver          the rounds
attempts        what is tried if the ball has no exact search or the cost falls without end
"""
