"""Whether a problem fits in memory, and how many do side by side. Every rank must ask, and all get the same answer.

The peak memory of one solve in one process is estimated as a range, with a term for each kind of array:

    bytes = 8 * sum over the terms of  floats * copies,    for the fewest and the most copies that were measured.

A run is refused only if the lower end does not fit. Advice, and the number of problems that run side by side, rest on
the upper end. The benchmark `memory` measures both against a solve.
"""

import socket
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..common import memory
from ..common.errors import InputError
from ..common.samples import is_sparse
from ..common.text import counted
from ..network.allreduce import AllReduce
from ..network.privacy import Cleartext
from ..problems.model import Model
from ..solvers.ipm.solver import max_move_coordinates
from ..solvers.penalised.family import MAX_COLUMNS_WITHOUT_WORKING_SET
from .config.problem import SampledSection
from .config.schema import Config
from .data.dataset import Dataset
from .methods import POOLED, newton
from .methods.admm import Admm
from .methods.central import CuttingPlane, Reformulation
from .methods.method import Method
from .methods.newton import Newton

_SIDE_BY_SIDE_SHARE = 0.5
"""Of the free memory. Running side by side only saves messages, so it does not take all."""
_MAX_SIDE_BY_SIDE = 4096
WORKSPACE = 3e8
"""Bytes for a process beside its problems: libraries loaded on the way, and the capped batches of an oracle."""

Term = tuple[float, float, float]
"""A count of floats, and the fewest and the most copies of them."""


class ByteRange(NamedTuple):
    least: float
    most: float


@dataclass(frozen=True)
class Sizes:
    """Of the part of a problem that one process holds. Only `all_rows` counts the whole network."""

    agents: int
    rows: int
    columns: int
    variables: int
    all_rows: int = 0
    pieces: int = 2
    slopes: int = 1
    """The pieces' slopes in the decision that are not multiples of each other."""
    moves: int = 0
    """For each row, how many moves of all its columns Newton's method holds. Beyond order 1 every row has some."""
    may_skip_moves: bool = False
    """Whether columns that are fixed may make those needless."""
    boxed_linear_model: bool = False
    penalised: bool = False
    """Whether Newton's method solves it as a penalised problem."""
    may_be_penalised: bool = False
    """Whether it does so if the support leaves room."""
    with_products: bool = True
    density: float = 1.0
    """The memory of the samples, over that of a dense array."""
    masked: bool = False
    terms: int | None = None
    """A model's risk terms."""


def footprint(method: type[Method[Any]], sizes: Sizes) -> ByteRange:
    is_newton = issubclass(method, Newton)
    general, penalised = list(_terms(method, sizes)), list(_penalised_terms(sizes))
    at_least = penalised if is_newton and (sizes.penalised or sizes.may_be_penalised) else general
    at_most = penalised if is_newton and sizes.penalised else general
    return ByteRange(
        least=8 * sum(floats * fewest for floats, fewest, _ in at_least),
        most=8 * sum(floats * most for floats, _, most in at_most),
    )


def _penalised_terms(sizes: Sizes) -> Iterator[Term]:
    agents, rows, columns = sizes.agents, sizes.rows, sizes.columns
    yield agents, 500, 15_000  # Python's objects
    yield agents * columns, 10, 200  # Statistics, points and traces
    yield agents * columns**2, sizes.with_products, 4 + 12 * sizes.masked  # Scatter matrices, Hessians and masks
    yield columns**2, 2 * sizes.with_products, 30  # The root's Hessians and their factors
    yield rows * columns * sizes.density, 0, 6  # Copies of the samples
    yield rows * sizes.pieces, 1, 40  # The scores and their terms


def is_penalised(config: Config) -> bool:
    """Whether the config alone shows that Newton's method will solve it as a penalised problem."""
    assert config.ambiguity
    return isinstance(config.method, Newton) and newton.is_penalised(config.problem, config.ambiguity)


def needs_products(config: Config, dataset: Dataset) -> bool:
    """Whether the statistics hold the whole scatter matrix. Sparse samples and a working set of columns do without."""
    assert config.ambiguity
    is_lasso = config.ambiguity.norm == float("inf") and config.ambiguity.radius != 0
    has_working_set = is_lasso and is_penalised(config) and len(dataset.columns) > MAX_COLUMNS_WITHOUT_WORKING_SET
    return not (has_working_set or any(is_sparse(block.values) for block in dataset.blocks.values()))


def _terms(method: type[Method[Any]], sizes: Sizes) -> Iterator[Term]:
    agents, rows, columns, variables = sizes.agents, sizes.rows, sizes.columns, sizes.variables
    yield agents, 2_000, 15_000  # Python's objects
    yield agents * columns**2, 1, 5  # Scatter matrices
    if sizes.terms is not None:
        yield from _model_terms(method, sizes, sizes.terms)
        return
    yield columns**2 + variables**2, 5, 20  # Factorisations, one agent's at a time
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
        yield rows * columns * sizes.pieces, 0, 500  # A dual variable for each half-space, row and piece
        yield sizes.boxed_linear_model * rows * columns * variables, 36, 80  # Each one's constraint is dense in x.


def _newton_terms(sizes: Sizes) -> Iterator[Term]:
    agents, rows, columns, variables = sizes.agents, sizes.rows, sizes.columns, sizes.variables
    yield agents * variables**2, 0, 5 + 12 * sizes.masked  # Bases and Hessians, and the digits of masked sums
    yield agents * (sizes.pieces + 1.5) * columns * variables, 0, 6  # Each piece's coefficients
    yield sizes.pieces * columns * variables, 2, 6  # Those that the agents of a process share
    yield rows * columns, 0.5, 12  # Copies of the samples
    yield rows * sizes.slopes * variables, 1, 4 + 8 * bool(sizes.moves)  # The gradients of the scores
    yield rows * sizes.pieces, 4, 60  # Each piece's slack and multiplier
    if sizes.all_rows * sizes.moves * columns <= max_move_coordinates(variables, sizes.masked):
        yield rows * sizes.moves * columns, 0 if sizes.may_skip_moves else 36, 100  # Moves, slacks and multipliers
    elif not sizes.masked:
        yield agents * variables**2, 0, 45  # ADMM takes over.


def _model_terms(method: type[Method[Any]], sizes: Sizes, terms: int) -> Iterator[Term]:
    agents, rows, variables = sizes.agents, sizes.rows, sizes.variables
    yield rows * sizes.columns, 0.5, 12  # Copies of the samples
    if method.takes_second_stages:
        yield rows * sizes.pieces, 1, 12  # The pieces' values
        yield rows * terms * sizes.columns, 0, 8  # Each term's worst points
        return
    if not issubclass(method, Newton):
        yield rows * sizes.pieces, 10, 500 * sizes.columns  # A row of the dual, and its variables for the support
        return
    yield variables**2, 3, 12  # The KKT matrix and its factors
    yield agents * variables**2, 0.5, 4 + 12 * sizes.masked  # Each agent's part of it, and the digits of masked sums
    yield rows * sizes.pieces, 1, 8  # The pieces' values
    yield rows * terms * variables, 0, 15  # A working set of about five rows for each sample and term


class Capacity:
    """The memory that is free now, and the sizes of the problem in this process and on its host."""

    def __init__(
        self, config: Config, allreduce: AllReduce, sizes: Sizes, agents: int, counts: Sequence[int] = ()
    ) -> None:
        """`agents` are the whole network's. `counts` are the rows of each, if they are known."""
        self._config = config
        self._method = type(config.method)
        self._allreduce = allreduce
        self._world = world = allreduce.world
        self._sizes = sizes
        self._available = memory.available()
        self._agents = agents
        hosts = allreduce.allgather_ranks(Cleartext.HOST, socket.gethostname()) if world.size > 1 else [""]
        other_ranks = [rank for rank, host in enumerate(hosts) if host == hosts[world.rank] and rank != world.rank]
        self._on_host = [sizes] + [
            replace(sizes, agents=len(hosted), rows=sum(counts[hosted.start : hosted.stop]))
            for hosted in (world.local_agents(agents, rank) for rank in other_ranks)
        ]
        """The sizes in each rank on this host, this one's first."""

    def require(self) -> None:
        self._world.on_all_ranks(self._refuse_excess)

    def side_by_side(self) -> int:
        """How many such problems may be solved at once."""
        need, free = self._tightest(self._method, self._on_host)
        count = max(int(min(_SIDE_BY_SIDE_SHARE * (free - WORKSPACE) / need.most, _MAX_SIDE_BY_SIDE)), 1)
        power_of_two = 1 << (count.bit_length() - 1)  # An exact count would tell the other ranks this one's rows.
        return min(self._allreduce.allgather_ranks(Cleartext.ROOM, power_of_two))

    def _tightest(self, method: type[Method[Any]], on_host: list[Sizes]) -> tuple[ByteRange, float]:
        """The need and the free memory: of this process, or of its host if less is to spare there."""
        local, *others = (footprint(method, sizes) for sizes in on_host)
        together = ByteRange(*map(sum, zip(local, *others, strict=True)))
        limits = [(local, self._available.process), (together, self._available.host)]
        return min(limits, key=lambda limit: limit[1] / limit[0].least)

    def _refuse_excess(self) -> None:
        need, free = self._tightest(self._method, self._on_host)
        if need.least <= free:
            return
        sizes = self._sizes
        width = counted(sizes.columns, "column") if sizes.columns else counted(sizes.variables, "variable")
        rows = [counted(sizes.all_rows, "row")] if sizes.columns else []
        shape = [counted(self._agents, "agent"), *rows, width]
        raise InputError(
            f"memory: with {', '.join(shape)}, {self._config.algorithm.name} needs "
            f"{memory.format_bytes(need.least)} to {memory.format_bytes(need.most + WORKSPACE)} here, "
            f"and {memory.format_bytes(free)} is free. Do one of these:\n  "
            + "\n  ".join([*self._remedies(), "Run it with more memory."])
        )

    def _remedies(self) -> Iterator[str]:
        """Only those for which the upper estimate fits."""
        config, sizes, method = self._config, self._sizes, self._method
        data = config.data
        free = min(self._available) - WORKSPACE
        pooled = replace(sizes, agents=1, rows=sizes.all_rows)
        if not (sizes.masked or config.is_logged or config.problem.needs):
            is_model = sizes.terms is not None  # No cutting method takes one.
            can_pool = config.method.distributed and not config.method.without_network().distributed
            if can_pool and footprint(method, pooled).most <= free:
                yield "Pool the rows in one agent: --set network="
            if not is_model and method is not POOLED and footprint(POOLED, pooled).most <= free:
                yield f"Use a central method that holds less: --set algorithm={POOLED.name}"
            if not is_model and config.method.distributed and method is not Admm and self._fits(Admm, self._on_host):
                yield f"Use a distributed method that holds less: --set algorithm={Admm.name}"
        if not (data and sizes.columns):
            return

        def with_agents(each: Sizes, count: int) -> Sizes:
            return replace(each, agents=-(-each.agents * count // self._agents))

        def with_columns(each: Sizes, count: int) -> Sizes:
            return replace(each, columns=count, variables=count if each.variables == each.columns else each.variables)

        def with_rows(each: Sizes, count: int) -> Sizes:
            return replace(each, rows=-(-each.rows * count // each.all_rows), all_rows=count)

        any_agent_count = config.network and config.network.topology and data.site is None and not data.per_agent
        if any_agent_count and (count := self._largest(with_agents, self._agents)) >= max(self._world.size, 2):
            yield f"Use fewer agents: --set network.agents={count}"
        if sizes.terms is None and (count := self._largest(with_columns, sizes.columns)) >= 2:
            yield f"Keep at most {count:,} columns, counting each level of a category. See data.exclude."
        if (count := self._largest(with_rows, sizes.all_rows)) >= self._agents:
            yield f"Keep at most {counted(count, 'row')}."

    def _fits(self, method: type[Method[Any]], on_host: list[Sizes]) -> bool:
        need, free = self._tightest(method, on_host)
        return need.most + WORKSPACE <= free

    def _largest(self, resized: Callable[[Sizes, int], Sizes], present: int) -> int:
        """The largest count below the present one that fits, or zero."""

        def is_too_many(count: int) -> bool:
            return not self._fits(self._method, [resized(sizes, count) for sizes in self._on_host])

        return bisect_left(range(1, present), True, key=is_too_many)


def of_samples(
    config: Config, allreduce: AllReduce, dataset: Dataset, agents: int, model: Model | None = None
) -> Capacity:
    section, ball = config.problem, config.ambiguity
    assert isinstance(section, SampledSection) and ball
    local_agents = len(allreduce.world.local_agents(agents))
    rows = sum(len(block.lines) for block in dataset.blocks.values())
    all_rows = dataset.rows
    counts = dataset.counts
    if ball.clusters:
        per_agent = ball.clusters if isinstance(ball.clusters, int) else 1
        rows = min(rows, per_agent * local_agents)
        all_rows = min(all_rows, per_agent * agents)
        counts = []
    if model:
        sizes = Sizes(
            agents=local_agents,
            rows=rows,
            columns=len(dataset.columns),
            variables=model.program.size + 2 * len(model.terms),
            all_rows=all_rows,
            pieces=len(model.terms.term_of),
            terms=len(model.terms),
            masked=allreduce.masked,
        )
        return Capacity(config, allreduce, sizes, agents, counts)
    loss = section.function
    pieces, slopes = loss.piece_and_slope_counts(len(dataset.columns))
    moving_pieces = 2 if loss.target == "number" else max(pieces - 1, 1)
    all_rows_move = ball.order != 1 and ball.radius != 0
    in_hull = ball.support in ("hull", "label_hull")
    has_closed_form = loss.declared.predicts and not (section.tail or ball.clusters)
    stored = sum(block.values.size * (1.5 if is_sparse(block.values) else 1) for block in dataset.blocks.values())
    is_plain_model = config.fits_model and not section.needs
    sizes = Sizes(
        agents=local_agents,
        rows=rows,
        columns=len(dataset.columns),
        variables=len(loss.decision_names(dataset.columns)),
        all_rows=all_rows,
        pieces=pieces,
        slopes=slopes,
        moves=moving_pieces * (2 if ball.norm == 1 else 1) if all_rows_move else 0,
        may_skip_moves=0 in (ball.scales or {}).values(),
        penalised=is_penalised(config),
        may_be_penalised=bool(has_closed_form and (ball.order == 1 or not in_hull)),
        with_products=needs_products(config, dataset),
        density=stored / max(rows * len(dataset.columns), 1),
        boxed_linear_model=is_plain_model and in_hull and ball.radius != 0,
        masked=allreduce.masked,
    )
    return Capacity(config, allreduce, sizes, agents, counts)
