"""`netdro.Problem`: a decision model in CVXPY, which goes through the same pipeline as a config."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.text import counted
from ..problems.modelling import CompiledProblem
from ..solvers.outcome import Status
from . import api, site_settings
from .config.fields import Section
from .ranks import current_world
from .result import Result
from .store import fingerprint
from .store.pieces import Pieces

_VALUES_WITHOUT_SOLUTION: dict[str, float] = {Status.INFEASIBLE: inf, Status.UNBOUNDED: -inf}
"""Of a minimum, as in CVXPY."""


class Problem:
    """As CVXPY's, but its objective and its constraints may hold `netdro.mean` and `netdro.cvar`.

    It is checked and compiled once, here. What it cannot take raises InputError.
    """

    def __init__(self, objective: cp.Minimize | cp.Maximize, constraints: Iterable[cp.Constraint] = ()) -> None:
        self._objective = objective
        self.compiled = CompiledProblem(objective, constraints)
        self.value: float | None = None
        """The objective at the last solution. It is infinite if the problem was infeasible or unbounded."""
        self.status: str | None = None
        self._pieces: Pieces | None = None

    def __reduce__(self) -> NoReturn:
        """CVXPY knows variables by numbers, which a copy changes and another process uses again."""
        raise TypeError("A netdro.Problem cannot be copied or pickled. Pass on a function that makes it.")

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        return list(self.compiled.constraints)

    def variables(self) -> list[cp.Variable]:
        return list(self.compiled.variables)

    def parameters(self) -> list[cp.Parameter]:
        """Without the Uncertain."""
        return list(self.compiled.parameters)

    def solve(
        self,
        *,
        data: Any = None,
        ambiguity: Any = None,
        network: Any = None,
        algorithm: Any = None,
        seed: int = 0,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> Result:
        """Solve at the parameters' present values, and set the variables' values and the constraints' dual values.

        The arguments are a config's sections, and those of `netdro.solve`. `data` may also be a table or a file's
        name, or a list with one for each agent, and `ambiguity` a radius. Under mpirun every rank must make the call,
        and every rank gets the values.
        """
        config = {
            "seed": seed,
            "problem": {"kind": "model", "python": self},
            "ambiguity": {"radius": ambiguity} if isinstance(ambiguity, Real | str) else ambiguity,
            "data": _data_section(data),
            "network": network,
            "algorithm": algorithm,
        }
        try:
            self._require_same_on_all_ranks()
            result = api.solve(config, out, resume=resume, overwrite=overwrite)
        except BaseException:
            self._clear()
            raise
        self._take(result)
        if result.pieces and not result.pieces.nonlinear and result.pieces.forms.shape[1] > self.compiled.columns + 1:
            # They came from another rank, without the user's functions.
            return replace(result, pieces=replace(result.pieces, nonlinear=self.compiled.model().terms.nonlinear))
        return result

    def solve_recourse(self, sample: Any) -> None:
        """Set the second-stage variables' values: the best for this sample, after the last solve's decision."""
        if not self.compiled.recourses:
            raise InputError("solve_recourse: the problem has no netdro.recourse, so nothing is left to decide.")
        if not self._pieces:
            raise InputError(
                "solve_recourse: there is no first-stage decision. Call solve first, and check its status."
            )
        self.compiled.assign_second_stage(None)
        row = _one_sample(sample, self.compiled.columns)
        (entries,) = self._pieces.second_stage_decisions(row)
        if np.isnan(entries).any():
            raise InputError("solve_recourse: the second stage is infeasible for this sample.")
        self.compiled.assign_second_stage(entries)

    def _require_same_on_all_ranks(self) -> None:
        """Under a central method only rank 0 loads the model, but all take its solution."""
        world = current_world()
        if world.size > 1:
            with world.abort_on_error():
                model = world.on_all_ranks(lambda: self.compiled.model(few_pieces=True))
                site_settings.require_same(world, fingerprint.of_model(model))

    def _clear(self) -> None:
        self.compiled.assign(None, None)
        self.value = self.status = self._pieces = None

    def _take(self, result: Result) -> None:
        if result.solution:
            self.compiled.assign(result.solution.x, result.solution.duals)
            self._pieces = result.pieces
        else:
            self._clear()
        minimum = _VALUES_WITHOUT_SOLUTION.get(result.status, result.objective)
        self.value = -minimum if self.compiled.maximises and minimum is not None else minimum
        self.status = result.status


def _one_sample(sample: Any, columns: int) -> Array:
    with suppress(TypeError, ValueError):
        row = np.asarray(sample, dtype=float).reshape(1, columns)
        if np.isfinite(row).all():
            return row
    raise InputError(
        f"solve_recourse: give one sample, as {counted(columns, 'number')}. For a table, use result.predict."
    )


def _data_section(data: Any) -> Any:
    """A file or a table; or a list of either, with one for each agent."""
    if data is None or isinstance(data, Mapping | Section):
        return data
    first = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(first, str | os.PathLike):
        return {"files": data}
    if getattr(first, "ndim", None) == 2:
        return {"tables": data}
    return {"file" if isinstance(data, str | os.PathLike) else "table": data}
