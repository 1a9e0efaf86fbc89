"""The separation oracle for a second stage Q, which is convex in the sample. Importing its modules loads HiGHS.

oracle          a whole second stage, as its independent parts
parts           the search in one part, for   max over steps d of  Q(sample + d) - price * cost(d)
corners         the proof of that maximum, where it lies at a corner of a box
dual_bounds     the big constants of that proof, from the program alone
move_sets       the steps that a ball allows, and the best one for a given slope
programs        Q itself, for many right-hand sides
risks           the worst risk and distribution at a fixed decision, for the report
"""
