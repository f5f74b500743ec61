// The lines, dots and labels of a laid-out tree. A `picture` has the shown branches and their heights.

import { lastStep, nodes, nodesOf } from "catalogue.js";
import { colourOf } from "colours.js";
import { ink } from "theme.js";
import { HEAVIEST_THICKNESS, relativeRadius } from "tree_layout.js";

// Lighter branches in view are drawn as grey lines, until the user zooms in.
const MOST_DOTS = 5000;
const LABEL_PIXELS = 7; // thinner rows have no room for their track's number
const DIGIT_PIXELS = 7.2; // in the widest of the usual fonts

/** Steps to the right of the last snapshot, where the links of surviving satellites meet. */
export const FUTURE = Math.max(0.4, lastStep / 25);

export function links({ tree, shown, heights }, scale) {
  const marks = { mergers: [], satellites: [], splinters: [] };
  for (const branch of shown) {
    const y = heights.get(branch);
    if (heights.has(branch.origin)) {
      const from = heights.get(branch.origin);
      marks.splinters.push({
        ...curve(branch.firstStep - 1, from, branch.firstStep, y),
        colour: ink.splinter,
        width: 1.4,
      });
    }
    if (branch === tree.root || !heights.has(branch.parent)) continue;
    const to = heights.get(branch.parent);
    if (branch.merges) {
      const width = lineWidth(scale) + 2 * relativeRadius(branch.peakMass, tree);
      marks.mergers.push({ ...curve(branch.lastStep, y, branch.lastStep + 1, to), colour: ink.faint, width });
    } else if (branch.fate === "alive") {
      marks.satellites.push({
        ...arc(branch.lastStep, y, to),
        colour: ink.satellite,
        width: 1.4 * lineWidth(scale),
      });
    }
  }
  return marks;
}

export function lives({ tree, heights }, inView, scale) {
  const marks = { plain: [], lives: [], gaps: [], nodes: [] };
  const hairline = lineWidth(scale) / 2;
  for (const branch of inView) {
    const y = heights.get(branch);
    marks.gaps.push(...gapsOf(branch, y));
    if (marks.nodes.length > MOST_DOTS) {
      marks.plain.push({
        x0: branch.firstStep,
        x1: branch.lastStep,
        y0: y,
        y1: y,
        colour: ink.faint,
        width: hairline,
      });
      continue;
    }
    for (const node of nodesOf(branch)) {
      const x = nodes.step[node];
      const size = dotSize(nodes.m_bound[node], tree, scale);
      const colour = colourOf(branch, node);
      marks.nodes.push({ x, y, size, colour, edge: size > Math.max(7, 0.8 * scale.x) ? ink.card : colour });
      if (node > branch.firstNode && nodes.step[node - 1] === x - 1) {
        marks.lives.push({ x0: x - 1, x1: x, y0: y, y1: y, colour, width: Math.min(3, 0.35 * size) });
      }
    }
  }
  return marks;
}

/** Where a track was lost, and revived later. */
function gapsOf(branch, y) {
  if (branch.lastStep - branch.firstStep === branch.lastNode - branch.firstNode) return [];
  return nodesOf(branch)
    .slice(1)
    .filter((node) => nodes.step[node] > nodes.step[node - 1] + 1)
    .map((node) => ({ x0: nodes.step[node - 1], x1: nodes.step[node], y0: y, y1: y, colour: ink.gap }));
}

/** In pixels, with its gap from the branch. */
export function labelWidth(branch) {
  return 4 + DIGIT_PIXELS * String(branch.trackId).length;
}

/** One that the left edge would cut is left out, as the rest of it would read as another track. */
export function labels({ tree, heights }, inView, scale, selected, left) {
  const usualSize = Math.min(11, Math.round(scale.y + 1));
  return inView
    .filter((branch) => branch === selected || scale.y >= LABEL_PIXELS)
    .map((branch) => ({
      x: branch.firstStep - dotSize(nodes.m_bound[branch.firstNode], tree, scale) / 2 / scale.x,
      y: heights.get(branch),
      text: String(branch.trackId),
      font_size: `${branch === selected ? 11 : usualSize}px`,
      colour: branch === selected ? ink.text : ink.quiet,
      width: labelWidth(branch),
    }))
    .filter(({ x, width }) => (x - left) * scale.x >= width);
}

export function highlight({ tree, heights }, scale, selected) {
  if (!heights.has(selected)) return [];
  const y = heights.get(selected);
  const width = 8 + 0.8 * dotSize(selected.peakMass, tree, scale);
  return [{ xs: [selected.firstStep - 0.01, selected.lastStep], ys: [y, y], colour: ink.wash, width }];
}

/** The diameter in pixels: it grows with the rows, within what can be seen and what looks well. */
function dotSize(mass, tree, scale) {
  const largest = Math.max(13, Math.min(26, 0.8 * HEAVIEST_THICKNESS * scale.y));
  const smallest = Math.max(1.5, Math.min(5, 0.3 * scale.y));
  return Math.max(smallest, largest * relativeRadius(mass, tree));
}

/** Crowded lines are thinner, or they would fill the picture. */
function lineWidth(scale) {
  return Math.max(0.15, Math.min(1, scale.y / 2));
}

function curve(x0, y0, x1, y1) {
  const middle = (x0 + x1) / 2;
  return { x0, y0, x1, y1, cx0: middle, cy0: y0, cx1: middle, cy1: y1 };
}

function arc(x, y0, y1) {
  return { x0: x, y0, x1: x, y1, cx0: x + FUTURE, cy0: y0, cx1: x + 1.5 * FUTURE, cy1: y1 };
}
