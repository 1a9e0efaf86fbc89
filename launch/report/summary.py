"""A run in a few lines of text."""

from typing import Any

from ...common.text import aligned, counted, tabulated
from ..store.record import RunRecord

_MOST_ENTRIES, _MOST_SITES = 30, 20


def summarise(result: RunRecord) -> str:
    proof = "proven" if result.certified else "not proven"
    proof += " only within bound_box" * bool(result.certified and result.bound_box)  # In an earlier release's result
    rows = [("status", f"{result.status}, after {counted(result.rounds, 'round')} and {result.seconds:.2f} s")]
    if result.fallback:
        rows.append(("method", f"{result.algorithm}, then {result.fallback}"))
    if result.objective is not None:
        rows.append(("objective", f"{result.objective:.7g}"))
    if result.lower_bound is not None:
        gap = "" if result.gap is None else f" (gap {result.gap:.1e}, {proof})"
        rows.append(("lower bound", f"{result.lower_bound:.7g}{gap}"))
    if result.training and result.training["boxed"] and result.objective is not None:
        rows.append(("covers", "only distributions within the box of the training samples"))
    if promised := result.guarantee:
        text = f"violated with probability at most {promised['epsilon']:g}, with confidence 1 - {promised['delta']:g}"
        rows.append(("guarantee", text))
    if seen := result.violation:
        interval = f"{seen['confidence']:.0%} interval {seen['lower']:.2g} to {seen['upper']:.2g}"
        rows.append(("violation", f"{seen['estimate']:.2g} on {seen['samples']:,.0f} fresh samples ({interval})"))
    if result.worst_case_probability is not None:
        rows.append(("violation", f"with probability at most {result.worst_case_probability:.4g}, throughout the ball"))
    if chosen := result.cross_validation:
        how = f", the best of {len(chosen['radii'])} by cross-validation" * (len(chosen["radii"]) > 1)
        rows.append(("radius", f"{chosen['radius']:g}{how}"))
    if clustering := result.clustering:
        rows.append(("clusters", f"{clustering['clusters']}, with D(K) = {clustering['distortion']:.4g}"))
    if result.links:
        messages = sum(agent.messages_sent for agent in result.agents)
        kilobytes = sum(agent.bytes_sent for agent in result.agents) / 1000
        rows.append(
            (
                "traffic",
                f"{counted(messages, 'message')}, {kilobytes:,.0f} kB, among {len(result.agents)} agents",
            )
        )
    if result.simulated_seconds is not None:
        rows.append(("clock", f"{result.simulated_seconds:.4g} simulated seconds"))
    if rough := result.roughness:
        extra = f"{counted(rough['extra_rounds'], 'round')} and {rough['extra_bytes'] / 1000:,.0f} kB"
        rows.append(("roughness", f"cost {extra} of these, with {counted(rough['resent'], 'message')} resent"))
    parts = [aligned(rows)]
    if result.x is not None:
        entries = [(name, f"{value: .6g}") for name, value in zip(result.names, result.x, strict=True)]
        more = [("...", f" and {len(entries) - _MOST_ENTRIES} more")] * (len(entries) > _MOST_ENTRIES)
        parts.append(aligned(entries[:_MOST_ENTRIES] + more, indent="  "))
    if held_out := (result.cross_validation or {}).get("held_out"):
        parts.append(_comparison(held_out))
    return "\n\n".join(parts + result.notes)


def _comparison(held_out: dict[str, Any]) -> str:
    models, sites = ("robust", "plain", "constant"), held_out["sites"] * (len(held_out["sites"]) > 1)
    rows = [
        [
            f"  {own['name']}",
            f"{own['rows']:,}",
            *("-" if own[name] is None else f"{own[name]:#.4g}".removesuffix(".") for name in models),
        ]
        for own in [{**held_out, "name": "all"}, *sites[:_MOST_SITES]]
    ]
    title = f"{held_out['loss']} on held-out {'sites' if held_out['by'] == 'sites' else 'rows'}"
    more = f"\n  ... and {len(sites) - _MOST_SITES} more sites" * (len(sites) > _MOST_SITES)
    return tabulated([[title, "rows", *models], *rows]) + more
