// A subhalo's values, beside the pointer.

import { columns, isSatellite, nodes, valueAt } from "catalogue.js";
import { byId, element, quiet } from "dom.js";
import { state } from "state.js";
import { epoch, unitOf, valueOf } from "words.js";

const USUAL_COLUMNS = [
  "subhaloes.m_bound",
  "subhaloes.n_bound",
  "subhaloes.v_max",
  "subhaloes.r_half",
  "galaxies.m_star",
  "galaxies.sfr",
  "orbits.distance",
];
const MARGIN = 14; // pixels

const tooltip = byId("tooltip");
const pointer = { x: 0, y: 0 };
addEventListener(
  "pointermove",
  (event) => Object.assign(pointer, { x: event.clientX, y: event.clientY }),
  true,
);

/** `find` takes a point on the figure's axes, and returns the branch and node there, or null. */
export function showValuesOnHover(figure, find) {
  figure.on("mousemove", (point) => {
    const found = find(point);
    figure.element.style.cursor = found ? "pointer" : "";
    if (found) showValues(found, pointer);
    else hideValues();
  });
  figure.element.addEventListener("pointerleave", hideValues);
}

export function hideValues() {
  tooltip.hidden = true;
}

export function showValues({ branch, node }, place) {
  const role = isSatellite(branch, node) ? `satellite of ${nodes.central[node]}` : "central";
  tooltip.replaceChildren(
    element("p", {}, element("b", {}, `Track ${branch.trackId}`), `, ${role}`),
    element("p", {}, quiet(epoch(nodes.step[node]))),
    element("dl", {}, ...valueRows(node)),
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
  const keys = [...new Set([state.colour, ...USUAL_COLUMNS])].filter(
    (key) => !Number.isNaN(valueAt(key, node)),
  );
  return keys.flatMap((key) => {
    const column = columns.get(key);
    return [
      element("dt", {}, column.name),
      element("dd", {}, valueOf(column, valueAt(key, node)), " ", quiet(unitOf(column))),
    ];
  });
}
