// One of the Bokeh figures that figures.py declares.

import { byId, embeddedJson } from "dom.js";
import { watch } from "state.js";
import { ink } from "theme.js";

const declared = embeddedJson("figures");

export async function embedFigure(name) {
  const views = await Bokeh.embed.embed_item(declared[name], name);
  const [view] = views.roots;
  // Not view.ready, which Bokeh never resolves if one repaint overtakes another.
  while (!view.has_finished()) await new Promise(requestAnimationFrame);
  return new Figure(name, view.model);
}

class Figure {
  constructor(name, plot) {
    this.name = name;
    this.plot = plot;
    this.element = byId(name);
    this.paintAxes();
    watch(["theme"], () => this.paintAxes());
    if (this.part("wheel")) new ResizeObserver(() => this.shareWheel()).observe(document.body);
  }

  /** Where there is a page to scroll, the wheel scrolls it, and zooms only with Ctrl. */
  shareWheel() {
    const pageScrolls = window !== top || document.body.offsetHeight > innerHeight + 1;
    this.part("wheel").modifiers = pageScrolls ? { ctrl: true } : {};
  }

  /** While dragging does not pan, a swipe scrolls the page. */
  set canPan(isOn) {
    this.part("pan").active = isOn;
  }

  part(name) {
    return this.plot.document.get_model_by_name(`${this.name}.${name}`);
  }

  /** Replaces a layer's data with one record per mark. */
  draw(layer, marks) {
    const source = this.part(layer);
    source.data = Object.fromEntries(source.columns().map((key) => [key, marks.map((mark) => mark[key])]));
  }

  /** `ticks` maps each place on the figure's named axis to its label. */
  labelAxis(ticks) {
    this.part("axis").ticker.ticks = [...ticks.keys()];
    this.part("axis").major_label_overrides = ticks;
  }

  get view() {
    const { x_range: x, y_range: y } = this.plot;
    return { left: x.start, right: x.end, bottom: y.start, top: y.end };
  }

  set view({ left, right, bottom, top }) {
    this.plot.x_range.setv({ start: left, end: right });
    this.plot.y_range.setv({ start: bottom, end: top });
  }

  /** Pixels per unit, on linear axes. */
  get scale() {
    const { left, right, bottom, top } = this.view;
    return { x: this.plot.inner_width / (right - left), y: this.plot.inner_height / (top - bottom) };
  }

  /** `event` is one of Bokeh's, such as "tap"; the listener gets its x and y on the axes. */
  on(event, listener) {
    this.plot.on_event(event, listener);
  }

  onResize(listener) {
    const { inner_width, inner_height } = this.plot.properties;
    this.plot.on_change([inner_width, inner_height], listener);
  }

  onViewChange(listener) {
    for (const range of [this.plot.x_range, this.plot.y_range]) {
      range.on_change([range.properties.start, range.properties.end], listener);
    }
  }

  paintAxes() {
    for (const axis of [...this.plot.below, ...this.plot.left]) {
      axis.setv({
        axis_line_color: ink.edge,
        major_tick_line_color: ink.faint,
        major_label_text_color: ink.quiet,
      });
    }
    for (const guide of this.plot.center) {
      guide.setv(
        guide.type === "Grid" ? { grid_line_color: ink.grid } : { line_color: ink.accent, line_alpha: 0.6 },
      );
    }
  }
}
