"""A finished figure laid out again at another width, such as a journal's column.

It works on any figure from `figure.canvas`, so a new plot needs nothing to fit a column.
Importing this module imports Matplotlib.
"""

import textwrap
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox

# In inches.
_NARROW, _LEAST_PANEL, _MARGIN, _TICK_GAP, _STACKED_GAP = 5.0, 2.0, 0.06, 0.06, 0.1
_SHRINK, _SMALLEST_TYPE = 8 / 9, 7.0
_NAMES_SHARE, _ROW_SPACING = 0.42, 1.25
_MAX_LINES = 3


def resized(figure: Figure, width: float) -> Figure:
    """Type stays legible, and the figure grows taller wherever text has to wrap."""
    before = figure.get_figwidth()
    figure.set_figwidth(width)
    if width >= before:
        return figure
    if width < _NARROW:
        _shrink_type(figure)
    if not figure.axes[0].axison:  # A message in place of a plot.
        _grow(figure, sum(_wrap(text, width - 4 * _MARGIN) for text in figure.axes[0].texts))
        return figure
    if not any(map(_has_named_rows, figure.axes)):
        figure.set_figheight(figure.get_figheight() * (width / before) ** 0.25)
    _stack_panels(figure)
    for legend in list(figure.legends):
        _refit_legend(figure, legend)
    for axes in filter(_has_named_rows, figure.axes):
        _wrap_row_names(axes)
    _wrap_labels(figure)
    _make_room_for_rows(figure)
    for axes in figure.axes:
        _thin_ticks(axes)
    return figure


def _inches(artist: Any) -> Bbox:
    figure = artist.figure
    return artist.get_window_extent().transformed(figure.dpi_scale_trans.inverted())


def _grow(figure: Figure, inches: float) -> None:
    figure.set_figheight(figure.get_figheight() + max(inches, 0.0))


def _shrink_type(figure: Figure) -> None:
    def smaller(text: Text) -> float:
        size = float(text.get_fontsize())
        return max(size * _SHRINK, min(size, _SMALLEST_TYPE))

    sizes = {text: smaller(text) for text in figure.findobj(Text)}
    for text, size in sizes.items():
        text.set_fontsize(size)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):  # For the ticks that are made later.
            axis.set_tick_params(labelsize=axis.majorTicks[0].label1.get_fontsize())


def _has_named_rows(axes: Axes) -> bool:
    return bool(axes.yaxis_inverted())


def _stack_panels(figure: Figure) -> None:
    """Panels that would be too narrow side by side go one above another."""
    panels = figure.axes
    spec = panels[0].get_subplotspec()
    columns = 1 if spec is None else spec.get_gridspec().ncols
    if columns == 1 or figure.get_figwidth() / columns >= _LEAST_PANEL:
        return
    keys = sum(_inches(legend).height for legend in figure.legends)
    height = (figure.get_figheight() - keys + _STACKED_GAP) * columns
    figure.set_figheight(height + keys)
    grid = figure.add_gridspec(len(panels), 1)
    for place, axes in enumerate(panels):
        axes.set_subplotspec(grid[place])
        axes.tick_params(labelleft=True, labelbottom=True)
        if not axes.get_ylabel() and axes.get_shared_y_axes().joined(axes, panels[0]):
            _copy(panels[0].yaxis.label, axes.yaxis.label)


def _copy(source: Text, target: Text) -> None:
    target.set(
        text=source.get_text(),
        fontproperties=source.get_fontproperties(),
        color=source.get_color(),
        parse_math=source.get_parse_math(),
        usetex=False,
    )


def _refit_legend(figure: Figure, legend: Legend) -> None:
    """In as many columns as fit. A legend cannot change its own, so it is made again."""
    texts = legend.get_texts()
    handles = [handle for handle in legend.legend_handles if handle is not None]
    room, height = figure.get_figwidth() - 2 * _MARGIN, _inches(legend).height
    for text in texts:
        _wrap(text, room - 0.5)
    for columns in range(min(len(texts), 4), 0, -1):
        legend.remove()
        legend = figure.legend(
            handles,
            ["-"] * len(texts),
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            fontsize=texts[0].get_fontsize(),
            handletextpad=0.4,
            handlelength=1.6,
            columnspacing=1.0,
            labelspacing=0.3,
            borderpad=0.1,
        )
        for source, target in zip(texts, legend.get_texts(), strict=True):
            _copy(source, target)
        if _inches(legend).width <= room:
            break
    _grow(figure, _inches(legend).height - height)


def _wrap(text: Text, room: float, most: int | None = None) -> float:
    """Break its lines until it is at most `room` long. Gives the depth that this adds."""
    is_upright = text.get_rotation() == 90

    def extent() -> tuple[float, float]:
        box = _inches(text)
        return (box.height, box.width) if is_upright else (box.width, box.height)

    words, depth = text.get_text(), extent()[1]
    letters = len(words)
    while (length := extent()[0]) > room and letters > 6:
        longest = max(map(len, text.get_text().splitlines()))
        letters = max(min(letters - 1, int(longest * room / length) + 1), 6)
        text.set_text(textwrap.fill(words, letters, max_lines=most, placeholder="…"))
    return extent()[1] - depth


def _wrap_row_names(axes: Axes) -> None:
    shown = axes.get_yticklabels()
    for text in shown:
        _wrap(text, _NAMES_SHARE * axes.figure.get_figwidth(), _MAX_LINES)  # type: ignore[union-attr]
    if shown:
        axes.set_yticks(axes.get_yticks(), [text.get_text() for text in shown])


def _wrap_labels(figure: Figure) -> None:
    """Each is centred on its axes, so it has twice the room from there to the nearer edge."""
    figure.draw_without_rendering()
    is_one_column = len({round(_inches(axes).x0, 2) for axes in figure.axes}) == 1
    added = []
    for axes in figure.axes:
        box = _inches(axes)
        middle = (box.x0 + box.x1) / 2
        room = 2 * (min(middle, figure.get_figwidth() - middle) - 2 * _MARGIN)
        texts = [axes.xaxis.label, axes.title]
        added.append(sum(_wrap(text, room if is_one_column else box.width) for text in texts))
        _wrap(axes.yaxis.label, box.height + 2 * _MARGIN)
    _grow(figure, sum(added) if is_one_column else max(added))


def _make_room_for_rows(figure: Figure) -> None:
    figure.draw_without_rendering()
    stretch, heights = 1.0, {}
    for axes in figure.axes:
        heights[round(_inches(axes).y0, 2)] = _inches(axes).height
        if _has_named_rows(axes) and (names := axes.get_yticklabels()):
            depths = [_inches(name).height for name in names]
            needed = max([(a + b) / 2 for a, b in pairwise(depths)] or depths) * _ROW_SPACING
            stretch = max(stretch, needed * np.ptp(axes.get_ylim()) / _inches(axes).height)
    _grow(figure, (stretch - 1) * sum(heights.values()))
    figure.draw_without_rendering()


def _thin_ticks(axes: Axes) -> None:
    """Keep every second or third number on the horizontal axis, if they would touch."""
    low, high = sorted(axes.get_xlim())
    ticks = [
        (at, _inches(text))
        for at, text in zip(axes.get_xticks(), axes.get_xticklabels(), strict=False)
        if low <= at <= high and text.get_text()
    ]
    null = next(
        (place for place, (at, _) in enumerate(ticks) if at == (axes.get_xscale() == "log")), 0
    )
    for step in range(1, len(ticks) + 1):
        kept = ticks[null % step :: step]
        if all(left.x1 + _TICK_GAP <= right.x0 for (_, left), (_, right) in pairwise(kept)):
            if step > 1:
                names = dict(zip(axes.get_xticks(), axes.get_xticklabels(), strict=True))
                offset = axes.xaxis.get_major_formatter().get_offset()
                places = [at for at, _ in kept]
                axes.set_xticks(places, None if offset else [names[at].get_text() for at in places])
            return
