// The host of the tree's main branch at the chosen time, seen along one axis.

import { branchOfTrack, branches, isSatellite, nodeAt, nodes, nodesOf, offset, valueAt } from "catalogue.js";
import { colourOf } from "colours.js";
import { byId } from "dom.js";
import { embedFigure } from "figure.js";
import { change, state, watch } from "state.js";
import { ink } from "theme.js";
import { showValuesOnHover } from "tooltip.js";
import { relativeRadius } from "tree_layout.js";
import { counted, whole } from "words.js";

const LARGEST_DOT = 28; // pixels
const FRAMED_SHARE = 0.95; // of the members; the farthest may need zooming out

let figure = null;
let halfWidth = 1;
let dots = [];

export async function startProjection() {
  figure = await embedFigure("projection");
  watch(["tree"], frame);
  watch(["step", "selected", "colour", "theme"], redraw);
  byId("plane").onchange = redraw;
  figure.onResize(fit);
  figure.on("doubletap", fit);
  figure.on("tap", (point) => {
    const found = find(point);
    if (found) change({ selected: found.branch });
  });
  showValuesOnHover(figure, find);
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
  const { inner_width: width, inner_height: height } = figure.plot;
  const perPixel = (1.05 * halfWidth) / Math.min(width, height);
  if (!Number.isFinite(perPixel)) return; // the page is hidden
  figure.view = {
    left: -perPixel * width,
    right: perPixel * width,
    bottom: -perPixel * height,
    top: perPixel * height,
  };
}

function redraw() {
  const host = surroundings(state.step);
  if (!host) {
    dots = [];
    for (const layer of ["sphere", "nodes", "trail", "ring"]) figure.draw(layer, []);
    byId("host-title").textContent = "No host";
    byId("host-note").textContent = `Track ${state.tree.root.trackId} is not resolved in this snapshot.`;
    return;
  }
  const plane = [...byId("plane").value];
  const isNear = ({ x, y, z }) => Math.hypot(x, y, z) < 2 * halfWidth;
  dots = host.subhaloes
    .filter((each) => each.isMember || isNear(each))
    .map((each) => dotOf(each, host, plane));
  const members = dots.filter((dot) => dot.isMember);
  const radius = isSatellite(host.central, host.centre) ? NaN : valueAt("hosts.r200c", host.centre);

  figure.draw("sphere", radius ? [{ x: 0, y: 0, radius, colour: ink.grid, edge: ink.faint }] : []);
  figure.draw("nodes", dots);
  figure.draw("trail", [trail(host.central, plane)]);
  const chosen = dots.filter((dot) => dot.branch === state.selected && dot.branch !== host.central);
  figure.draw(
    "ring",
    chosen.map((dot) => ({ ...dot, size: dot.size + 7, colour: ink.text })),
  );
  describe(host, members.length - 1, radius);
}

function dotOf(subhalo, host, [across, up]) {
  const scaledTo = { peakMass: Math.max(state.tree.peakMass, host.central.peakMass) };
  return {
    ...subhalo,
    x: subhalo[across],
    y: subhalo[up],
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
