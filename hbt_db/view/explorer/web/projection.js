// The host of the tree's main branch at the chosen time, seen along one axis.

import { branchOfTrack, branches, isSatellite, nodeAt, nodes, nodesOf, offset, valueAt } from "catalogue.js";
import { colourOf } from "colours.js";
import { byId } from "dom.js";
import { embedFigure } from "figure.js";
import { change, state, watch } from "state.js";
import { ink } from "theme.js";
import { showValuesOnPointing } from "tooltip.js";
import { relativeRadius } from "tree_layout.js";
import { counted, number, whole } from "words.js";

const LARGEST_DOT = 28; // pixels
const ARROW_INSET = 0.9; // of the way from the middle of the view to its edge
const FRAMED_SHARE = 0.95; // of the members; the farthest may need zooming out

let figure = null;
let halfWidth = 1;
let dots = [];
let chosen = null; // the selected branch's dot

export async function startProjection() {
  figure = await embedFigure("projection");
  watch(["tree"], frame);
  watch(["step", "selected", "colour", "theme"], redraw);
  byId("plane").onchange = redraw;
  figure.onResize(() => zoom(1));
  figure.onViewChange(pointToChosen);
  figure.on("doubletap", fit);
  byId("host-zoom-in").onclick = () => zoom(1.6);
  byId("host-zoom-out").onclick = () => zoom(1 / 1.6);
  byId("host-fit").onclick = fit;
  byId("show-chosen").onclick = () => show(0, 0, 1.2 * Math.max(halfWidth, Math.hypot(chosen.x, chosen.y)));
  figure.on("tap", (point) => {
    const found = find(point);
    if (found) change({ selected: found.branch });
  });
  showValuesOnPointing(figure, find);
}

/** Every subhalo of the page at a step, about the central of the root's host if the page holds it. */
function surroundings(step) {
  const rootNode = nodeAt(state.tree.root, step);
  if (rootNode === null) return null;
  const central = branchOfTrack.get(nodes.central[rootNode]) ?? state.tree.root;
  const centre = nodeAt(central, step);
  const subhaloes = [];
  for (const branch of branches) {
    const node = nodeAt(branch, step);
    if (node === null) continue;
    const [x, y, z] = ["x", "y", "z"].map((axis) => offset(node, centre, axis));
    subhaloes.push({ branch, node, x, y, z, isMember: nodes.central[node] === nodes.central[rootNode] });
  }
  subhaloes.sort((a, b) => nodes.m_bound[b.node] - nodes.m_bound[a.node]);
  return { central, centre, subhaloes };
}

/** One comoving frame serves at all times, so that the host is seen to assemble. */
function frame() {
  const { centre, subhaloes } = surroundings(state.tree.root.lastStep);
  const reaches = subhaloes.filter((each) => each.isMember).map(({ x, y, z }) => Math.hypot(x, y, z));
  const radius = valueAt("hosts.r200c", centre) || 3 * valueAt("subhaloes.r_half", centre) || 0.1;
  reaches.sort((a, b) => a - b);
  halfWidth = Math.max(1.6 * radius, reaches[Math.floor(FRAMED_SHARE * reaches.length)]);
  fit();
}

function fit() {
  show(0, 0, 1.05 * halfWidth);
}

function zoom(factor) {
  const { x, y, half } = currentSquare();
  show(x, y, half / factor);
}

/** The middle of the view, and half of its shorter side. These are what resizing keeps. */
function currentSquare() {
  const { left, right, bottom, top } = figure.view;
  return { x: (left + right) / 2, y: (bottom + top) / 2, half: Math.min(right - left, top - bottom) / 2 };
}

function show(x, y, half) {
  const { inner_width: width, inner_height: height } = figure.plot;
  const aspect = width / height || 1; // a hidden page has no size
  const across = half * Math.max(1, aspect);
  const up = half * Math.max(1, 1 / aspect);
  figure.view = { left: x - across, right: x + across, bottom: y - up, top: y + up };
}

function redraw() {
  const host = surroundings(state.step);
  if (!host) {
    dots = [];
    chosen = null;
    for (const layer of ["sphere", "nodes", "trail", "ring"]) figure.draw(layer, []);
    byId("host-title").textContent = `Track ${state.tree.root.trackId} is not resolved`;
    byId("host-note").textContent = "";
    return pointToChosen();
  }
  const plane = [...byId("plane").value];
  const isNear = ({ x, y, z }) => Math.hypot(x, y, z) < 2 * halfWidth;
  dots = host.subhaloes
    .filter((each) => each.isMember || each.branch === state.selected || isNear(each))
    .map((each) => dotOf(each, host, plane));
  chosen = dots.find((dot) => dot.branch === state.selected) ?? null;
  const members = dots.filter((dot) => dot.isMember);
  const radius = isSatellite(host.central, host.centre) ? NaN : valueAt("hosts.r200c", host.centre);

  figure.draw("sphere", radius ? [{ x: 0, y: 0, radius, colour: ink.grid, edge: ink.faint }] : []);
  figure.draw("nodes", dots);
  figure.draw("trail", [trail(host.central, plane)]);
  const isRinged = chosen && chosen.branch !== host.central;
  figure.draw("ring", isRinged ? [{ ...chosen, size: chosen.size + 7, colour: ink.text }] : []);
  describe(host, members.length - 1, radius);
  pointToChosen();
}

/** If the selected branch is out of view, an arrow at the edge and a line of words say where it is. */
function pointToChosen() {
  if (!state.tree) return;
  const { x, y, half } = currentSquare();
  const { right, top } = figure.view;
  figure.canPan = !matchMedia("(pointer: coarse)").matches || half < halfWidth;

  const [dx, dy] = chosen ? [chosen.x - x, chosen.y - y] : [0, 0];
  const outside = Math.max(Math.abs(dx) / (right - x), Math.abs(dy) / (top - y));
  const share = ARROW_INSET / outside;
  const arrow = { x: x + share * dx, y: y + share * dy, angle: Math.atan2(-dx, dy), colour: ink.text };
  figure.draw("arrow", outside > 1 ? [arrow] : []);
  byId("show-chosen").hidden = !(outside > 1);
  byId("whereabouts").textContent = whereabouts(outside > 1);
}

function whereabouts(isOutside) {
  const track = `Track ${state.selected.trackId}`;
  if (isOutside) return `${track} is out of view, ${number(chosen.distance)} comoving Mpc/h from the central.`;
  if (chosen) return "";
  const isResolved = nodeAt(state.selected, state.step) !== null;
  return `${track} ${isResolved ? "has no central to be drawn about" : "is not resolved"} in this snapshot.`;
}

function dotOf(subhalo, host, [across, up]) {
  const scaledTo = { peakMass: Math.max(state.tree.peakMass, host.central.peakMass) };
  return {
    ...subhalo,
    x: subhalo[across],
    y: subhalo[up],
    distance: Math.hypot(subhalo.x, subhalo.y, subhalo.z),
    size: Math.max(4, LARGEST_DOT * relativeRadius(nodes.m_bound[subhalo.node], scaledTo)),
    colour: colourOf(subhalo.branch, subhalo.node),
    edge: ink.card,
    alpha: subhalo.isMember ? 0.95 : 0.25,
  };
}

/** Where the selected branch has been so far, as seen from the present central. */
function trail(central, [across, up]) {
  const line = { xs: [], ys: [], colour: ink.quiet };
  for (const node of nodesOf(state.selected)) {
    const centre = nodeAt(central, nodes.step[node]);
    if (centre === null || nodes.step[node] > state.step) continue;
    line.xs.push(offset(node, centre, across));
    line.ys.push(offset(node, centre, up));
  }
  return line;
}

function describe({ central, centre }, heldCount, radius) {
  const trueCount = valueAt("hosts.n_subhaloes", centre) - 1;
  const satellites =
    trueCount > heldCount
      ? `${whole(heldCount)} of its ${counted(trueCount, "satellite")}`
      : counted(heldCount, "satellite");
  byId("host-title").textContent = `Track ${central.trackId} and ${satellites}`;
  const circle = radius ? " Circle: R200c." : "";
  byId("host-note").textContent = `Axes: comoving Mpc/h.${circle} Pale dots: outside this host.`;
}

function find({ x, y }) {
  const pixels = (dot) => Math.hypot(dot.x - x, dot.y - y) * figure.scale.x;
  const touched = dots.filter((dot) => pixels(dot) < Math.max(8, dot.size / 2));
  return touched.sort((a, b) => pixels(a) - pixels(b))[0] ?? null;
}
