"""The methods that hold all the data in one process.

Those that go through CVXPY are imported when they are needed, as it takes a second to load.
"""

from typing import Any, ClassVar

from ...common.errors import InputError
from ...oracles.wasserstein import LocalDro
from ...solvers.central import cutting
from ..config.algorithm import CuttingSection
from ..config.problem import Feature
from ..instance import Instance
from .method import Case, CentralSolver, Method, Unsupported


class _OverCuts(Method[CuttingSection]):
    section = CuttingSection
    algorithm: ClassVar[type[cutting.CuttingMethod]]

    def solver(self, instance: Instance[Any]) -> CentralSolver:
        program = cutting.central_program(instance.first, instance.risk_constraint)
        return self.algorithm(program, self.settings.limits)


class Exchange(_OverCuts):
    name = "exchange"
    algorithm = cutting.Exchange


class CentralCuttingSurface(_OverCuts):
    name = "central_cutting_surface"
    algorithm = cutting.CentralCuttingSurface


class Reformulation(Method[CuttingSection]):
    name = "reformulation"
    section = CuttingSection
    kinds = ("dro", "chance", "expectation", "model")
    features = (Feature.INTEGERS, Feature.NON_CVAR_CHANCE, Feature.SPLIT_MASS)
    similar = ("cutting_plane", "exchange")

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        if not case.built:
            return None
        if case.model:
            return case.missing_oracle(direct=not case.built.problem.ball.integer)  # Whole steps need no convex form.
        from ...solvers.central import chance_forms, dual

        problem, constraint = case.built.problem, case.risk_constraint
        if constraint and constraint.form != "cvar":
            reason = chance_forms.unsupported_reason(constraint.form, problem, case.built.summary())
            return Unsupported(reason) if reason else None
        if missing := case.missing_oracle(direct=True):
            return missing
        if problem.ball.radius:
            try:
                dual.require_dual(problem.loss, problem.decision, case.built.samples[:1])
            except InputError as error:
                return Unsupported(str(error))
        return None

    def solver(self, instance: Instance[LocalDro]) -> CentralSolver:
        from ...solvers.central import direct_methods, model_method

        limits = self.settings.limits
        if instance.model:
            local = instance.first
            return model_method.ModelMethod(instance.model, local.problem.ball, local.summary(), local.atoms, limits)
        direct = direct_methods.Reformulation(instance.first, instance.risk_constraint, limits)
        return direct_methods.ExchangeFallback(direct, instance.first, limits)


class CuttingPlane(Method[CuttingSection]):
    name = "cutting_plane"
    section = CuttingSection
    kinds = ("dro", "chance", "expectation")
    features = (Feature.INTEGERS,)

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        return case.missing_oracle(direct=True)

    def solver(self, instance: Instance[LocalDro]) -> CentralSolver:
        from ...solvers.central import direct_methods

        limits = self.settings.limits
        direct = direct_methods.CuttingPlane(instance.first, instance.risk_constraint, limits)
        return direct_methods.ExchangeFallback(direct, instance.first, limits)
