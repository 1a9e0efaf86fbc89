"""Pictures of the graph: its traffic, and an animation of its agents coming to agree."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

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
from .figures import GREY, decisions, recorded_traces, rounds_of

_MAX_NAMED = 40
"""With more agents, the nodes are small and have no numbers."""
_MAX_FRAMES = 40
_FRAME_MS = 180
_LAST_FRAME_MS = 1800
_FAR = 100.0
"""Estimates that are further out than this many times the answer's size stay out of the picture."""


@lru_cache(maxsize=1)
def _node_positions(agents: int, edges: tuple[tuple[int, int], ...]) -> Array:
    graph = nx.empty_graph(agents)
    graph.add_edges_from(edges)
    positions = nx.kamada_kawai_layout(graph) if agents <= 300 else nx.spring_layout(graph, seed=0)
    return np.array([positions[agent] for agent in range(agents)])


def _edges(result: RunRecord) -> tuple[tuple[int, int], ...]:
    return tuple(sorted({(min(i, j), max(i, j)) for i, j, _ in result.links}))


def traffic_figure(result: RunRecord) -> Figure:
    """The graph, each edge coloured by the bytes that it carried."""
    directed = {(i, j) for i, j, _ in result.links} != {(j, i) for i, j, _ in result.links}
    graph = nx.empty_graph(len(result.agents), nx.DiGraph if directed else nx.Graph)
    for sender, receiver, size in result.links:
        graph.add_edge(sender, receiver, kB=graph.get_edge_data(sender, receiver, {"kB": 0})["kB"] + size / 1000)
    many = len(graph) > _MAX_NAMED
    layout = dict(enumerate(_node_positions(len(graph), _edges(result))))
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
    all_recorded = result.traces and len(recorded_traces(result)) == len(result.traces)
    return bool(result.links and all_recorded and len(rounds_of(result)) > 1)


def animate(result: RunRecord, path: Path) -> Path:
    """A GIF. On the left the agents keep their places in the graph; on the right they sit at their estimates."""
    rounds = rounds_of(result)
    shown = np.unique(np.geomspace(5, len(rounds) + 4, _MAX_FRAMES).round().astype(int)) - 5  # Most of them early.
    x = decisions(result)
    final = x[:, -1].mean(axis=0)
    x = x[:, shown]
    distances = np.linalg.norm(x - final, axis=-1)
    colours = _distance_colours(distances)

    # The plane is that of the two entries of x that vary most. If x has one entry, the other axis is the agent.
    in_view = distances <= _FAR * max(np.linalg.norm(final), np.median(distances))
    entries = np.argsort(-np.ptp(x[in_view], axis=0), kind="stable")[:2]
    names = [result.names[entry - x.shape[2]] for entry in entries]  # Of several labels, the last one's model.
    points = x[:, :, entries] if len(entries) > 1 else np.dstack([x, np.indices(distances.shape)[0]])

    figure, moving = _animation_figure(result, colours, [*names, "agent"], points[in_view])
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    edges = np.array(_edges(result))
    frames = []
    for frame, round in enumerate(rounds[shown]):
        fill = colours.to_rgba(np.maximum(distances[:, frame], colours.get_clim()[0]))
        moving.nodes.set_facecolor(fill)
        moving.estimates.set_facecolor(fill)
        moving.estimates.set_offsets(points[:, frame])
        moving.links.set_segments(points[edges, frame])
        moving.title.set_text(f"{result.algorithm}, round {round:.0f} of {rounds[-1]:.0f}")
        canvas.restore_region(background)
        for artist in moving.in_drawing_order():
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    _save_gif(frames, path)
    return path


def _distance_colours(distances: Array) -> ScalarMappable:
    """A logarithmic scale between powers of ten, which covers all but the least tenth of the distances."""
    top = 10 ** np.ceil(np.log10(distances.max() or 1.0))
    low = np.quantile(distances[distances > 0], 0.1) if distances.any() else top
    bottom = min(10 ** np.floor(np.log10(low)), top / 100)
    return ScalarMappable(LogNorm(bottom, top, clip=True), "viridis_r")


class _MovingParts(NamedTuple):
    """The artists that are drawn again in each frame: two in the graph, two in the plane, and the title."""

    nodes: Any
    numbers: list[Any]
    links: Any
    estimates: Any
    title: Any

    def in_drawing_order(self) -> list[Any]:
        return [self.nodes, *self.numbers, self.links, self.estimates, self.title]


def _animation_figure(
    result: RunRecord, colours: ScalarMappable, axis_names: list[str], points: Array
) -> tuple[Figure, _MovingParts]:
    """The plane's limits are set to hold all the `points`."""
    figure = Figure(figsize=(9, 4.2), dpi=90, layout="constrained")
    graph, plane = figure.subplots(1, 2)
    few = len(result.agents) <= _MAX_NAMED

    edges = _edges(result)
    positions = _node_positions(len(result.agents), edges)
    graph.add_collection(LineCollection(list(positions[np.array(edges)]), colors=GREY, linewidths=1 if few else 0.3))
    nodes = graph.scatter(*positions.T, s=380 if few else 30, edgecolors="black", linewidths=0.6)
    style = {"ha": "center", "va": "center", "size": 8, "bbox": {"boxstyle": "circle,pad=0.1", "fc": "w", "lw": 0}}
    numbers = [graph.text(*position, str(agent), **style) for agent, position in enumerate(positions) if few]
    graph.set_axis_off()
    graph.margins(0.1)

    links = plane.add_collection(LineCollection([], colors=GREY, linewidths=0.7 if few else 0.2, alpha=0.6))
    estimates = plane.scatter(*points.T, s=50 if few else 10, edgecolors="black", linewidths=0.5)
    plane.set_xlabel(axis_names[0], parse_math=False)
    plane.set_ylabel(axis_names[1], parse_math=False)
    plane.tick_params(labelsize=8)
    plane.grid(alpha=0.25)
    figure.colorbar(colours, ax=plane, label="distance from the agents' final mean")

    moving = _MovingParts(nodes, numbers, links, estimates, figure.suptitle("round", parse_math=False))
    for artist in moving.in_drawing_order():
        artist.set_animated(True)
    return figure, moving


def _save_gif(frames: list[Image.Image], path: Path) -> None:
    palette = frames[0].quantize()  # The first holds the whole colour bar.
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [_FRAME_MS] * len(others) + [_LAST_FRAME_MS]
    first.save(path, save_all=True, append_images=others, duration=durations, loop=0)
