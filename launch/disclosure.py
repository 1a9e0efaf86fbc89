"""What the agents can learn of each other's rows: the refusals of `data.min_rows`, and the warnings without it.

A sum gives rows away when it rests on very few of them. That happens in three ways:

- Some combination of the columns isolates a few rows at a site. This shows before the run.
- The worst-case loss has a kink. The last steps' sums then rest on the few rows that lie on it.
- A plane nearly separates a logistic model's labels, so that only the rows nearest to it have any curvature.

docs/reference/privacy.md has the reasons.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices, Mask
from ..common.errors import InputError
from ..common.reduction import any_of
from ..common.text import listed, quoted
from ..network.allreduce import AllReduce
from ..problems.leverage import IsolationTest
from .config.schema import Config
from .data.dataset import Dataset, Folds
from .data.min_rows import SiteRows, isolated_in
from .store.record import RunRecord

T = TypeVar("T")

_SAFE_ROWS = 3
"""The sums and the sums of products of fewer rows than this give the rows away."""
_SMOOTH = {"number": ("squared", 2), "label": ("logistic", 1)}
"""For each kind of target, the loss and the order at which a fit with no support has no kink."""
_ROUNDED = (
    "Under masks the hull is rounded outward to a coarse grid. So the bounds are for a somewhat larger box than that "
    "of the samples. For the same optimum as without masks, set ambiguity.support to a box, or to none."
)
_KINKS = (
    "with these settings the last steps' sums rest on the few rows that lie on a kink of the loss, or between "
    "staying and moving, and can give those rows away"
)
_UNCHECKED = "Warning: there was no time left to check whether the sums give rows away."
_SEPARABLE = (
    "Warning: in some fit a plane all but parts the labels. Its last sums rest on the few rows nearest to that plane, "
    "and can give them away. With data.min_rows a fit stops before that."
)
_SINGLED_OUT = (
    "Warning: at some site a row stands out by its error, so the sums for the intervals can give it away. With "
    "data.min_rows, or with problem.intervals set to false, they are not sent."
)


def sites_of(config: Config, dataset: Dataset, min_rows: int) -> dict[int, SiteRows]:
    return dict(_each_site(config, dataset, min_rows))


def _each_site(config: Config, dataset: Dataset, min_rows: int) -> Iterator[tuple[int, SiteRows]]:
    """One at a time, as each may hold a copy of its samples."""
    by_label = config.ambiguity is not None and config.ambiguity.support == "label_hull"
    return ((agent, SiteRows(block, dataset, min_rows, by_label)) for agent, block in dataset.blocks.items())


def notes(config: Config, dataset: Dataset, folds: Folds | None, allreduce: AllReduce) -> list[str]:
    """The warnings before a run, for a network of several agents. Every rank must ask."""
    assert config.ambiguity
    found = []
    if allreduce.any(config.min_rows < _SAFE_ROWS):
        found += _isolation_notes(_each_site(config, dataset, _SAFE_ROWS), folds, allreduce)
    masks = ", even under masks" if allreduce.masked else ""
    if _has_real_sites(config) and (exposure := config.method.exposure):
        found.append(f"Warning: {exposure}. That can give the row away{masks}.")
    elif _has_real_sites(config) and (advice := _advice_on_kinks(config)) is not None:
        found.append(f"Warning: {_KINKS}{masks}. {advice}".rstrip())
    if allreduce.masked and config.ambiguity.support in ("hull", "label_hull") and config.ambiguity.radius != 0:
        found.append(_ROUNDED)
    return found


def _has_real_sites(config: Config) -> bool:
    """One table that is split among the agents only simulates them, as one process has read all its rows."""
    return bool(config.data and config.data.per_agent)


class _Scan(NamedTuple):
    """The rows that one site's sums isolate."""

    names: list[str]
    isolating: Mask
    """The columns that have a part in isolating rows."""
    covering: Mask
    """The other columns, if no combination of the rest equals them. With one of these a combination has many rows."""


def _isolation_notes(sites: Iterable[tuple[int, SiteRows]], folds: Folds | None, allreduce: AllReduce) -> list[str]:
    def each(look: Callable[[SiteRows, Indices | None], T]) -> list[T] | None:
        found = deadline.attempt(lambda: [look(site, folds and folds.of[agent]) for agent, site in sites], None)
        return None if allreduce.any(found is None) else found

    if allreduce.masked:
        scans = each(_scan)
        return [_UNCHECKED] if scans is None else _exposed_by_totals(scans, folds, allreduce)
    examples = each(_first_example)
    return [_UNCHECKED] if examples is None else _exposed_by_local_sums(examples, allreduce)


def _in_folds(site: SiteRows, fold_of_row: Indices | None) -> Iterator[tuple[Indices, IsolationTest]]:
    """Each group of rows that is summed apart in some fold, and its test. A single fold is just the whole site."""
    if fold_of_row is not None and len(folds := np.unique(fold_of_row)) > 1:
        for fold in folds:
            yield from site.summed_groups(fold_of_row == fold)


def _first_example(site: SiteRows, fold_of_row: Indices | None) -> str:
    """In words, the first rows found to be isolated, if any are. Those of the whole site go before those of a fold."""
    in_fold = ""
    are_clear = []
    for rows, test in _in_folds(site, fold_of_row):
        are_clear.append(test.is_clear())
        if not are_clear[-1] and (found := next(isolated_in(rows, test), None)):
            in_fold = f"{site.describe(found)} in a fold"
            break
    if are_clear and all(are_clear):  # Then so is the whole site.
        return ""
    for rows, test in site.summed_groups():
        if found := next(isolated_in(rows, test), None):
            return site.describe(found)
    return in_fold


def _scan(site: SiteRows, fold_of_row: Indices | None) -> _Scan:
    isolating = np.zeros(len(site.names), dtype=bool)
    independent = np.zeros(len(site.names), dtype=bool)
    independent[site.column_positions] = True
    for _, test in chain(site.summed_groups(), _in_folds(site, fold_of_row)):
        independent[site.column_positions] &= test.independent
        for found in test.isolated():
            isolating[site.column_positions[found.columns] if len(found.columns) else site.column_positions] = True
    return _Scan(site.names, isolating, independent & ~isolating)


def _exposed_by_local_sums(local_examples: list[str], allreduce: AllReduce) -> list[str]:
    examples = allreduce.allgather("any group of rows that the agent's sums give away", local_examples)
    agents = [f"agent {agent} has {example}" for agent, example in enumerate(examples) if example]
    if not agents:
        return []
    return [
        f"Warning: where {_SAFE_ROWS - 1} of an agent's rows or fewer stand apart, its sums can give its samples away "
        f"to a neighbour: {listed(agents, 3)}. With a file for each agent, network.masked hides their sums. "
        f"With a data.min_rows of {_SAFE_ROWS} or more, no such sum is sent."
    ]


def _exposed_by_totals(scans: list[_Scan], folds: Folds | None, allreduce: AllReduce) -> list[str]:
    """An agent can subtract its own part from a total. So isolated rows are hidden if two other sites cover them."""
    covers = allreduce.sum("the sites at which each column isolates no rows", [scan.covering for scan in scans])
    exposed = [any_of(scan.isolating & (covers < 2)) for scan in scans]
    columns = np.flatnonzero(allreduce.max("whether the totals give a group of rows away", exposed)).tolist()
    if not columns:
        return []
    names = quoted(list(dict.fromkeys(scans[0].names[column] for column in columns)), 3)
    return [
        f"Warning: at some site{', or in one of its folds,' * bool(folds)} {_SAFE_ROWS - 1} rows or fewer stand apart "
        f"by {names}. So few other sites have rows like them that the totals can give them away. Masks cannot prevent "
        f"that. With a data.min_rows of {_SAFE_ROWS} or more, no such sum is sent."
    ]


def _advice_on_kinks(config: Config) -> str | None:
    """None if no row can lie on a kink of its worst-case loss. Else the settings that avoid it, or "" if none do."""
    problem, ambiguity = config.problem, config.ambiguity
    assert ambiguity
    loss = getattr(problem, "loss", None)
    if loss is None or loss.target not in _SMOOTH:
        return ""
    name, order = _SMOOTH[loss.target]
    moves = ambiguity.radius != 0
    is_needed = {
        f"problem.loss={name}": loss.name != name,
        "problem.risk=null": getattr(problem, "tail", None),
        "ambiguity.support=none": moves and ambiguity.support != "none",
        f"ambiguity.order={order}": moves and ambiguity.order != order,
        "ambiguity.label_cost=null": moves and ambiguity.label_cost,
        "ambiguity.integer=null": moves and ambiguity.integer,
        "ambiguity.clusters=null": ambiguity.clusters,
        "ambiguity.inflate=null": ambiguity.inflate,
    }
    changes = [f"--set {change}" for change in is_needed if is_needed[change]]
    return f"These settings avoid that: {' '.join(changes)}" if changes else None


def require_no_kinks(config: Config) -> None:
    """For a network of several agents, before anything is sent."""
    if config.min_rows > 1 and (advice := _advice_on_kinks(config)) is not None:
        advice = advice or "Only the squared and logistic losses avoid that. To run it anyway, remove the key."
        raise InputError(f"data.min_rows cannot be kept: {_KINKS}. {advice}")


def require_pooling_by_name(config: Config) -> None:
    """Before any table is read."""
    if config.min_rows and config.pools_sites_unasked:
        name = config.algorithm.name
        raise InputError(
            f"data.min_rows cannot be kept: this problem goes to {name}, which reads all the data in one process. "
            f"To allow that, set algorithm.name to {name}."
        )


def separability_notes(config: Config, dataset: Dataset, fits: Sequence[RunRecord]) -> list[str]:
    """A warning if in some fit  mean log loss * rows < variables,  as then few rows have any curvature."""
    loss = getattr(config.problem, "loss", None)
    for fit in fits if loss and loss.declared.gives_probabilities else ():
        if fit.objective is not None and fit.objective * dataset.rows < len(dataset.columns):
            return about_separation(config, fit)
    return []


def about_separation(config: Config, fit: RunRecord) -> list[str]:
    """The warning for a run in which a plane was found to part the labels, if its sums left a site unguarded."""
    return [_SEPARABLE] if config.min_rows <= 1 and _has_real_sites(config) and len(fit.agents) > 1 else []


def keeps_rows_apart(config: Config, dataset: Dataset) -> bool:
    """Whether there are several sites, which keep their rows from each other."""
    return len(dataset.sites) > 1 and bool(config.min_rows or _has_real_sites(config))


class MeatCheck:
    """Tests the sandwich's sum  M = sum_i m_i u_i u_i'  before it is sent. Every rank must ask.

    M shows each row in proportion to its m_i, which is its squared error. So a row that is wrongly predicted can stand
    out among like rows that are not: the one ill patient of a level, say. The others blur it by the root of the sum of
    their m_i^2, so the test for isolated rows is made with those weights. A classifier's labels are also tested apart.
    """

    def __init__(self, config: Config, dataset: Dataset, allreduce: AllReduce) -> None:
        self._config = config
        self._dataset = dataset
        self._allreduce = allreduce
        self.notes: list[str] = []

    def allows(self, weights: Sequence[Array]) -> bool:
        """`weights` are each agent's m_i. Only a minimum of rows forbids the sum. Otherwise it may add a note."""
        config, dataset, allreduce = self._config, self._dataset, self._allreduce
        if len(allreduce.neighbourhoods) < 2 or not keeps_rows_apart(config, dataset):
            return True
        is_guarded = config.min_rows > 1
        stands_out, flags = [], []
        for block, own in zip(dataset.blocks.values(), weights, strict=True):
            squares = np.square(own / (own.max() or 1.0))
            test = IsolationTest(block.values[:, :-1], squares, max(config.min_rows, 2))
            stands_out.append(squares.any() and next(test.isolated(), None) is not None)
            by_label = is_guarded and dataset.classes and SiteRows(block, dataset, config.min_rows, True).isolated()
            flags.append(any_of([is_guarded and (stands_out[-1] or bool(by_label)), stands_out[-1]]))
        is_forbidden, is_exposed = allreduce.max("whether the plain fit's errors single out rows", flags)
        if is_exposed and not is_forbidden and not (allreduce.masked and self._is_covered(stands_out)):
            self.notes = [_SINGLED_OUT]
        return not is_forbidden

    def _is_covered(self, stands_out: list[bool]) -> bool:
        """Under masks: whether the rows stand out only for a rare value, which other sites have too."""
        dataset, allreduce = self._dataset, self._allreduce
        scans = [_scan(SiteRows(block, dataset, _SAFE_ROWS, True), None) for block in dataset.blocks.values()]
        by_error = [any_of(own and not scan.isolating.any()) for own, scan in zip(stands_out, scans, strict=True)]
        has_large_error = allreduce.max("whether the plain fit's errors single out rows", by_error)
        return not (has_large_error or _exposed_by_totals(scans, None, allreduce))


def still_seen(config: Config, dataset: Dataset, folds: Folds | None) -> list[tuple[str, str]]:
    """Labelled lines on what masks do not hide."""
    if not (config.network and config.network.masked):
        return []
    names = []
    if dataset.classes:
        names.append(f"the labels {listed(dataset.classes)}")
    if dataset.encoding.categories:
        names.append(f"the levels of {listed(list(dataset.encoding.categories))}")
    facts = {
        "the config, the graph, and the names of the hosts, the files and all their columns": True,
        f"{' and '.join(names)}, but not who holds which": names,
        "the network's totals: counts, means, covariances, and each step's cost, gradient and Hessian": True,
        "each column's range, rounded outward to a grid of half a standard deviation to one": True,
        "the least and the greatest weight, rounded outward to powers of two": dataset.encoding.weight,
        "the totals of each fold": folds,
        "the third moment of each column with two or three values": config.ambiguity and config.ambiguity.flag_scale,
        "which columns have wild cells, or copy the target": config.data and config.data.screen,
        "the plain fit's totals, and moments of each label's held-out scores": config.wants_intervals,
        f"each agent's number of rows modulo {folds and folds.count}": folds and not config.min_rows,
        "each agent's simulated time, which shows how many rows it has": config.network.clock,
        "the model, its bounds, and when each message is sent": True,
        "within one process everything, so give each site a rank of its own": True,
    }
    lines = [text for text, holds in facts.items() if holds]
    return [("" if index else "still seen", line) for index, line in enumerate(lines)]
