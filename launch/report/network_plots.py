"""Pictures of the graph: its traffic, and an animation of its agents coming to agree."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from PIL import Image

from ...common.arrays import Array
from ..store.record import RunRecord
from .figures import GREY, decisions, rounds_of

_MOST_NAMED, _MOST_FRAMES = 40, 40
_FRAME, _LAST_FRAME = 180, 1800
"""Milliseconds."""
_FAR = 100.0
"""Estimates that are further out than this many times the answer's size stay out of the picture."""


@lru_cache(maxsize=1)
def _layout(agents: int, edges: tuple[tuple[int, int], ...]) -> Array:
    graph = nx.empty_graph(agents)
    graph.add_edges_from(edges)
    places = nx.kamada_kawai_layout(graph) if agents <= 300 else nx.spring_layout(graph, seed=0)
    return np.array([places[agent] for agent in range(agents)])


def _edges(result: RunRecord) -> tuple[tuple[int, int], ...]:
    return tuple(sorted({(min(i, j), max(i, j)) for i, j, _ in result.links}))


def traffic(result: RunRecord) -> Figure:
    """The graph, each edge coloured by the bytes that it carried."""
    directed = {(i, j) for i, j, _ in result.links} != {(j, i) for i, j, _ in result.links}
    graph = nx.empty_graph(len(result.agents), nx.DiGraph if directed else nx.Graph)
    for sender, receiver, size in result.links:
        graph.add_edge(sender, receiver, kB=graph.get_edge_data(sender, receiver, {"kB": 0})["kB"] + size / 1000)
    many = len(graph) > _MOST_NAMED
    layout = dict(enumerate(_layout(len(graph), _edges(result))))
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    panel = figure.add_subplot(title=f"{len(graph)} agents and their traffic")
    loads = [kilobytes for _, _, kilobytes in graph.edges(data="kB")]
    colours = ScalarMappable(Normalize(0, max(loads)), "copper_r")
    nx.draw(
        graph,
        layout,
        panel,
        with_labels=not many,
        node_size=30 if many else 380,
        node_color="white",
        edgecolors="black",
        edge_color=colours.to_rgba(np.array(loads)),
        width=1 if many else 3,
        font_size=9,
    )
    figure.colorbar(colours, ax=panel, label="kB sent over the link", shrink=0.8)
    return figure


def can_animate(result: RunRecord) -> bool:
    whole = result.traces and all(len(trace.get("round", ())) for trace in result.traces)
    return bool(result.links and whole and len(rounds_of(result)) > 1)


def animate(result: RunRecord, path: Path) -> Path:
    """A GIF. On the left the agents keep their places in the graph; on the right they sit at their estimates."""
    rounds, x = rounds_of(result), decisions(result)
    shown = np.unique(np.geomspace(5, len(rounds) + 4, _MOST_FRAMES).round().astype(int)) - 5
    x, final = x[:, shown], x[:, -1].mean(axis=0)
    distances = np.linalg.norm(x - final, axis=-1)
    top = 10 ** np.ceil(np.log10(distances.max() or 1.0))
    floor = 10 ** np.floor(np.log10(np.quantile(distances[distances > 0], 0.1) if distances.any() else top))
    colours = ScalarMappable(LogNorm(min(floor, top / 100), top, clip=True), "viridis_r")
    near = distances <= _FAR * max(np.linalg.norm(final), np.median(distances))
    entries = np.argsort(-np.ptp(x[near], axis=0), kind="stable")[:2]
    names = [result.names[entry - x.shape[2]] for entry in entries]  # Of several labels, the last.
    plane = x[:, :, entries] if len(entries) > 1 else np.dstack([x, np.indices(distances.shape)[0]])

    figure, moving = _stage(result, colours, [*names, "agent"], plane[near])
    canvas, edges, frames = FigureCanvasAgg(figure), np.array(_edges(result)), []
    nodes, *_, ties, dots, title = moving
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for frame, round in enumerate(rounds[shown]):
        for each in (nodes, dots):
            each.set_facecolor(colours.to_rgba(np.maximum(distances[:, frame], colours.get_clim()[0])))
        dots.set_offsets(plane[:, frame])
        ties.set_segments(plane[edges, frame])
        title.set_text(f"{result.algorithm}, round {round:.0f} of {rounds[-1]:.0f}")
        canvas.restore_region(background)
        for artist in moving:
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[0].quantize()  # The first holds the whole colour bar.
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=others, duration=[_FRAME] * len(others) + [_LAST_FRAME], loop=0)
    return path


def _stage(result: RunRecord, colours: ScalarMappable, names: list[str], points: Array) -> tuple[Figure, list[Any]]:
    """The still parts of the animation; and those that move: nodes, their numbers, ties, dots and the title."""
    figure, agents = Figure(figsize=(9, 4.2), dpi=90, layout="constrained"), len(result.agents)
    (graph, plane), few = figure.subplots(1, 2), agents <= _MOST_NAMED
    places = _layout(agents, edges := _edges(result))
    graph.add_collection(LineCollection(list(places[np.array(edges)]), colors=GREY, linewidths=1 if few else 0.3))
    nodes = graph.scatter(*places.T, s=380 if few else 30, edgecolors="black", linewidths=0.6)
    label = {"ha": "center", "va": "center", "size": 8, "bbox": {"boxstyle": "circle,pad=0.1", "fc": "w", "lw": 0}}
    numbers = [graph.text(*place, str(agent), **label) for agent, place in enumerate(places) if few]
    graph.set_axis_off()
    graph.margins(0.1)
    ties = plane.add_collection(LineCollection([], colors=GREY, linewidths=0.7 if few else 0.2, alpha=0.6))
    dots = plane.scatter(*points.T, s=50 if few else 10, edgecolors="black", linewidths=0.5)
    plane.set_xlabel(names[0], parse_math=False)
    plane.set_ylabel(names[1], parse_math=False)
    plane.tick_params(labelsize=8)
    plane.grid(alpha=0.25)
    figure.colorbar(colours, ax=plane, label="distance from the agents' final mean")
    moving = [nodes, *numbers, ties, dots, figure.suptitle("round", parse_math=False)]
    for artist in moving:
        artist.set_animated(True)
    return figure, moving
