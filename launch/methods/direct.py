"""The central methods that go through CVXPY. It takes a second to load, so they are imported when needed."""

from typing import Any

from ...common.errors import InputError
from ...oracles.choice import why_no_oracle
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import RiskConstraint
from ...problems.sip import LocalProblem
from ..config.algorithm import CuttingSection
from ..config.problem import Feature
from .crews import Solver
from .shares import CentralMethod


class _Direct(CentralMethod[CuttingSection]):
    section = CuttingSection
    kinds = ("dro", "chance", "expectation")

    def refusal(self, share: LocalDro, aim: RiskConstraint | None) -> str | None:
        return why_no_oracle(share.problem, share.samples.shape[1], direct=True)


class Reformulation(_Direct):
    name = "reformulation"
    features = (Feature.INTEGERS, Feature.NON_CVAR_CHANCE, Feature.SPLIT_MASS)
    similar = ("cutting_plane", "exchange")

    def refusal(self, share: LocalDro, aim: RiskConstraint | None) -> str | None:
        from ...solvers.central import chance_forms, dual

        problem = share.problem
        if aim and aim.form != "cvar":
            return chance_forms.unsupported_reason(aim.form, problem, share.summary())
        if (reason := super().refusal(share, aim)) or not problem.ball.radius:
            return reason
        try:
            dual.require_dual(problem.loss, problem.decision, share.samples[:1])
        except InputError as error:
            return str(error)
        return None

    def solver(self, share: LocalProblem[Any], aim: RiskConstraint | None) -> Solver:
        from ...solvers.central import fallback, reformulation

        assert isinstance(share, LocalDro)
        limits = self.settings.limits
        return fallback.ExchangeFallback(reformulation.Reformulation(share, aim, limits), share, limits)


class CuttingPlane(_Direct):
    name = "cutting_plane"
    features = (Feature.INTEGERS,)

    def solver(self, share: LocalProblem[Any], aim: RiskConstraint | None) -> Solver:
        from ...solvers.central import cutting_plane, fallback

        assert isinstance(share, LocalDro)
        limits = self.settings.limits
        return fallback.ExchangeFallback(cutting_plane.CuttingPlane(share, aim, limits), share, limits)
