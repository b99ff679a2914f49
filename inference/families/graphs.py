"""A generative story as a graph. Matplotlib draws it, since Graphviz is not a Python package."""

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..results.style import GREY, colour, panels

LOOKS = {
    "has a prior": {"facecolor": "white", "edgecolor": colour(0), "linewidth": 1.6},
    "unobserved": {"facecolor": "white", "edgecolor": GREY, "linewidth": 1.0},
    "data": {"facecolor": "#DDDDDD", "edgecolor": GREY, "linewidth": 1.0},
}
ARROW = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 5, "shrinkB": 5, "linewidth": 0.8}


def story(parents: Mapping[str, list[str]], priors: Sequence[str], title: str) -> Figure:
    """From left to right, each node just before the first that depends on it."""
    depth: dict[str, int] = {}
    for node in reversed(list(TopologicalSorter(parents).static_order())):
        depth[node] = max((depth[x] + 1 for x in parents if node in parents[x]), default=0)
    height: dict[str, float] = {}
    for level in range(max(depth.values()) + 1):
        nodes = [node for node in depth if depth[node] == level]
        nodes.sort(
            key=lambda n: (np.mean([height[x] for x in parents if n in parents[x]] or [0]), n)
        )
        height |= {node: place - (len(nodes) - 1) / 2 for place, node in enumerate(nodes)}
    tallest = 2 * max(height.values()) + 1
    figure, (axes,) = panels(1, title, 0.36 * tallest + 0.3)
    figure.set_figwidth(max(7.5, 2.2 * (max(depth.values()) + 1)))
    axes.set(xlim=(-max(depth.values()) - 0.5, 0.5), ylim=(tallest / 2, -tallest / 2))
    axes.set_axis_off()
    boxes = {}
    for node in depth:
        kind = "data" if node[-1] == "*" else "has a prior" if node in priors else "unobserved"
        box = {"boxstyle": "round,pad=0.35", **LOOKS[kind]}
        where = (-depth[node], height[node])
        boxes[node] = axes.text(
            *where, node.rstrip("*"), ha="center", va="center", size=9, bbox=box
        )
    for node, sources in parents.items():
        for source in sources:
            # A straight arrow that passed behind a box would seem to end there.
            side = 1 if height[source] > height[node] else -1
            bend = 0.1 * side if depth[source] - depth[node] > 1 else 0.0
            arrow = ARROW | {"connectionstyle": f"arc3,rad={bend}"}
            # From the right side of one box to the left of the other, wherever those end up.
            axes.annotate(
                "",
                (0, 0.5),
                (1, 0.5),
                boxes[node],
                boxes[source],
                arrow,
                zorder=1,
            )
    handles = [Patch(label=kind, **look) for kind, look in LOOKS.items()]  # type: ignore[arg-type]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
