"""A run as text: the progress that the command line prints, and the summary of the result."""

import math
import re
import time
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.text import aligned, counted, tabulated
from ...solvers.outcome import Record
from ..runner import Callback
from ..store.record import RunRecord

_MAX_ENTRIES = 30
_MAX_WEIGHTS = 15
_MAX_SITES = 20
_MAX_SITES_BESIDE_WEIGHTS = 8
_MAX_TERMS = 6
_MAX_PER_VARIABLE = 10
_MODELS = ("robust", "plain", "constant")

Line = tuple[str, str]


class Progress(Callback):
    """Prints a line at most twice a second. Plain lines also suit mpirun's pipes and batch logs."""

    def __init__(self) -> None:
        self._due = 0.0
        self._last_round = 0

    def say(self, text: str) -> None:
        print(text, flush=True)

    def show(self, record: Record) -> None:
        if time.monotonic() < self._due or record.round == self._last_round:
            return
        upper, lower = record.upper_bound, record.lower_bound
        if math.isnan(upper):  # The method proves no bounds as it goes.
            cells = {"own cost": record.cost, "violation": record.violation}
        else:
            cells = {"upper bound": upper, "lower bound": lower, "gap": (upper - lower) / (abs(upper) or 1.0)}
        cells["disagreement"] = record.disagreement
        cells = {name: value for name, value in cells.items() if name == "gap" or not math.isnan(value)}
        if not self._last_round:
            print(f"{'round':>7}", *(f"{name:>13}" for name in cells))
        print(f"{record.round:>7}", *(f"{_cell(name, value):>13}" for name, value in cells.items()), flush=True)
        self._due = time.monotonic() + 0.5
        self._last_round = record.round


def _cell(name: str, value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:.7g}" if name.endswith(("bound", "cost")) else f"{value:.1e}"


def summarise(result: RunRecord) -> str:
    paragraphs = [aligned([*_outcome(result), *_robustness(result), *_communication(result)])]
    if result.terms:
        paragraphs.append(_terms_table(result))
    if result.coefficients and result.training:
        paragraphs.append(_coefficients_table(result))
    elif result.x is not None:
        entries = [(name, f"{value: .6g}") for name, value in zip(result.names, result.x, strict=True)]
        if result.terms:
            entries = _by_variable(result.names, result.x)
        if len(entries) > _MAX_ENTRIES:
            entries[_MAX_ENTRIES:] = [("...", f" and {len(entries) - _MAX_ENTRIES} more")]
        paragraphs.append(aligned(entries, indent="  "))
    if held_out := (result.cross_validation or {}).get("held_out"):
        paragraphs.append(_held_out_table(held_out, _MAX_SITES_BESIDE_WEIGHTS if result.coefficients else _MAX_SITES))
    if result.coefficients:  # With two tables, the notes must be set closer to fit on a screen.
        return "\n\n".join([*paragraphs, "\n".join(result.notes)]).rstrip()
    return "\n\n".join(paragraphs + result.notes)


def _outcome(result: RunRecord) -> Iterator[Line]:
    yield "status", f"{result.status}, after {counted(result.rounds, 'round')} and {result.seconds:.2f} s"
    if result.fallback:
        yield "method", f"{result.algorithm}, then {result.fallback}"
    if result.objective is not None:
        yield "objective", f"{result.objective:.7g}"
    if result.lower_bound is not None:
        proof = "proven" if result.certified else "not proven"
        if result.certified and result.bound_box:  # Only an earlier release's result has both.
            proof += " only within bound_box"
        gap = "" if result.gap is None else f" (gap {result.gap:.1e}, {proof})"
        yield "lower bound", f"{result.lower_bound:.7g}{gap}"


def _robustness(result: RunRecord) -> Iterator[Line]:
    """What the decision is protected against."""
    if result.training and result.training["boxed"] and result.objective is not None:
        yield "covers", "only distributions within the box of the training samples"
    if guarantee := result.guarantee:
        confidence = f"1 - {guarantee['delta']:g}"
        yield "guarantee", f"violated with probability at most {guarantee['epsilon']:g}, with confidence {confidence}"
    if violation := result.violation:
        interval = f"{violation['confidence']:.0%} interval {violation['lower']:.2g} to {violation['upper']:.2g}"
        yield "violation", f"{violation['estimate']:.2g} on {violation['samples']:,.0f} fresh samples ({interval})"
    if result.worst_case_probability is not None and not result.terms:
        yield "violation", f"with probability at most {result.worst_case_probability:.4g}, throughout the ball"
    if validation := result.cross_validation:
        candidates = len(validation["radii"])
        how = f", the best of {candidates} by cross-validation" if candidates > 1 else ""
        yield "radius", f"{validation['radius']:g}{how}"
    if clustering := result.clustering:
        yield "clusters", f"{clustering['clusters']}, with D(K) = {clustering['distortion']:.4g}"


def _communication(result: RunRecord) -> Iterator[Line]:
    if result.links:
        messages = sum(agent.messages_sent for agent in result.agents)
        kilobytes = sum(agent.bytes_sent for agent in result.agents) / 1000
        yield "traffic", f"{counted(messages, 'message')}, {kilobytes:,.0f} kB, among {len(result.agents)} agents"
    if result.simulated_seconds is not None:
        yield "clock", f"{result.simulated_seconds:.4g} simulated seconds"
    if roughness := result.roughness:
        extra = f"{counted(roughness['extra_rounds'], 'round')} and {roughness['extra_bytes'] / 1000:,.0f} kB"
        yield "roughness", f"cost {extra} of these, with {counted(roughness['resent'], 'message')} resent"


def by_tightness(result: RunRecord) -> list[int]:
    """A model's terms: those without a limit, and then the others by their room, in standard deviations."""
    assert result.terms and result.histograms

    def room(term: dict[str, Any], deviation: float) -> float:
        if term["limit"] is None or term["value"] is None:
            return -math.inf
        return (term["limit"] - term["value"]) / deviation if deviation else math.inf

    rooms = list(map(room, result.terms, result.histograms["deviation"]))
    return sorted(range(len(rooms)), key=rooms.__getitem__)


def _terms_table(result: RunRecord) -> str:
    terms = result.terms or []
    shown = terms if len(terms) <= _MAX_TERMS else [terms[index] for index in by_tightness(result)[:_MAX_TERMS]]
    formats = {"value": ".6g", "limit": ".6g", "probability": ".3g"}
    rows = [
        [f"  {term['name']}", *("-" if term[key] is None else format(term[key], form) for key, form in formats.items())]
        for term in shown
    ]
    table = tabulated([["risk term", "worst case", "limit", "P(over it) <="], *rows])
    more = len(terms) - len(shown)
    return f"{table}\n  ... and {more:,} more with no less room" if more else table


def _by_variable(names: list[str], x: Array) -> list[Line]:
    """A line for each variable of a model, with its first entries. What is rounding beside the largest shows as 0."""
    lines = []
    for variable, entries in groupby(zip(names, x, strict=True), lambda entry: re.sub(r"\[[\d,]+]$", "", entry[0])):
        values = np.array([value for _, value in entries])
        values[np.abs(values) < 1e-6 * np.abs(values).max()] = 0.0
        text = "  ".join(f"{value + 0.0:.5g}" for value in values[:_MAX_PER_VARIABLE])
        more = len(values) - _MAX_PER_VARIABLE
        lines.append((variable, f"{text}  ... and {more:,} more" if more > 0 else text))
    return lines


def largest_weights(result: RunRecord, most: int) -> list[int]:
    """The positions in x, in order, of the largest weights per standard deviation, and of a lone intercept."""
    assert result.training and result.x is not None
    effects = np.abs(result.x.reshape(-1, len(result.columns)) * result.training["deviation"])
    effects[:, -1] = np.inf if len(effects) == 1 else -1.0
    return sorted(np.argsort(-effects.ravel(), kind="stable")[:most].tolist())


def _coefficients_table(result: RunRecord) -> str:
    """A classifier's has the odds ratios too."""
    assert result.coefficients and result.x is not None

    def number(value: float | None, digits: int = 4) -> str:
        return "-" if value is None else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.{digits}g}"

    def odds(value: float | None) -> str:
        ratio = None if value is None else math.exp(value) if value < 700 else math.inf
        return number(ratio, 4 if ratio and abs(ratio - 1) < 0.1 else 3)

    rows = [["weight", "robust", "plain", "s.e.", "95% interval"]]
    if result.classes:
        rows[0] += ["odds ratio: robust", "plain", "95% interval"]
    shown = largest_weights(result, _MAX_WEIGHTS)
    for k in shown:
        plain, error, *ends = (result.coefficients[key][k] for key in ("plain", "standard_error", "lower", "upper"))
        interval = "-" if error is None else " to ".join(number(end, 3) for end in ends)
        rows.append([f"  {result.names[k]}", number(result.x[k]), number(plain), number(error, 3), interval])
        if result.classes:
            rows[-1] += [odds(result.x[k]), odds(plain), "-" if error is None else " to ".join(map(odds, ends))]
    rows = list(zip(*(column for column in zip(*rows, strict=True) if set(column[1:]) != {"-"}), strict=True))
    more = len(result.x) - len(shown)
    return tabulated(rows) + f"\n  ... and {more:,} more with less effect, in coefficients.csv" * bool(more)


def _held_out_table(held_out: dict[str, Any], most_sites: int) -> str:
    """The held-out loss of each model: over all rows, and at each site if there are several."""
    calibration = held_out.get("calibration", {})
    shares = ["predicted", "observed"] if calibration else []

    def row(name: str, scores: dict[str, Any]) -> list[str]:
        losses = ("-" if scores[model] is None else f"{scores[model]:#.4g}".removesuffix(".") for model in _MODELS)
        means = ("-" if scores[key] is None else f"{scores[key]:#.3g}" for key in shares)
        return [f"  {name}", f"{scores['rows']:,}", *losses, *means]

    sites = held_out["sites"] if len(held_out["sites"]) > 1 else []
    title = f"{held_out['loss']} on held-out {'sites' if held_out['by'] == 'sites' else 'rows'}"
    site_rows = [row(site["name"], site) for site in sites[:most_sites]]
    table = tabulated([[title, "rows", *_MODELS, *shares], row("all", held_out | calibration), *site_rows])
    if len(sites) > most_sites:
        table += f"\n  ... and {len(sites) - most_sites} more sites"
    titles = {"auc": "AUC", "brier": "Brier score", "slope": "calibration slope", "intercept": "intercept"}
    if measures := [
        f"{name} {calibration[key]:.3f}" for key, name in titles.items() if calibration.get(key) is not None
    ]:
        table += f"\n  {', '.join(measures)}"
    return table
