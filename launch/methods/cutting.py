"""The central cutting-surface methods of Luo and Mehrotra."""

from typing import Any, ClassVar

from ...problems.ambiguity import Aim
from ...problems.budget import Budgeted
from ...problems.form import Share
from ...solvers.central import cutting
from ..config.algorithm import CuttingSection
from .crews import Solver
from .shares import CentralMethod

_MOST_ALLOWANCES = 40
"""Each term of a constraint adds a variable to the master problem."""


class _OverCuts(CentralMethod[CuttingSection]):
    section = CuttingSection
    algorithm: ClassVar[type[cutting.CuttingMethod]]

    def solver(self, share: Share[Any], aim: Aim | None) -> Solver:
        program = share.program(share.survey(), _MOST_ALLOWANCES if aim else cutting.MOST_TERMS)
        return self.algorithm(Budgeted(program, aim.cost) if aim else program, self.settings.limits)


class Exchange(_OverCuts):
    name = "exchange"
    algorithm = cutting.Exchange


class CentralCuttingSurface(_OverCuts):
    name = "central_cutting_surface"
    algorithm = cutting.CentralCuttingSurface
