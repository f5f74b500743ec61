// What the user has chosen. Controls change it, and each view redraws when its part of it changes.

import { lastStep, nodeAt } from "catalogue.js";
import { gatherTree } from "tree.js";

const BRANCHES_AT_FIRST = 40;

export const state = {
  tree: null,
  shownCount: 0, // how many of the tree's heaviest branches are unfolded
  selected: null,
  step: lastStep,
  colour: "role",
  theme: "light",
};

const watchers = [];

export function watch(keys, redraw) {
  watchers.push({ keys, redraw });
}

export function change(changes) {
  Object.assign(state, changes);
  if (!state.tree) return; // the page is still loading
  for (const { keys, redraw } of watchers) {
    if (keys.some((key) => key in changes)) redraw();
  }
}

/** By default its root is selected, at the end of its life. */
export function openTree(root, { selected = root, step = root.lastStep } = {}) {
  const tree = gatherTree(root);
  change({ tree, shownCount: Math.min(tree.branches.length, BRANCHES_AT_FIRST), selected, step });
}

/** Keeps the time, unless the branch does not exist then. */
export function select(branch) {
  const isResolved = nodeAt(branch, state.step) !== null;
  const nearestEnd = state.step < branch.firstStep ? branch.firstStep : branch.lastStep;
  change({ selected: branch, step: isResolved ? state.step : nearestEnd });
}

export function goToStep(step) {
  change({ step: Math.max(0, Math.min(lastStep, step)) });
}

export function unfold(count) {
  change({ shownCount: Math.max(1, Math.min(state.tree.branches.length, count)) });
}
