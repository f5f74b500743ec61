// The selected branch in words: its summary, its events, and the SQL that selects it.

import { snapshots } from "catalogue.js";
import { byId, element, quiet } from "dom.js";
import { eventsOf } from "events.js";
import { goToStep, openTree, state, watch } from "state.js";
import { mass, when } from "words.js";

export function startBranchCard() {
  byId("open-tree").onclick = () => openTree(state.selected);
  byId("copy").onclick = copySql;
  watch(["selected"], describe);
}

function describe() {
  const branch = state.selected;
  const isRoot = branch === state.tree.root;
  byId("branch-title").textContent = `Track ${branch.trackId}`;
  byId("branch-summary").textContent = [
    `peak mass ${mass(branch.peakMass)}`,
    ending(branch),
    ...(isRoot && state.tree.branches.length > 1 ? ["click any other branch for its history"] : []),
  ].join(" · ");
  byId("open-tree").hidden = isRoot;
  byId("events").replaceChildren(...eventsOf(branch).map(eventRow));
  byId("sql").textContent = sqlOf(branch);
  byId("copy").textContent = "Copy";
}

function sqlOf(branch) {
  return `SELECT *
FROM subhaloes
JOIN snapshots
  USING (snapshot)
WHERE track_id = ${branch.trackId}
ORDER BY snapshot`;
}

function ending(branch) {
  if (branch.fate === "alive") {
    return branch.joinedTrackId === null
      ? "survives as a central"
      : `survives as a satellite of ${branch.joinedTrackId}`;
  }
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

async function copySql() {
  getSelection().selectAllChildren(byId("sql"));
  try {
    await navigator.clipboard.writeText(byId("sql").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    byId("copy").textContent = "Press Ctrl-C"; // the browser guards the clipboard, but the text is selected
  }
}
