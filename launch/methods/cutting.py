"""The central cutting-surface methods of Luo and Mehrotra."""

from typing import Any, ClassVar

from ...problems.ambiguity import RiskConstraint
from ...problems.sip import LocalProblem
from ...solvers.central import cutting
from ..config.algorithm import CuttingSection
from .crews import Solver
from .shares import CentralMethod


class _OverCuts(CentralMethod[CuttingSection]):
    section = CuttingSection
    algorithm: ClassVar[type[cutting.CuttingMethod]]

    def solver(self, share: LocalProblem[Any], aim: RiskConstraint | None) -> Solver:
        return self.algorithm(cutting.central_program(share, aim), self.settings.limits)


class Exchange(_OverCuts):
    name = "exchange"
    algorithm = cutting.Exchange


class CentralCuttingSurface(_OverCuts):
    name = "central_cutting_surface"
    algorithm = cutting.CentralCuttingSurface
