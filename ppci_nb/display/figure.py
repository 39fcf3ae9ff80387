"""Figures in ArviZ's style, drawn without pyplot or rcParams, and so safe in a thread.

Importing this module imports Matplotlib, so drawing functions import it when they are called.
"""

import base64
import io
import threading
from collections.abc import Sequence
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from ppci_nb.display import fonts
from ppci_nb.display.colours import BLUE, FAINT, GREY, INK, ORANGE  # noqa: F401
from ppci_nb.wording import Notation, shortened

_WIDTH = 7.0
_SCREEN_DPI, _SHARPNESS = 96, 2
_FONT_SIZE = 9
# Journals refuse the Type 3 fonts that Matplotlib embeds by default.
_TRUETYPE = {"pdf.fonttype": 42, "ps.fonttype": 42}
_SAVING = threading.RLock()


class Plot(Figure):
    """A figure that has alt text and shows itself in a notebook."""

    alt = ""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """As Matplotlib's, but with TrueType fonts in a PDF or an EPS file."""
        # Only rcParams can ask for them, so these two are set for the call and then put back.
        settings: Any = matplotlib.rcParams
        with _SAVING:
            before = {name: settings[name] for name in _TRUETYPE}
            settings.update(_TRUETYPE)
            try:
                super().savefig(*arguments, **options)
            finally:
                settings.update(before)

    def _repr_html_(self) -> str:
        return str(image(self))

    def _repr_png_(self) -> tuple[bytes, dict[str, Any]]:
        return _png(self), {"width": round(self.get_figwidth() * _SCREEN_DPI), "alt": self.alt}


def canvas(
    height: float, columns: int = 1, rows: int = 1, **layout: Any
) -> tuple[Plot, list[Axes]]:
    """A figure of the report's width and `height` inches, with its axes in reading order."""
    figure = Plot((_WIDTH, height), facecolor="white", layout="constrained")
    FigureCanvasAgg(figure)
    panels = list(figure.subplots(rows, columns, squeeze=False, **layout).flat)
    for axes in panels:
        axes.set_facecolor("white")
        axes.set_prop_cycle(color=[BLUE, ORANGE, GREY, "#7c2695"])
        axes.grid(False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set(color=GREY, linewidth=0.8)
        axes.tick_params(color=GREY, labelcolor=INK, labelsize=_FONT_SIZE - 0.5, length=3)
        axes.locator_params(nbins=6 if columns == 1 else 4)
    return figure, panels


def message(text: str) -> Plot:
    """In place of a plot that has nothing to show."""
    figure, (axes,) = canvas(0.6)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", va="center", color=INK, fontsize=_FONT_SIZE)
    return finished(figure, text)


def name_rows(axes: Axes, names: Sequence[str], longest: int = 30) -> None:
    """Label the positions 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), [fonts.drawable(shortened(name, longest)) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def write_ticks(axis: Axis, notation: Notation) -> None:
    """A lift's ticks are percentages."""
    if notation.is_lift:
        axis.set_major_formatter(lambda value, _: notation.exact(value).replace("-", "−"))


def without_y_axis(axes: Axes) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def legend(figure: Figure, axes: Axes) -> None:
    """The labelled artists of `axes`, in a row above the figure."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=min(len(labels), 4),
        frameon=False,
        fontsize=_FONT_SIZE,
        labelcolor=INK,
        handletextpad=0.4,
    )


def finished(figure: Plot, alt: str) -> Plot:
    """Give the figure its alt text and type, and keep users' text from being read as TeX."""
    figure.alt = alt
    figure.set_label(alt)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_ticklabels()  # Tick labels get their text only when asked for it.
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set(color=INK, fontsize=_FONT_SIZE)
    for text in figure.findobj(Text):
        text.set_usetex(False)
        if not (text.get_text().isascii() and text.get_text().isprintable()):
            text.set_text(fonts.drawable(text.get_text()))
            text.set_fontfamily([*text.get_fontfamily(), *fonts.families(text.get_text())])
        if "$" in text.get_text() and not text.get_text().startswith(r"$\mathdefault{"):
            text.set_parse_math(False)
    return figure


def image(figure: Figure) -> Markup:
    """An HTML image with its alt text."""
    return Markup('<img alt="{}" width="{}" src="data:image/png;base64,{}">').format(
        figure.get_label(),
        round(figure.get_figwidth() * _SCREEN_DPI),
        base64.b64encode(_png(figure)).decode(),
    )


def _png(figure: Figure) -> bytes:
    """With a small palette, which takes a third of the space."""
    drawn, dpi = FigureCanvasAgg(figure), figure.dpi
    figure.set_dpi(_SCREEN_DPI * _SHARPNESS)
    try:
        drawn.draw()
        pixels = Image.frombytes("RGBA", drawn.get_width_height(), bytes(drawn.buffer_rgba()))
    finally:
        figure.set_dpi(dpi)
    reduced = pixels.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    # Averaging leaves the background a shade off white, which would show against the page.
    palette = reduced.getpalette() or []
    reduced.putpalette([255 if channel > 250 else channel for channel in palette])
    buffer = io.BytesIO()
    reduced.save(buffer, "PNG")
    return buffer.getvalue()
