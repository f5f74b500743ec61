// The selected branch in words: its summary and its events.

import { snapshots } from "catalogue.js";
import { byId, element, quiet } from "dom.js";
import { eventsOf } from "events.js";
import { goToStep, openTree, state, watch } from "state.js";
import { mass, roleOf, when } from "words.js";

export function startBranchCard() {
  byId("open-tree").onclick = () => openTree(state.selected);
  watch(["selected"], describe);
}

function describe() {
  const branch = state.selected;
  byId("branch-title").textContent = `Track ${branch.trackId}`;
  byId("branch-summary").textContent = [
    `peak mass ${mass(branch.peakMass)}`,
    ending(branch),
    ...(state.tree.hangsFrom.has(branch) ? [] : [`not in the tree of track ${state.tree.root.trackId}`]),
  ].join(" · ");
  byId("open-tree").hidden = branch === state.tree.root;
  byId("events").replaceChildren(...eventsOf(branch).map(eventRow));
}

function ending(branch) {
  if (branch.fate === "alive") return `survives as a ${roleOf(branch, branch.lastNode)}`;
  const descendant = branch.merges ? `into track ${branch.joinedTrackId}` : "with no descendant";
  return `${branch.fate} ${descendant} after ${when(snapshots[branch.lastStep])}`;
}

function eventRow(event) {
  const sign = element("span", { className: "sign", ariaHidden: "true" }, event.sign);
  const button = element(
    "button",
    { onclick: () => goToStep(event.step) },
    quiet(when(event)),
    sign,
    event.words,
  );
  return element("li", {}, button);
}
