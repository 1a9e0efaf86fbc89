"""The methods that hold all the data in one process.

cutting.py has the cutting-surface methods, which solve a linear master problem. direct_methods.py has those that hand
a whole model to a conic solver, and model_method.py does that for a decision model. The other modules serve them.
"""
