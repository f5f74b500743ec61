// The colour of a node, the menu that chooses what it shows, and the key beside the menu.

import { columns, isSatellite, nodes, valueAt } from "catalogue.js";
import { byId, element, embeddedJson, quiet } from "dom.js";
import { change, state, watch } from "state.js";
import { ink } from "theme.js";
import { stateOf, unitOf, valueOf } from "words.js";

const PALETTES = embeddedJson("palettes");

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

export function canColourBy(key) {
  return Object.hasOwn(CATEGORIES, key) || columns.has(key);
}

export function colourOf(branch, node) {
  const category = CATEGORIES[state.colour];
  if (category) return ink[category.inks[category.of(branch, node)]];
  const share = scale.shareOf(shownValue(branch, node));
  if (Number.isNaN(share)) return ink.faint;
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
  scale = column ? fitScale(column) : null;
  byId("colour").value = state.colour;
  byId("colour").title = column?.meaning ?? "";
  byId("colour-key").replaceChildren(...(column ? rampKey(column) : categoryKey()));
}

/** On a logarithmic scale, 0 has the lowest colour. */
function fitScale({ isLog }) {
  const range = { low: Infinity, high: -Infinity, hasNull: false, hasLower: false };
  for (const branch of state.tree.branches) {
    for (let node = branch.firstNode; node <= branch.lastNode; node++) {
      const value = shownValue(branch, node);
      if (Number.isNaN(value)) range.hasNull = true;
      else if (isLog && value === 0) range.hasLower = true;
      else if (Number.isFinite(value)) {
        range.low = Math.min(range.low, value);
        range.high = Math.max(range.high, value);
      }
    }
  }
  if (range.low > range.high && range.hasLower) return { ...range, low: 0, high: 0, shareOf: Math.sign };
  const stretch = isLog ? Math.log : (value) => value;
  const span = stretch(range.high) - stretch(range.low) || 1;
  return { ...range, shareOf: (value) => (stretch(value) - stretch(range.low)) / span };
}

function rampKey(column) {
  if (scale.low > scale.high) return [keyEntry(ink.faint, "no values in this tree")];
  const ramp = element("span", { className: "ramp" });
  ramp.style.background = `linear-gradient(to right, ${PALETTES[state.theme].join()})`;
  const lowest = `${scale.hasLower ? "≤ " : ""}${valueOf(column, scale.low)}`;
  const remarks = [unitOf(column), column.isLog ? "log" : ""].filter(Boolean).join(", ");
  return [
    element("span", {}, lowest, ramp, valueOf(column, scale.high)),
    quiet(remarks),
    ...(scale.hasNull ? [keyEntry(ink.faint, "no value")] : []),
  ];
}

function categoryKey() {
  return Object.entries(CATEGORIES[state.colour].inks).map(([label, name]) => keyEntry(ink[name], label));
}

function keyEntry(colour, label) {
  const dot = element("span", { className: "dot" });
  dot.style.background = colour;
  return element("span", {}, dot, label);
}
