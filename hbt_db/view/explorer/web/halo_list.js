// The list from which a tree is chosen: the final centrals, or every track that matches the search.

import { branches, contents } from "catalogue.js";
import { byId, element, quiet } from "dom.js";
import { openTree, state, watch } from "state.js";
import { counted, number, stateOf, whole } from "words.js";

const MOST_ROWS = 200;

const search = byId("search");
const rows = byId("halo-rows");
const headings = [...document.querySelectorAll("[data-sort]")];
const order = { key: "peakMass", sign: -1 };
let listed = [];

export function startHaloList() {
  search.oninput = fill;
  search.onkeydown = (event) => {
    if (event.key === "Enter" && listed.length) choose(listed[0]);
    if (event.key === "ArrowDown") moveFocus(event, rows.firstElementChild);
  };
  for (const heading of headings) heading.onclick = () => sortBy(heading.dataset.sort);
  byId("show-haloes").onclick = () => showDrawer(byId("show-haloes").ariaExpanded !== "true");
  addEventListener("pointerdown", closeDrawerFromOutside, true);
  watch(["tree"], markCurrent);
  fill();
}

export function focusSearch() {
  showDrawer(true);
  search.select();
}

export function leaveSearch() {
  showDrawer(false);
  byId("tree").focus({ preventScroll: true });
}

function showDrawer(isOpen) {
  byId("show-haloes").ariaExpanded = String(isOpen);
}

function closeDrawerFromOutside({ target }) {
  if (!target.closest("#haloes, #show-haloes")) showDrawer(false);
}

function choose(branch) {
  openTree(branch);
  leaveSearch();
}

function sortBy(key) {
  const usualSign = key === "trackId" ? 1 : -1;
  order.sign = key === order.key ? -order.sign : usualSign;
  order.key = key;
  fill();
}

function fill() {
  const wanted = search.value
    .trim()
    .toLowerCase()
    .replace(/^track\s*/, "");
  const matches = (branch) => String(branch.trackId).startsWith(wanted) || stateOf(branch).startsWith(wanted);
  const isExact = (branch) => Number(String(branch.trackId) === wanted);
  listed = branches.filter(wanted ? matches : (branch) => stateOf(branch) === "central");
  listed.sort((a, b) => isExact(b) - isExact(a) || order.sign * (a[order.key] - b[order.key]));

  rows.replaceChildren(...listed.slice(0, MOST_ROWS).map(rowOf));
  for (const heading of headings) {
    const direction = order.sign > 0 ? "ascending" : "descending";
    heading.parentElement.ariaSort = heading.dataset.sort === order.key ? direction : null;
  }
  byId("halo-note").textContent = noteOn(wanted);
  markCurrent();
}

function noteOn(wanted) {
  const found = counted(listed.length, wanted ? "track" : "central");
  const sentences = [listed.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${found}.` : `${found}.`];
  sentences.push("Masses in M☉/h.");
  if (branches.length < contents.trackCount) {
    sentences.push(
      `This page holds ${whole(branches.length)} of the catalogue's ${whole(contents.trackCount)} tracks.`,
    );
    const isAbsent = /^\d+$/.test(wanted) && String(listed[0]?.trackId) !== wanted;
    if (isAbsent) sentences.push(`To see track ${wanted}, make a page with track_id=${wanted}.`);
  }
  return sentences.join(" ");
}

function rowOf(branch) {
  const row = element(
    "tr",
    { onclick: () => choose(branch) },
    element("td", {}, String(branch.trackId)),
    element("td", {}, number(branch.peakMass)),
    element("td", {}, branch.satellites === null ? quiet(stateOf(branch)) : whole(branch.satellites)),
  );
  row.onkeydown = (event) => {
    if (event.key === "Enter") choose(branch);
    if (event.key === "ArrowDown") moveFocus(event, row.nextElementSibling);
    if (event.key === "ArrowUp") moveFocus(event, row.previousElementSibling ?? search);
  };
  return row;
}

function moveFocus(event, target) {
  event.preventDefault();
  target?.focus();
}

function markCurrent() {
  for (const [k, row] of [...rows.children].entries()) {
    row.ariaCurrent = String(listed[k] === state.tree?.root);
    row.tabIndex = k === 0 ? 0 : -1; // one stop for Tab; the arrows do the rest
  }
}
