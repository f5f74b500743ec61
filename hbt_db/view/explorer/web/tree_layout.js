// Gives each branch its height in the picture, in rows.
//
// Branches are stacked on both sides of the one they join, the first to end being the nearest, so that merger
// links do not cross. Each lies as close as the outline of those before it allows.

import { lastStep, nodes } from "catalogue.js";

export const HEAVIEST_THICKNESS = 3.5; // rows
const SIDES = [1, -1];

/** Gentler than the cube root, so that four decades of mass can be told apart. */
export function relativeRadius(mass, tree) {
  return (mass / tree.peakMass) ** 0.25;
}

function thickness(mass, tree) {
  return Math.max(1, HEAVIEST_THICKNESS * relativeRadius(mass, tree));
}

/** `labelSteps` are kept free before each branch. */
export function layOut(tree, shown, labelSteps) {
  const children = new Map(shown.map((branch) => [branch, []]));
  for (const branch of shown.slice(1)) children.get(tree.hangsFrom.get(branch)).push(branch);
  const rises = new Map();

  function stack(branch) {
    const outline = ownOutline(branch, tree, labelSteps);
    const inOrder = children.get(branch).sort((a, b) => a.lastStep - b.lastStep || b.firstStep - a.firstStep);
    for (const child of inOrder) {
      const childOutline = stack(child);
      const [above, below] = SIDES.map((side) => clearance(outline[side], childOutline[-side]));
      const side = above <= below ? 1 : -1;
      rises.set(child, side * Math.min(above, below));
      widen(outline[side], childOutline[side], Math.min(above, below));
    }
    return outline;
  }

  stack(tree.root);
  const heights = new Map([[tree.root, 0]]);
  for (const branch of shown.slice(1)) {
    heights.set(branch, heights.get(tree.hangsFrom.get(branch)) + rises.get(branch));
  }
  return heights;
}

/** How far a branch reaches to either side at each step; -Infinity where it is absent. */
function ownOutline(branch, tree, labelSteps) {
  const reach = new Float32Array(lastStep + 2).fill(-Infinity);
  reach.fill(0.5, Math.max(0, branch.firstStep - labelSteps), branch.lastStep + 2);
  for (let node = branch.firstNode; node <= branch.lastNode; node++) {
    reach[nodes.step[node]] = thickness(nodes.m_bound[node], tree) / 2;
  }
  return { [1]: reach, [-1]: reach.slice() };
}

function clearance(reach, facingReach) {
  let needed = 1;
  for (let step = 0; step < reach.length; step++) {
    needed = Math.max(needed, Math.max(reach[step], 0.5) + facingReach[step]);
  }
  return needed;
}

function widen(reach, childReach, rise) {
  for (let step = 0; step < reach.length; step++) {
    reach[step] = Math.max(reach[step], rise + childReach[step]);
  }
}
