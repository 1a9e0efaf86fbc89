"""The part of a model that lies outside its risk terms. CVXPY compiles it, and maps a solution back."""

import warnings
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.constraints.power import PowConeND
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ..model import Cones, ConicProgram, Sparse


class _Layout(CLARABEL):
    """Clarabel's layout of the data, with integers, and with power cones of three dimensions only."""

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = [cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone is not PowConeND]  # noqa: RUF012
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def name(self) -> Any:
        return "NETDRO"


_LAYOUT = _Layout()


class ProgramCompiler:
    """CVXPY keeps what it compiled, if the problem follows its rules for parameters (DPP), and else compiles again.

    It may replace a variable by another, or by part of one. So it is also given the equation `variables == 0`.
    Those rows of A say where each entry lies in x, and are then dropped.
    """

    def __init__(self, objective: Any, constraints: list[Any], variables: list[cp.Variable]) -> None:
        self._variables = variables
        self._locator: Any = cp.hstack([cp.vec(variable, order="C") for variable in variables]) == 0
        self._problem = cp.Problem(objective, [self._locator, *constraints])
        self._compiled: Any = None
        self._chain: Any = None
        self.columns: dict[int, Indices] = {}
        """By a variable's id, the place in x of each of its entries, row by row. It is -1 for a constant zero."""

    def parameters(self) -> list[cp.Parameter]:
        return self._problem.parameters()

    def program(self) -> ConicProgram:
        """At the parameters' present values."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Of how it compiles, which a user cannot choose here.
            data, self._chain, self._inverse = self._problem.get_problem_data(_LAYOUT, solver_opts={})  # pyright: ignore
        if data[settings.PARAM_PROB] is not self._compiled:
            self._read_layout(data)

        size = len(data["c"])
        A: Sparse = sparse.csr_array(data["A"])
        b = np.array(data["b"], dtype=float)
        if len(self._bound_rhs):
            A, b = sparse.csr_array(sparse.vstack([A, self._bound_rows])), np.append(b, self._bound_rhs)
        A, b = A[self._rows], b[self._rows]
        P: Sparse = sparse.csr_array(data["P"] + data["P"].T) / 2 if "P" in data else sparse.csr_array((size, size))
        offset = float(np.sum(self._inverse[-1][settings.OFFSET]))

        # A limit of infinity is no limit: the row becomes 0 <= 1.
        inequalities = np.arange(self._cones.zero, self._cones.zero + self._cones.nonnegative)
        for row in inequalities[b[inequalities] == np.inf]:
            A.data[A.indptr[row] : A.indptr[row + 1]] = 0.0
            b[row] = 1.0
        A.eliminate_zeros()
        if not all(np.isfinite(numbers).all() for numbers in (sparse.csr_array(P).data, data["c"], offset, A.data, b)):
            raise InputError("The objective or a constraint comes to NaN or an infinity. Look for a division by zero.")
        return ConicProgram(P, np.array(data["c"], dtype=float), offset, A, b, self._cones, self._integer)

    def _read_layout(self, data: dict[str, Any]) -> None:
        self._compiled = compiled = data[settings.PARAM_PROB]
        dims = data["dims"]
        self._row_count = len(data["b"])

        position = [constraint.id for constraint in compiled.constraints].index(self._locator.id)
        first = sum(constraint.size for constraint in compiled.constraints[:position])
        locator_rows = first + np.arange(self._locator.size)
        entries, places = sparse.csr_array(data["A"])[locator_rows].nonzero()
        columns = np.full(self._locator.size, -1)
        columns[entries] = places
        ends = np.cumsum([variable.size for variable in self._variables])
        self.columns = dict(zip([each.id for each in self._variables], np.split(columns, ends[:-1]), strict=True))

        # Booleans are integers with 0 <= x <= 1. Those rows follow CVXPY's own inequalities.
        boolean, integer = (
            np.array(each, dtype=int).ravel() for each in (compiled.x.boolean_idx, compiled.x.integer_idx)
        )
        selection = sparse.csr_array(sparse.eye_array(len(data["c"])))[boolean]
        self._bound_rows = sparse.vstack([-selection, selection], format="csr")
        self._bound_rhs = np.repeat([0.0, 1.0], len(boolean))
        self._integer = tuple(np.union1d(boolean, integer).tolist())
        added = self._row_count + np.arange(len(self._bound_rhs))
        self._rows = np.delete(np.insert(np.arange(self._row_count), dims.zero + dims.nonneg, added), locator_rows)
        self._cones = Cones(
            zero=int(dims.zero - len(locator_rows)),
            nonnegative=int(dims.nonneg + len(added)),
            second_order=tuple(map(int, dims.soc)),
            semidefinite=tuple(map(int, dims.psd)),
            exponential=int(dims.exp),
            power=tuple(map(float, dims.p3d)),
        )

    def value(self, variable: cp.Variable, x: Array) -> Any:
        columns = self.columns[variable.id]
        value = np.where(columns >= 0, x[columns], 0.0).reshape(variable.shape)
        return sparse.diags_array(value.diagonal()) if variable.attributes["diag"] else value

    def dual_values(self, duals: Array) -> dict[int, Any]:
        """From the duals of the rows of A to those of the constraints, by their ids."""
        z = np.zeros(self._row_count + len(self._bound_rhs))
        z[self._rows] = duals
        x = np.zeros(self._compiled.x.size)
        solved = SimpleNamespace(
            status="Solved", x=x, z=z[: self._row_count], obj_val=0.0, solve_time=0.0, iterations=0
        )
        return self._chain.invert(solved, self._inverse).dual_vars
