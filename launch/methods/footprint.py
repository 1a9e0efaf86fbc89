"""The peak memory of one solve in one process, as a range that follows from the problem's sizes.

Each term is a count of floats, times the fewest and the most copies of them that were measured. A run is refused only
if the lower end does not fit. Advice, and the number of problems that run side by side, rest on the upper end.
docs/performance.md has the measurements.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...solvers.ipm.solver import max_move_coordinates
from .admm import Admm
from .direct import CuttingPlane, Reformulation
from .method import Method
from .newton import Newton

_FLOAT = 8
WORKSPACE = 3e8
"""Bytes for a process beside its problems: libraries loaded on the way, and the capped batches of a search."""

Term = tuple[float, float, float]


class Bytes(NamedTuple):
    least: float
    most: float


@dataclass(frozen=True)
class Sizes:
    agents: int
    rows: int
    """Those in this process."""
    columns: int
    variables: int
    all_rows: int = 0
    pieces: int = 2
    slopes: int = 1
    """The pieces' slopes in the decision that are not multiples of each other."""
    moves: int = 0
    """For each row, how many moves of all its columns Newton's method holds. Beyond order 1 every row has some."""
    may_skip_moves: bool = False
    """Whether a closed form, or columns that are fixed, may make those needless."""
    boxed_linear_model: bool = False
    masked: bool = False


def footprint(method: type[Method[Any]], sizes: Sizes) -> Bytes:
    terms = list(_terms(method, sizes))
    least = sum(count * fewest for count, fewest, _ in terms)
    most = sum(count * most for count, _, most in terms)
    return Bytes(_FLOAT * least, _FLOAT * most)


def _terms(method: type[Method[Any]], sizes: Sizes) -> Iterator[Term]:
    agents, rows, columns, variables = sizes.agents, sizes.rows, sizes.columns, sizes.variables
    yield agents, 2_000, 15_000  # Python's objects
    yield agents * columns**2, 2, 5  # Scatter matrices
    yield columns**2 + variables**2, 6, 20  # Factorisations, one agent's at a time
    if issubclass(method, Newton):
        yield from _newton_terms(sizes)
        return
    yield rows * columns, 0.5, 12  # Copies of the samples
    yield rows * sizes.pieces, 0, 4  # The pieces' values
    if method is Admm:
        yield agents * variables**2, 9, 45  # The penalty, its secants, and the bundle of planes
    else:
        yield agents * variables**2, 1, 45
    if method is CuttingPlane:
        yield rows * columns * sizes.pieces, 0, 40  # CVXPY's copies of the cuts
    if method is Reformulation:
        yield rows * columns * sizes.pieces, 0, 500  # A dual variable for each wall, row and piece
        yield sizes.boxed_linear_model * rows * columns * variables, 36, 80  # Each one's constraint is dense in x.


def _newton_terms(sizes: Sizes) -> Iterator[Term]:
    agents, rows, columns, variables = sizes.agents, sizes.rows, sizes.columns, sizes.variables
    yield agents * variables**2, 3, 5 + 12 * sizes.masked  # Bases and Hessians, and the digits of masked sums
    yield agents * (sizes.pieces + 1.5) * columns * variables, 2, 6  # Each piece's coefficients
    yield sizes.pieces * columns * variables, 0, 6
    yield rows * columns, 0.5, 12  # Copies of the samples
    yield rows * sizes.slopes * variables, 1, 4 + 8 * bool(sizes.moves)  # The gradients of the scores
    yield rows * sizes.pieces, 4, 60  # Each piece's slack and multiplier
    if sizes.all_rows * sizes.moves * columns <= max_move_coordinates(variables, sizes.masked):
        yield rows * sizes.moves * columns, 0 if sizes.may_skip_moves else 40, 100  # Moves, slacks and multipliers
    elif not sizes.masked:
        yield agents * variables**2, 0, 45  # ADMM takes over.
