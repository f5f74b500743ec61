// The tree's figure: panning, zooming, pointing and clicking.

import { nodeAt } from "catalogue.js";
import { byId } from "dom.js";
import { embedFigure } from "figure.js";
import { change, openTree, select, state, watch } from "state.js";
import { timeTicks } from "time_axis.js";
import { showValues, showValuesOnPointing } from "tooltip.js";
import { layOut } from "tree_layout.js";
import { FUTURE, highlight, labelWidth, labels, links, lives } from "tree_marks.js";

const REACH = 12; // pixels from a branch within which the pointer finds it
const FIRST_DOT_PIXELS = 14; // the radius of the largest dot, which lies between a label and its branch
const FEWEST_ROWS = 14; // a small tree is not stretched to fill the height
const CROWDED_PIXELS = 9; // with thinner rows, zooming spreads the rows and leaves time alone

let figure = null;
let picture = null;
let wholeView = null;
let isRedrawDue = false;

export async function startTreeView() {
  figure = await embedFigure("tree");
  watch(["tree", "shownCount"], arrange);
  watch(["selected"], reveal);
  watch(["colour", "selected", "theme"], redrawSoon);
  watch(["step"], () => (figure.part("now").location = state.step));
  figure.onViewChange(redrawSoon);
  figure.onResize(refit);

  showValuesOnPointing(figure, find);
  figure.on("tap", (point) => {
    const found = find(point);
    if (found) change({ selected: found.branch, step: found.step });
    figure.element.focus({ preventScroll: true });
  });
  figure.on("doubletap", (point) => {
    const found = find(point);
    if (found) openTree(found.branch);
  });
  byId("zoom-in").onclick = () => zoom(1.6);
  byId("zoom-out").onclick = () => zoom(1 / 1.6);
  byId("zoom-fit").onclick = fit;
}

export function fit() {
  figure.view = wholeView;
}

/** About the selected branch, if it is in view. */
export function zoom(factor) {
  const { left, right, bottom, top } = figure.view;
  const selectedHeight = picture.heights.get(state.selected);
  const y = selectedHeight > bottom && selectedHeight < top ? selectedHeight : (bottom + top) / 2;
  const x = Math.max(left, Math.min(right, state.step));
  const xFactor = isCrowded() && factor > 1 ? 1 : factor;
  moveTo({
    left: x + (left - x) / xFactor,
    right: x + (right - x) / xFactor,
    bottom: y + (bottom - y) / factor,
    top: y + (top - y) / factor,
  });
}

/** By shares of the view's width and height. */
export function pan(across, up) {
  const { left, right, bottom, top } = figure.view;
  const dx = across * (right - left);
  const dy = up * (top - bottom);
  moveTo({ left: left + dx, right: right + dx, bottom: bottom + dy, top: top + dy });
}

/** Selects the next branch up (1) or down (-1). */
export function selectNeighbour(direction) {
  const { shown, heights } = picture;
  const upwards = [...shown].sort((a, b) => heights.get(a) - heights.get(b) || a.firstStep - b.firstStep);
  const next =
    upwards[upwards.indexOf(state.selected) + direction] ?? upwards.find((each) => each === state.selected);
  select(next ?? state.tree.root);
}

/** Unfolds the selected branch if it is in this tree, and brings it into view. */
function reveal() {
  if (!picture.tree.hangsFrom.has(state.selected)) return;
  if (!picture.heights.has(state.selected)) arrange();
  const { bottom, top } = figure.view;
  const y = picture.heights.get(state.selected);
  if (y < bottom || y > top) pan(0, (y - bottom) / (top - bottom) - 0.5);
}

/** What hovering shows, for those who use the keyboard. */
export function showSelectedValues() {
  const node = nodeAt(state.selected, state.step);
  const { left, top } = figure.element.getBoundingClientRect();
  if (node !== null) showValues({ branch: state.selected, node }, { x: left + 26, y: top - 10 });
}

function moveTo(view) {
  const [left, right] = keptWithin(view.left, view.right, wholeView.left, wholeView.right);
  const [bottom, top] = keptWithin(view.bottom, view.top, wholeView.bottom, wholeView.top);
  figure.view = { left, right, bottom, top };
}

function keptWithin(low, high, lowest, highest) {
  const length = Math.min(Math.max(high - low, 2), highest - lowest);
  const start = Math.max(lowest, Math.min(low, highest - length));
  return [start, start + length];
}

function isCrowded() {
  return figure.scale.y < CROWDED_PIXELS;
}

function showsAll(low, high) {
  return figure.view[high] - figure.view[low] > 0.999 * (wholeView[high] - wholeView[low]);
}

/** The heaviest branches, then the selected one and those that it hangs from. */
function unfoldedBranches() {
  const { tree, shownCount, selected } = state;
  const lineage = new Set();
  for (let branch = selected; tree.hangsFrom.has(branch); branch = tree.hangsFrom.get(branch)) {
    lineage.add(branch);
  }
  return tree.branches.filter((branch, place) => place < shownCount || lineage.has(branch));
}

function arrange() {
  const { tree } = state;
  const shown = unfoldedBranches();
  const first = Math.min(...shown.map((branch) => branch.firstStep));
  const right = Math.max(...shown.map((branch) => branch.lastStep)) + 1.2 * FUTURE;
  const width = figure.plot.inner_width;
  const labelPixels = Math.max(...shown.map(labelWidth)) + FIRST_DOT_PIXELS;
  const labelSteps = ((right - first) * labelPixels) / Math.max(width - labelPixels, labelPixels);
  picture = { tree, shown, width, heights: layOut(tree, shown, Math.ceil(labelSteps)) };

  const heights = [...picture.heights.values()];
  const rows = Math.max(...heights) - Math.min(...heights);
  const spare = Math.max(2, 0.02 * rows, (FEWEST_ROWS - rows) / 2);
  wholeView = {
    left: first - labelSteps,
    right,
    bottom: Math.min(...heights) - spare,
    top: Math.max(...heights) + spare,
  };
  figure.plot.x_range.setv({ bounds: [wholeView.left, wholeView.right], min_interval: 0.5 });
  figure.plot.y_range.setv({ bounds: [wholeView.bottom, wholeView.top], min_interval: 2 });
  fit();
  redrawSoon();
}

/** The labels need the same room in pixels at any width. A zoomed view is left as it is. */
function refit() {
  if (!picture) return;
  const isWhole = showsAll("left", "right") && showsAll("bottom", "top");
  if (isWhole && picture.width !== figure.plot.inner_width) arrange();
  else redrawSoon();
}

function redrawSoon() {
  if (isRedrawDue) return;
  isRedrawDue = true;
  queueMicrotask(redraw);
}

function redraw() {
  isRedrawDue = false;
  const { view, scale } = figure;
  const { shown, heights } = picture;
  const inView = shown.filter(
    (branch) => heights.get(branch) > view.bottom - 2 && heights.get(branch) < view.top + 2,
  );
  const layers = { ...links(picture, scale), ...lives(picture, inView, scale) };
  for (const [layer, marks] of Object.entries(layers)) figure.draw(layer, marks);
  figure.labelAxis(timeTicks(scale.x));
  figure.draw("labels", labels(picture, inView, scale, state.selected, view.left));

  figure.draw("highlight", highlight(picture, scale, state.selected));
  byId("plain-key").hidden = !layers.plain.length;
  figure.part("wheel").dimensions = isCrowded() && showsAll("left", "right") ? "height" : "both";
  figure.canPan = !showsAll("left", "right") || !showsAll("bottom", "top");
}

function find({ x, y }) {
  const { scale } = figure;
  let nearest = null;
  let least = Math.max(REACH, scale.x / 2);
  for (const branch of picture.shown) {
    const across = (picture.heights.get(branch) - y) * scale.y;
    if (Math.abs(across) > REACH) continue;
    const step = Math.max(branch.firstStep, Math.min(branch.lastStep, Math.round(x)));
    const node = nodeAt(branch, step);
    const distance = Math.hypot((step - x) * scale.x, across);
    if (node !== null && distance < least) {
      nearest = { branch, node, step };
      least = distance;
    }
  }
  return nearest;
}
