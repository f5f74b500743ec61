// A subhalo's values, beside the pointer or the finger.

import { columns, nodes, valueAt } from "catalogue.js";
import { byId, element, quiet } from "dom.js";
import { state } from "state.js";
import { epoch, number, roleOf, unitOf, valueOf } from "words.js";

const DISTANCE = "orbits.distance";
const USUAL_COLUMNS = [
  "subhaloes.m_bound",
  "subhaloes.n_bound",
  "subhaloes.v_max",
  "subhaloes.r_half",
  "galaxies.m_star",
  "galaxies.sfr",
  DISTANCE,
];
const MARGIN = 14; // pixels

const tooltip = byId("tooltip");
const pointer = { x: 0, y: 0 };
const follow = (event) => Object.assign(pointer, { x: event.clientX, y: event.clientY });
addEventListener("pointermove", follow, true);
addEventListener("pointerdown", follow, true);
addEventListener("touchstart", hideValues, true);
addEventListener("scroll", hideValues);

/** `find` takes a point on the figure's axes, and returns what `showValues` takes, or null. */
export function showValuesOnPointing(figure, find) {
  const show = (point) => {
    const found = find(point);
    figure.element.style.cursor = found ? "pointer" : "";
    if (found) showValues(found, pointer);
    else hideValues();
  };
  figure.on("mousemove", show);
  figure.on("tap", show);
  figure.element.addEventListener("pointerleave", (event) => {
    if (event.pointerType === "mouse") hideValues(); // a finger leaves as soon as it is lifted
  });
}

/** The colour's column, and the usual ones that the page holds. */
export function listedColumns() {
  return [...new Set([state.colour, ...USUAL_COLUMNS])].map((key) => columns.get(key)).filter(Boolean);
}

export function hideValues() {
  tooltip.hidden = true;
}

/** `orbit` is the distance that a chart plots, and the track it is from. By default it is the host's central. */
export function showValues({ branch, node, orbit }, place) {
  tooltip.replaceChildren(
    element("p", {}, element("b", {}, `Track ${branch.trackId}`), `, ${roleOf(branch, node)}`),
    element("p", {}, quiet(epoch(nodes.step[node]))),
    element("dl", {}, ...valueRows(node), ...distanceRow(node, orbit)),
  );
  if (!nodes.isDetailed[node]) tooltip.append(quiet("This page has its other columns at its peak only."));
  tooltip.hidden = false;

  const { width, height } = tooltip.getBoundingClientRect();
  const fitsRight = place.x + MARGIN + width < innerWidth;
  const fitsBelow = place.y + MARGIN + height < innerHeight;
  tooltip.style.left = `${Math.max(0, fitsRight ? place.x + MARGIN : place.x - MARGIN - width)}px`;
  tooltip.style.top = `${Math.max(0, fitsBelow ? place.y + MARGIN : place.y - MARGIN - height)}px`;
}

function valueRows(node) {
  return listedColumns()
    .filter(({ key }) => key !== DISTANCE && !Number.isNaN(valueAt(key, node)))
    .flatMap((column) => row(column.name, valueOf(column, valueAt(column.key, node)), unitOf(column)));
}

function distanceRow(node, orbit = { from: nodes.central[node], distance: valueAt(DISTANCE, node) }) {
  if (Number.isNaN(orbit.distance)) return [];
  return row(`distance from ${orbit.from}`, number(orbit.distance), "physical Mpc/h");
}

function row(name, value, unit) {
  return [element("dt", {}, name), element("dd", {}, value, " ", quiet(unit))];
}
