"""From a model written in CVXPY to a `Model`. Importing this loads CVXPY.

atoms       what the user writes: Uncertain, mean and cvar
recourse    and the second stage that may stand inside those
compiled    the whole problem: its checks, its names, and its solution's way back
program     what lies outside the terms, which CVXPY compiles
parser      what lies inside them, as `forms`, by way of the atoms' `operators`
pieces      from those forms to each term's pieces
lifting     or to its second stage
features    the functions of the sample in which pieces are concave
"""

from .atoms import Uncertain, cvar, mean
from .compiled import CompiledProblem
from .recourse_atom import recourse

__all__ = ["CompiledProblem", "Uncertain", "cvar", "mean", "recourse"]
