// The title above the tree, the slider that folds it, and the notice of what the page leaves out.

import { contents, snapshots } from "catalogue.js";
import { byId } from "dom.js";
import { openTree, state, unfold, watch } from "state.js";
import { counted, mass, stateOf, when, whole } from "words.js";

const slider = byId("fold"); // logarithmic, from one branch to all

export function startTreeBar() {
  slider.oninput = () => unfold(Math.round(state.tree.branches.length ** (slider.value / slider.max)));
  byId("up").onclick = openParentTree;
  watch(["tree"], describeTree);
  watch(["shownCount"], describeFolding);
}

export function openParentTree() {
  const { tree, selected, step } = state;
  if (tree.root.parent) openTree(tree.root.parent, { selected, step });
}

function describeTree() {
  const { root } = state.tree;
  byId("title").textContent = `Tree of track ${root.trackId}`;
  byId("subtitle").textContent = [
    contents.name,
    root.fate === "alive" ? stateOf(root) : `${root.fate} after ${when(snapshots[root.lastStep])}`,
    ...(root.satellites === null ? [] : [counted(root.satellites, "satellite")]),
    `peak mass ${mass(root.peakMass)}`,
  ].join(" · ");
  byId("up").hidden = !root.parent;
  byId("up").textContent = `↑ Part of track ${root.joinedTrackId}`;

  const omissions = describeOmissions(state.tree);
  byId("notice").hidden = !omissions.length;
  byId("notice").textContent = omissions.join(" ");
}

function describeOmissions({ root, branches, heldCount }) {
  const sentences = [];
  if (heldCount < root.treeSize) {
    sentences.push(
      `This tree is thinned to the heaviest ${whole(heldCount)} of its ${whole(root.treeSize)} branches.`,
    );
  }
  const lightCount = branches.filter((branch) => !branch.isDetailed).length;
  if (lightCount) {
    const subject = counted(lightCount, "light branch keeps", "light branches keep");
    sentences.push(`${subject} mass and position throughout, but other columns at peak mass only.`);
  }
  if (sentences.length && root.trackId !== contents.root) {
    sentences.push(`For more, make a page with track_id=${root.trackId}.`);
  }
  if (contents.unmeasured.length) {
    sentences.push(`Not measured up to the last snapshot: ${contents.unmeasured.join(", ")}. Run hbt-db measure.`);
  }
  return sentences;
}

function describeFolding() {
  const total = state.tree.branches.length;
  const words = `${whole(state.shownCount)} of ${whole(total)}`;
  byId("fold-count").textContent = words;
  slider.ariaValueText = words;
  slider.disabled = total === 1;
  const isThereAlready = Math.round(total ** (slider.value / slider.max)) === state.shownCount;
  if (!isThereAlready) slider.value = (slider.max * Math.log(state.shownCount)) / Math.log(total);
}
