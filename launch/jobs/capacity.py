"""Whether a problem fits in memory, and how many do side by side. Every rank must ask, and all get the same answer."""

import socket
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import memory
from ...common.errors import InputError
from ...common.text import counted
from ...network.privacy import Cleartext
from ...network.world import World
from ..config.losses import LossSection, MaxAffineSection
from ..config.problem import DroSection, SampledSection
from ..config.schema import Config
from ..methods import POOLED
from ..methods.admm import Admm
from ..methods.footprint import WORKSPACE, Bytes, Sizes, footprint
from ..methods.method import Method
from .sampled import Holding

_SIDE_BY_SIDE_SHARE = 0.5
"""Of the free memory. Running side by side only saves messages, so it does not take all."""
_PLENTY = 4096


class Capacity:
    """The memory that is free now, and the sizes of the problem in this process and on its host."""

    def __init__(self, config: Config, world: World, sizes: Sizes, agents: int, counts: Sequence[int] = ()) -> None:
        """`agents` are the whole network's. `counts` are the rows of each, if they are known."""
        self._config, self._world, self._sizes, self._room = config, world, sizes, memory.available()
        self._agents = agents
        hosts = world.allgather(socket.gethostname(), Cleartext.HOST) if world.size > 1 else [""]
        neighbours = [rank for rank, host in enumerate(hosts) if host == hosts[world.rank] and rank != world.rank]
        self._others = [
            replace(sizes, agents=len(hosted), rows=sum(counts[hosted.start : hosted.stop]))
            for hosted in (world.local_agents(agents, rank) for rank in neighbours)
        ]
        """The sizes in the other ranks on this host."""

    def require(self) -> None:
        self._world.on_all_ranks(self._refuse_excess)

    def side_by_side(self) -> int:
        """How many such problems may be solved at once."""
        need, free = self._tightest(type(self._config.method), lambda sizes: sizes)
        count = max(int(min(_SIDE_BY_SIDE_SHARE * (free - WORKSPACE) / need.most, _PLENTY)), 1)
        power_of_two = 1 << (count.bit_length() - 1)  # An exact count would tell the other ranks this one's rows.
        return min(self._world.allgather(power_of_two, Cleartext.ROOM))

    def _tightest(self, method: type[Method[Any]], change: Callable[[Sizes], Sizes]) -> tuple[Bytes, float]:
        """The need and the free memory: of this process, or of its host if less is to spare there."""
        own, *others = (footprint(method, change(sizes)) for sizes in [self._sizes, *self._others])
        together = Bytes(*map(sum, zip(own, *others, strict=True)))
        return min((own, self._room.process), (together, self._room.host), key=lambda pair: pair[1] / pair[0].least)

    def _refuse_excess(self) -> None:
        need, free = self._tightest(type(self._config.method), lambda sizes: sizes)
        if need.least <= free:
            return
        sizes = self._sizes
        width = counted(sizes.columns, "column") if sizes.columns else counted(sizes.variables, "variable")
        shape = [counted(self._agents, "agent"), *[counted(sizes.all_rows, "row")] * bool(sizes.columns), width]
        raise InputError(
            f"memory: with {', '.join(shape)}, {self._config.algorithm.name} needs "
            f"{memory.format_bytes(need.least)} to {memory.format_bytes(need.most + WORKSPACE)} here, "
            f"and {memory.format_bytes(free)} is free. Do one of these:\n  "
            + "\n  ".join([*self._remedies(), "Run it with more memory."])
        )

    def _remedies(self) -> Iterator[str]:
        """Only those for which the upper estimate fits."""
        config, sizes, method = self._config, self._sizes, type(self._config.method)
        data, free = config.data, min(self._room) - WORKSPACE
        pooled = replace(sizes, agents=1, rows=sizes.all_rows)
        if not (sizes.masked or config.is_logged or config.problem.needs):
            can_pool = config.method.distributed and not config.method.without_network().distributed
            if can_pool and footprint(method, pooled).most <= free:
                yield "Pool the rows in one agent: --set network="
            if method is not POOLED and footprint(POOLED, pooled).most <= free:
                yield f"Use a central method that holds less: --set algorithm={POOLED.name}"
            if config.method.distributed and method is not Admm and self._fits(Admm, lambda own: own):
                yield f"Use a distributed method that holds less: --set algorithm={Admm.name}"
        if not (data and sizes.columns):
            return

        def with_agents(own: Sizes, count: int) -> Sizes:
            return replace(own, agents=-(-own.agents * count // self._agents))

        def with_columns(own: Sizes, count: int) -> Sizes:
            return replace(own, columns=count, variables=count if own.variables == own.columns else own.variables)

        def with_rows(own: Sizes, count: int) -> Sizes:
            return replace(own, rows=-(-own.rows * count // own.all_rows), all_rows=count)

        is_dealt = config.network and config.network.topology and data.site is None and not data.per_agent
        if is_dealt and (count := self._largest(with_agents, self._agents)) >= max(self._world.size, 2):
            yield f"Use fewer agents: --set network.agents={count}"
        if (count := self._largest(with_columns, sizes.columns)) >= 2:
            yield f"Keep at most {count:,} columns, counting each level of a category. See data.exclude."
        if (count := self._largest(with_rows, sizes.all_rows)) >= self._agents:
            yield f"Keep at most {counted(count, 'row')}."

    def _fits(self, method: type[Method[Any]], change: Callable[[Sizes], Sizes]) -> bool:
        need, free = self._tightest(method, change)
        return need.most + WORKSPACE <= free

    def _largest(self, resized: Callable[[Sizes, int], Sizes], present: int) -> int:
        """The largest count below the present one that fits, or zero."""

        def is_too_many(count: int) -> bool:
            return not self._fits(type(self._config.method), lambda own: resized(own, count))

        return bisect_left(range(1, present), True, key=is_too_many)


def of_samples(config: Config, holding: Holding) -> Capacity:
    section, ball, dataset = config.problem, config.ambiguity, holding.dataset
    assert isinstance(section, SampledSection) and ball
    loss, agents = section.function, len(holding.layout.neighbourhoods) or 1
    hosted = len(holding.world.local_agents(agents))
    rows, all_rows, counts = sum(len(block.lines) for block in dataset.blocks.values()), dataset.rows, dataset.counts
    if ball.clusters:
        each = ball.clusters if isinstance(ball.clusters, int) else 1
        rows, all_rows, counts = min(rows, each * hosted), min(all_rows, each * agents), []
    pieces, slopes = _pieces(loss, len(dataset.columns))
    is_linear_model = loss.target in ("number", "label")
    moving_pieces = 2 if loss.target == "number" else max(pieces - 1, 1)
    has_closed_form = loss.name == "squared" and ball.order == 2 and ball.support not in ("hull", "label_hull")
    is_boxed = ball.support in ("hull", "label_hull") and ball.radius != 0
    sizes = Sizes(
        agents=hosted,
        rows=rows,
        columns=len(dataset.columns),
        variables=len(loss.decision_names(dataset.columns)),
        all_rows=all_rows,
        pieces=pieces,
        slopes=slopes,
        moves=moving_pieces * (2 if ball.norm == 1 else 1) * (ball.order != 1 and ball.radius != 0),
        may_skip_moves=has_closed_form or 0 in (ball.scales or {}).values(),
        boxed_linear_model=is_linear_model and is_boxed and isinstance(section, DroSection) and not section.needs,
        masked=holding.totals.masked,
    )
    return Capacity(config, holding.world, sizes, agents, counts)


def _pieces(loss: LossSection, columns: int) -> tuple[int, int]:
    """Their number; and that of their slopes in the decision, of which those that differ by a factor count as one."""
    if not isinstance(loss, MaxAffineSection):
        pieces = int(min(loss.piece_count, 2**columns))
        return pieces, max(pieces - 1, 1)
    slopes = (np.array([entry for row in [*(own.A or []), own.c or []] for entry in row]) for own in loss.pieces)
    shapes = {(own / own[np.abs(own).argmax()] + 0.0).tobytes() for own in slopes if own.any()}
    return len(loss.pieces), max(len(shapes), 1)
