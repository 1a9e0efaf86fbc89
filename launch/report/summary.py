"""A run in a few lines of text."""

from ...text import aligned, counted
from ..records.record import RunRecord

_MOST_ENTRIES = 30


def summarise(result: RunRecord) -> str:
    proof = "proven" if result.certified else "not proven"
    rows = [("status", f"{result.status}, after {counted(result.rounds, 'round')} and {result.seconds:.2f} s")]
    if result.objective is not None:
        rows.append(("objective", f"{result.objective:.7g}"))
    if result.lower_bound is not None:
        gap = "" if result.gap is None else f" (gap {result.gap:.1e}, {proof})"
        rows.append(("lower bound", f"{result.lower_bound:.7g}{gap}"))
    if promised := result.guarantee:
        text = f"violated with probability at most {promised['epsilon']:g}, with confidence 1 - {promised['delta']:g}"
        rows.append(("guarantee", text))
    if seen := result.violation:
        interval = f"{seen['confidence']:.0%} interval {seen['lower']:.2g} to {seen['upper']:.2g}"
        rows.append(("violation", f"{seen['estimate']:.2g} on {seen['samples']:,.0f} fresh samples ({interval})"))
    if result.worst_case_probability is not None:
        rows.append(("violation", f"with probability at most {result.worst_case_probability:.4g}, throughout the ball"))
    if chosen := result.cross_validation:
        rows.append(("radius", f"{chosen['radius']:g}, the best of {len(chosen['radii'])} by cross-validation"))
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
    parts = [aligned(rows)]
    if result.x is not None:
        entries = [(name, f"{value: .6g}") for name, value in zip(result.names, result.x, strict=True)]
        more = [("...", f" and {len(entries) - _MOST_ENTRIES} more")] * (len(entries) > _MOST_ENTRIES)
        parts.append(aligned(entries[:_MOST_ENTRIES] + more, indent="  "))
    return "\n\n".join(parts + result.notes)
