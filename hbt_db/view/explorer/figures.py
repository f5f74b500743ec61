"""The page's four Bokeh figures, empty. The scripts find each part by its name, and give it data and colours.

No text of the user's goes into a figure, because Bokeh would read it as TeX.
"""

from typing import Any

from bokeh import models
from bokeh.core.properties import value
from bokeh.models.annotations.geometry import Span
from bokeh.plotting import figure

_FONT = "Inter, system-ui, sans-serif"
_STYLE_COLUMNS = ("colour", "edge", "size", "width", "alpha", "marker", "font_size")
_DOTS = {"size": "size", "fill_color": "colour", "line_color": "edge"}


def tree() -> figure:
    plot = _blank("tree", zoomable=True)
    plot.min_border_left = 36  # for the zoom buttons
    plot.yaxis.visible = False
    plot.ygrid.visible = False
    plot.xaxis.name = "tree.axis"
    plot.xaxis.ticker = models.FixedTicker(ticks=[])
    _add_time_line(plot)
    _add(plot, "highlight", "multi_line", "xs ys", line_color="colour", line_width="width", line_cap="round")
    _add(plot, "mergers", "bezier", "x0 y0 x1 y1 cx0 cy0 cx1 cy1", line_color="colour", line_width="width")
    for name, dashes in (("satellites", [1, 3]), ("splinters", [5, 3])):
        curve = "x0 y0 x1 y1 cx0 cy0 cx1 cy1"
        _add(plot, name, "bezier", curve, line_color="colour", line_width="width", line_dash=dashes)
    for name in ("plain", "lives"):
        _add(plot, name, "segment", "x0 y0 x1 y1", line_color="colour", line_width="width")
    _add(plot, "gaps", "segment", "x0 y0 x1 y1", line_color="colour", line_width=2, line_dash=[2, 3])
    _add(plot, "nodes", "scatter", "x y", line_width=0.6, **_DOTS)
    _add_labels(plot, x_offset=-4, text_baseline="middle")
    return plot


def projection() -> figure:
    plot = _blank("projection", zoomable=True)
    plot.min_border_left = 44  # or longer tick labels would move the frame
    plot.grid.visible = False
    plot.axis.ticker = models.AdaptiveTicker(num_minor_ticks=0, desired_num_ticks=5)
    _add(plot, "sphere", "circle", "x y radius", fill_color="colour", line_color="edge", line_dash=[4, 4])
    _add(plot, "nodes", "scatter", "x y", line_width=0.8, fill_alpha="alpha", line_alpha="alpha", **_DOTS)
    _add(plot, "trail", "multi_line", "xs ys", line_color="colour", line_width=1.5)
    _add(plot, "ring", "scatter", "x y", size="size", fill_color=None, line_color="colour", line_width=2)
    _add(plot, "arrow", "scatter", "x y angle", marker="triangle_pin", size=13, color="colour")
    return plot


def chart(name: str, y_axis_type: str) -> figure:
    """A quantity along the selected branch, against time."""
    plot = _blank(name, zoomable=False, y_axis_type=y_axis_type)
    plot.min_border_right = 10
    plot.xaxis.ticker = models.BasicTicker(desired_num_ticks=4)
    plot.xgrid.visible = False
    plot.yaxis.name = f"{name}.axis"
    plot.yaxis.ticker = (
        models.FixedTicker(ticks=[]) if y_axis_type == "log" else models.BasicTicker(desired_num_ticks=4)
    )
    _add_time_line(plot)
    _add(plot, "reference", "multi_line", "xs ys", line_color="colour", line_dash=[4, 4])
    _add(plot, "curve", "multi_line", "xs ys", line_color="colour", line_width=1.5)
    _add(plot, "nodes", "scatter", "x y", line_width=0, **_DOTS)
    _add(plot, "marks", "scatter", "x y", marker="marker", line_width=1.3, **_DOTS)
    _add_labels(plot, y_offset=-2, text_baseline="bottom")
    return plot


def _blank(name: str, zoomable: bool, **options: Any) -> figure:
    plot = figure(
        name=name,
        x_range=models.Range1d(start=1, end=10),
        y_range=models.Range1d(start=1, end=10),
        sizing_mode="stretch_both",
        tools="",
        toolbar_location=None,
        context_menu=None,
        background_fill_color=None,
        border_fill_color=None,
        outline_line_color=None,
        lod_threshold=None,
        **options,
    )
    if zoomable:
        wheel = models.WheelZoomTool(name=f"{name}.wheel", maintain_focus=False, zoom_on_axis=False)
        plot.add_tools(models.PanTool(name=f"{name}.pan"), wheel)
        plot.toolbar.active_scroll = wheel
    plot.xaxis.formatter = models.BasicTickFormatter(use_scientific=False)
    plot.axis.major_label_text_font = _FONT
    plot.axis.major_label_text_font_size = "11px"
    plot.axis.major_tick_in = 0
    plot.axis.major_tick_out = 3
    plot.axis.minor_tick_line_color = None
    return plot


def _add(plot: figure, name: str, glyph: str, coordinates: str, **style: Any) -> None:
    """A layer whose data source is called "FIGURE.LAYER"."""
    fields = {field: field for field in coordinates.split()}
    styled_by = [each for each in style.values() if each in _STYLE_COLUMNS]
    source = models.ColumnDataSource(
        {column: [] for column in [*fields, *styled_by]}, name=f"{plot.name}.{name}"
    )
    getattr(plot, glyph)(source=source, **fields, **style)


def _add_labels(plot: figure, **placing: Any) -> None:
    font = {"text_font": value(_FONT), "text_font_size": "font_size", "text_color": "colour"}
    _add(plot, "labels", "text", "x y text", text_align="right", **font, **placing)


def _add_time_line(plot: figure) -> None:
    plot.add_layout(
        Span(name=f"{plot.name}.now", location=0, dimension="height", level="underlay", line_width=1)
    )
