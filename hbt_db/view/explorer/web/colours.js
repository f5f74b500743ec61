// The colour of a node, the menu that chooses what it shows, and the key beside the menu.

import { columns, isSatellite, nodes, valueAt } from "catalogue.js";
import { byId, element, embeddedJson, quiet } from "dom.js";
import { change, state, watch } from "state.js";
import { ink } from "theme.js";
import { stateOf, unitOf, valueOf } from "words.js";

const PALETTES = embeddedJson("palettes");
const LOG_RATIO = 20; // a column with a wider range gets a logarithmic scale

const CATEGORIES = {
  role: {
    label: "role",
    inks: { central: "central", satellite: "satellite" },
    of: (branch, node) => (isSatellite(branch, node) ? "satellite" : "central"),
  },
  fate: {
    label: "fate",
    inks: { central: "central", satellite: "satellite", sunk: "gap", disrupted: "faint" },
    of: stateOf,
  },
};

let scale = null;

export function startColours() {
  const menu = byId("colour");
  for (const [key, { label }] of Object.entries(CATEGORIES)) menu.append(new Option(label, key));
  const groups = new Map();
  for (const column of columns.values()) {
    if (!groups.has(column.table)) groups.set(column.table, element("optgroup", { label: column.table }));
    groups
      .get(column.table)
      .append(element("option", { value: column.key, title: column.meaning }, column.name));
  }
  menu.append(...groups.values());
  menu.onchange = () => change({ colour: menu.value });
  watch(["tree", "colour", "theme"], refresh);
}

export function colourOf(branch, node) {
  const category = CATEGORIES[state.colour];
  if (category) return ink[category.inks[category.of(branch, node)]];
  const share = scale.shareOf(shownValue(branch, node));
  if (!Number.isFinite(share)) return ink.faint;
  // The scale fits the tree, and the projection also shows subhaloes outside it.
  const palette = PALETTES[state.theme];
  return palette[Math.round(Math.max(0, Math.min(1, share)) * (palette.length - 1))];
}

/** A light branch has most columns at its peak only, and takes that colour throughout. */
function shownValue(branch, node) {
  const isHeld = nodes.isDetailed[node] || !columns.get(state.colour).packed;
  return valueAt(state.colour, isHeld ? node : branch.firstDetailedNode);
}

function refresh() {
  const column = columns.get(state.colour);
  scale = column ? fitScale() : null;
  byId("colour").value = state.colour;
  byId("colour").title = column?.meaning ?? "";
  byId("colour-key").replaceChildren(...(column ? rampKey(column) : categoryKey()));
}

function fitScale() {
  let lowest = Infinity;
  let lowestPositive = Infinity;
  let high = -Infinity;
  for (const branch of state.tree.branches) {
    for (let node = branch.firstNode; node <= branch.lastNode; node++) {
      const value = valueAt(state.colour, node);
      if (!Number.isFinite(value)) continue;
      lowest = Math.min(lowest, value);
      high = Math.max(high, value);
      if (value > 0) lowestPositive = Math.min(lowestPositive, value);
    }
  }
  const isCount = columns.get(state.colour).isInteger && lowest === 0; // such as rank, where 0 must show
  const isLog = lowest >= 0 && high > LOG_RATIO * lowestPositive && !isCount;
  const low = isLog ? lowestPositive : lowest;
  const stretch = isLog ? Math.log : (value) => value;
  const span = stretch(high) - stretch(low) || 1;
  return { low, high, isLog, shareOf: (value) => (stretch(value) - stretch(low)) / span };
}

function rampKey(column) {
  if (scale.low > scale.high) return [quiet("no values in this tree")];
  const ramp = element("span", { className: "ramp" });
  ramp.style.background = `linear-gradient(to right, ${PALETTES[state.theme].join()})`;
  const remarks = [unitOf(column), scale.isLog ? "log" : ""].filter(Boolean).join(", ");
  return [
    element("span", {}, valueOf(column, scale.low)),
    ramp,
    element("span", {}, valueOf(column, scale.high)),
    quiet(remarks),
  ];
}

function categoryKey() {
  return Object.entries(CATEGORIES[state.colour].inks).flatMap(([label, name]) => {
    const dot = element("span", { className: "dot" });
    dot.style.background = ink[name];
    return [dot, label];
  });
}
