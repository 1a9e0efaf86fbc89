"""Solving for rows that are in memory, as the estimators hold them, in this process alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from ..common.arrays import Array, Indices
from ..common.errors import InputError
from ..common.text import counted, folded
from ..network.graphs import nodes_in_order
from ..network.world import LocalWorld
from . import methods
from .api import run
from .method_choice import load
from .result import Result


class Rows(NamedTuple):
    features: Array
    target: np.ndarray
    names: list[Any]
    """Of the features, if they have names, and then of the target."""
    sites: list[Any] | None
    weights: Array | None


def solve_rows(rows: Rows, settings: dict[str, Any], agents: int | None, network: Any) -> Result:
    """`settings` are a config without its network and its tables."""
    alone = rows.sites is None and network is None and (agents or 1) == 1
    if alone and not isinstance(settings["ambiguity"]["radius"], str):
        distinct, firsts = _distinct(rows)
        return _renumbered(_solve(distinct, settings, agents, network), firsts, len(rows.target))
    return _solve(rows, settings, agents, network)


def _solve(rows: Rows, settings: dict[str, Any], agents: int | None, network: Any) -> Result:
    table, data = _table(rows)
    if rows.sites is not None:
        agent_of = {site: agent for agent, site in enumerate(_in_order(sorted(set(rows.sites)), network))}
        holders = np.array([agent_of[site] for site in rows.sites])
        _require_an_agent_each(
            list(agent_of), holders, rows.weights, len(network) if isinstance(network, nx.Graph) else agents
        )
        tables = [table[holders == agent] for agent in agent_of.values()]
        data, agents = data | {"tables": tables}, agents or len(tables)
    elif len(table) < (agents or 1):
        raise InputError(f"n_samples = {len(table)} is too few for {agents} agents, who each need one.")
    else:
        data |= {"table": table, "split": "interleaved"}
    named = network is None or isinstance(network, str)
    graph = {"topology": network or "ring", "agents": agents or 1} if named else network
    config = load(settings | {"data": settings["data"] | data, "network": graph})
    lone = network is None and (agents or 1) == 1
    if lone and config.algorithm.by_default and config.method.without_network().distributed:
        config = load(config, [f"algorithm.name={methods.POOLED.name}"])
    return run(config, LocalWorld())


def _require_an_agent_each(sites: list[Any], holders: Indices, weights: Array | None, agents: int | None) -> None:
    if agents and agents != len(sites):
        raise InputError(
            f"sites: each is an agent, but they name {counted(len(sites), 'site')} for {counted(agents, 'agent')}. "
            "Make agents and network match them, or leave both out."
        )
    if len(idle := np.flatnonzero(np.bincount(holders, weights) == 0)):
        raise InputError(f"sites: every row of site {sites[idle[0]]!r} has weight zero. Leave those rows out.")


def _table(rows: Rows) -> tuple[Any, dict[str, Any]]:
    """And the keys that name its columns. Names that a table's reader would not keep give way to positions."""
    values = np.column_stack([rows.features, rows.target, *([] if rows.weights is None else [rows.weights])])
    width = rows.features.shape[1]
    *names, target = map(str, rows.names)
    for name in [target, "weight"][: values.shape[1] - width]:
        while folded(name) in map(folded, names):
            name += "_"
        names.append(name)
    if len(set(map(folded, names)) - {""}) < values.shape[1] or any(name.startswith("Unnamed: ") for name in names):
        return values, {"target": width, "weight": None if rows.weights is None else -1}
    frame = pd.DataFrame(values, columns=pd.Index(names))
    return frame, {"target": names[width], "weight": None if rows.weights is None else names[-1]}


def _distinct(rows: Rows) -> tuple[Rows, Indices]:
    """Each different row once, in a fixed order, so that a weight and a repeat give the same model to the last bit."""
    weights = np.ones(len(rows.target)) if rows.weights is None else rows.weights
    kept = np.flatnonzero(weights)
    table = np.column_stack([rows.features, rows.target])[kept]
    table, firsts, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(places.ravel(), weights[kept]) * 1.0
    return Rows(table[:, :-1], table[:, -1], rows.names, None, None if (weights == 1).all() else weights), kept[firsts]


def _renumbered(result: Result, firsts: Indices, count: int) -> Result:
    """With the caller's rows, counted from 1."""
    tables = {i: {**own, "row": firsts[own["row"].astype(int) - 1] + 1} for i, own in result.worst_case.items()}
    return replace(result, worst_case=tables, agents=[replace(result.agents[0], samples=count)])


def _in_order(sites: list[Any], network: Any) -> list[Any]:
    """As agents 0, 1, and so on: sorted, unless the network's nodes have names."""
    if not isinstance(network, nx.Graph) or set(network) == set(range(len(network))):
        return sites
    if set(network) != set(sites):
        raise InputError(f"sites: they must be the network's nodes, {list(network)}, but are {sites}.")
    return nodes_in_order(network)
