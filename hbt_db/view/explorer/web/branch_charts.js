// The selected branch's mass history and orbit.

import { branchOfTrack, isSatellite, nodeAt, nodes, nodesOf, offset, snapshots, valueAt } from "catalogue.js";
import { colourOf } from "colours.js";
import { byId } from "dom.js";
import { eventsOf } from "events.js";
import { embedFigure } from "figure.js";
import { goToStep, state, watch } from "state.js";
import { ink } from "theme.js";
import { showValuesOnPointing } from "tooltip.js";
import { powerOfTen } from "words.js";

const ORBITS_OF_A_CENTRAL = 5;

let massChart = null;
let orbitChart = null;
const dotsOf = new Map(); // each chart's

export async function startBranchCharts() {
  [massChart, orbitChart] = await Promise.all([embedFigure("mass"), embedFigure("orbit")]);
  watch(["selected", "colour", "theme"], drawMass);
  watch(["selected", "colour", "theme"], drawOrbit);
  for (const chart of [massChart, orbitChart]) {
    watch(["step"], () => (chart.part("now").location = snapshots[state.step].time));
    showValuesOnPointing(chart, (point) => dotNearest(chart, point));
    chart.on("tap", (point) => {
      const found = dotNearest(chart, point);
      if (found) goToStep(nodes.step[found.node]);
    });
  }
}

function timeOf(node) {
  return snapshots[nodes.step[node]].time;
}

/** The nearest in time; of several orbits, the nearest in height then. */
function dotNearest(chart, { x, y }) {
  const nearer = (a, b) => Math.abs(a.x - x) - Math.abs(b.x - x) || Math.abs(a.y - y) - Math.abs(b.y - y);
  return dotsOf.get(chart).toSorted(nearer)[0] ?? null;
}

/** With its events: it sinks or is disrupted one snapshot after it is last seen. */
function lifetime(branch) {
  const start = timeOf(branch.firstNode);
  const end = Math.max(timeOf(branch.lastNode), ...eventsOf(branch).map(({ step }) => snapshots[step].time));
  const spare = 0.04 * (end - start) || 0.1;
  return { left: start - spare, right: end + spare };
}

function dot(branch, node, y) {
  return { branch, node, x: timeOf(node), y, size: 4.5, colour: colourOf(branch, node), edge: ink.card };
}

function mark(x, y, marker) {
  return { x, y, marker, size: 9, colour: ink.card, edge: ink.gap };
}

function line(points, colour) {
  return { xs: points.map((point) => point.x), ys: points.map((point) => point.y), colour };
}

function drawMass() {
  const branch = state.selected;
  const dots = nodesOf(branch).map((node) => dot(branch, node, nodes.m_bound[node]));
  const marks = eventsOf(branch)
    .filter((event) => event.marker)
    .map((event) => {
      const lastSeen = dots.findLast((each) => each.x <= event.time);
      return mark(event.time, lastSeen.y, event.marker);
    });
  dotsOf.set(massChart, dots);
  massChart.draw("curve", [line(dots, ink.faint)]);
  massChart.draw("nodes", dots);
  massChart.draw("marks", marks);

  // At least a decade, so that small changes look small.
  const lowest = Math.min(...dots.map((each) => each.y));
  const spare = Math.max(1.5, Math.sqrt((12 * lowest) / branch.peakMass));
  const bottom = lowest / spare;
  const top = branch.peakMass * spare;
  massChart.view = { ...lifetime(branch), bottom, top };
  massChart.labelAxis(massTicks(bottom, top));
}

function massTicks(bottom, top) {
  const decades = Math.log10(top / bottom);
  const ticks = new Map();
  for (let power = Math.floor(Math.log10(bottom)); 10 ** power < top; power += Math.ceil(decades / 5)) {
    ticks.set(10 ** power, powerOfTen(power));
    if (decades < 2) ticks.set(3 * 10 ** power, `3×${powerOfTen(power)}`);
  }
  return ticks;
}

/** The central of its last host, or what it merged into. A final central's host must outweigh it. */
function orbitedBy(branch) {
  const hosts = nodesOf(branch)
    .filter((node) => isSatellite(branch, node))
    .map((node) => branchOfTrack.get(nodes.central[node]));
  if (branch.parent) return hosts.findLast(Boolean) ?? branch.parent;
  return hosts.findLast((host) => host?.peakMass > branch.peakMass);
}

/** Its own orbit; or for a central, those of its heaviest branches. */
export function orbitsShownFor(branch) {
  const central = orbitedBy(branch) ?? branch;
  const heaviest = branch.children.toSorted((a, b) => b.peakMass - a.peakMass).slice(0, ORBITS_OF_A_CENTRAL);
  return { central, orbiting: central === branch ? heaviest : [branch] };
}

/** Physical distances at the snapshots, and at the measured turning points between them. */
function orbitOf(branch, central) {
  const dots = [];
  for (const node of nodesOf(branch)) {
    const centre = nodeAt(central, nodes.step[node]);
    if (centre === null) continue;
    const comoving = Math.hypot(...["x", "y", "z"].map((axis) => offset(node, centre, axis)));
    const physical = comoving * snapshots[nodes.step[node]].scale_factor;
    dots.push({ ...dot(branch, node, physical), orbit: { from: central.trackId, distance: physical } });
  }
  const turns = branch.milestones
    .filter((each) => each.other_track_id === central.trackId && each.distance !== null)
    .map((each) => mark(each.time, each.distance, "circle"));
  return { dots, turns, path: [...dots, ...turns].sort((a, b) => a.x - b.x) };
}

/** The central's R200c, physical, wherever it leads its group. */
function radiiOf(central) {
  return nodesOf(central).map((node) => {
    const comoving = isSatellite(central, node) ? NaN : valueAt("hosts.r200c", node);
    return { x: timeOf(node), y: comoving * snapshots[nodes.step[node]].scale_factor };
  });
}

function drawOrbit() {
  const branch = state.selected;
  const { central, orbiting } = orbitsShownFor(branch);
  const isOwn = central !== branch;
  const orbits = orbiting.map((each) => orbitOf(each, central));
  const dots = orbits.flatMap((orbit) => orbit.dots);
  const radii = radiiOf(central);

  byId("orbit-title").textContent = isOwn
    ? `Distance from track ${central.trackId}`
    : `Orbits about track ${central.trackId}`;
  dotsOf.set(orbitChart, dots);
  orbitChart.draw("reference", [line(radii, ink.quiet)]);
  orbitChart.draw(
    "curve",
    orbits.map(({ path }) => line(path, isOwn ? ink.faint : ink.satellite)),
  );
  orbitChart.draw("nodes", isOwn ? dots : []);
  orbitChart.draw("marks", isOwn ? orbits[0].turns : []);

  const span = lifetime(branch);
  const isInSpan = ({ x, y }) => y > 0 && x >= span.left && x <= span.right;
  const heights = [...orbits.flatMap((orbit) => orbit.path), ...radii]
    .filter(isInSpan)
    .map((point) => point.y);
  orbitChart.view = { ...span, bottom: 0, top: 1.2 * Math.max(0.001, ...heights) };
  const label = { text: "R200c", colour: ink.quiet, font_size: "10px" };
  orbitChart.draw(
    "labels",
    radii
      .filter(isInSpan)
      .slice(-1)
      .map((end) => ({ ...end, ...label })),
  );
}
