// What happened to a branch, in words and in order of time.

import { snapshots } from "catalogue.js";

const MERGERS_LISTED = 3; // the heaviest

// For each kind: its Bokeh marker, the like of it in text, its words, and those that lead to the other track.
const KINDS = {
  birth: ["circle", "○", "Born", "as a splinter of"],
  infall: ["inverted_triangle", "▽", "Joins the group", "of"],
  ejection: ["triangle", "△", "Leaves the group", "of"],
  host_change: ["diamond", "◇", "Moves to the group", "of"],
  central_swap: ["square", "□", "Swaps roles", "with"],
  revival: ["star", "☆", "Revives", "near"],
  sinking: ["x", "×", "Sinks", "into"],
  disruption: ["x", "×", "Is disrupted", "into"],
  merger: [null, "+", "Absorbs", "track"],
  crossing: [null, "↘", "Crosses R200m", "of"],
  pericentre: [null, "∪", "Pericentre", "about"],
  apocentre: [null, "∩", "Apocentre", "about"],
};

export function eventsOf(branch) {
  const atSnapshots = branch.events.map((event) => ({ ...snapshots[event.step], ...event }));
  const between = branch.milestones.map((milestone) => ({
    ...milestone,
    step: snapshots.findIndex((snapshot) => snapshot.time >= milestone.time),
  }));
  return [...atSnapshots, ...between, ...heaviestMergers(branch)]
    .sort((a, b) => a.time - b.time)
    .map(described);
}

function heaviestMergers(branch) {
  return branch.children
    .filter((child) => child.merges)
    .sort((a, b) => b.peakMass - a.peakMass)
    .slice(0, MERGERS_LISTED)
    .map((child) => {
      const step = child.lastStep + 1;
      return { ...snapshots[step], step, kind: "merger", other_track_id: child.trackId };
    });
}

function described(event) {
  const [marker, sign, words, link] = KINDS[event.kind] ?? ["circle", "○", event.kind, "with"];
  const other = event.other_track_id === null ? "" : ` ${link} ${event.other_track_id}`;
  const doubt = event.is_well_sampled === false ? " (uncertain)" : "";
  return { ...event, marker, sign, words: words + other + doubt };
}
