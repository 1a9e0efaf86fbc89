"""The central cutting-surface methods of Luo and Mehrotra."""

from typing import Any, ClassVar

from ...problems.ambiguity import Aim
from ...problems.form import Share
from ...solvers.central import cutting
from ..config.algorithm import CuttingSection
from .crews import Solver
from .shares import CentralMethod


class _OverCuts(CentralMethod[CuttingSection]):
    section = CuttingSection
    algorithm: ClassVar[type[cutting.CuttingMethod]]

    def solver(self, share: Share[Any], aim: Aim | None) -> Solver:
        return self.algorithm(cutting.program_for(share, aim), self.settings.limits)


class Exchange(_OverCuts):
    name = "exchange"
    algorithm = cutting.Exchange


class CentralCuttingSurface(_OverCuts):
    name = "central_cutting_surface"
    algorithm = cutting.CentralCuttingSurface
