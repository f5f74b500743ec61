// The keys that the help dialog lists.

import { byId } from "dom.js";
import { focusSearch, leaveSearch } from "halo_list.js";
import { goToStep, openTree, state, unfold } from "state.js";
import { playOrPause } from "timeline.js";
import { hideValues } from "tooltip.js";
import { openParentTree } from "tree_bar.js";
import { fit, pan, selectNeighbour, showSelectedValues, zoom } from "tree_view.js";

const showHelp = () => byId("help").showModal();

const ACTIONS = {
  ArrowLeft: () => goToStep(state.step - 1),
  ArrowRight: () => goToStep(state.step + 1),
  ArrowUp: () => selectNeighbour(1),
  ArrowDown: () => selectNeighbour(-1),
  Enter: () => openTree(state.selected),
  Backspace: openParentTree,
  "+": () => zoom(1.6),
  "=": () => zoom(1.6),
  "-": () => zoom(1 / 1.6),
  0: fit,
  "[": () => unfold(Math.floor(state.shownCount / 2)),
  "]": () => unfold(state.shownCount * 2),
  " ": playOrPause,
  "/": focusSearch,
  "?": showHelp,
};

const WITH_SHIFT = {
  ArrowLeft: () => pan(-0.2, 0),
  ArrowRight: () => pan(0.2, 0),
  ArrowUp: () => pan(0, 0.2),
  ArrowDown: () => pan(0, -0.2),
};

export function startKeyboard() {
  byId("show-help").onclick = showHelp;
  addEventListener("keydown", (event) => {
    hideValues();
    if (event.key === "Escape" && !event.target.closest("dialog")) leaveSearch();
    if (belongsElsewhere(event)) return;
    const action = (event.shiftKey && WITH_SHIFT[event.key]) || ACTIONS[event.key];
    if (!action) return;
    event.preventDefault();
    action();
    if (event.key.startsWith("Arrow") && event.target === byId("tree")) showSelectedValues();
  });
}

/** The browser and the focused control have first call on a key. */
function belongsElsewhere({ target, key, ctrlKey, metaKey, defaultPrevented }) {
  if (ctrlKey || metaKey || defaultPrevented || target.closest("input, select, dialog")) return true;
  return (key === "Enter" || key === " ") && target.closest("button, tr") !== null;
}
