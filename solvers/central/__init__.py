"""The methods that hold all the data in one process.

cutting.py has the cutting-surface methods, which solve a linear master problem. reformulation.py and cutting_plane.py
are the direct methods, which hand a whole model to a conic solver. The other modules serve those two.
"""
