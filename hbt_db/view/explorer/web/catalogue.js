// The page's share of the catalogue, as contents.py wrote it.
// A node is one subhalo, a branch is one track, and a step counts the snapshots from 0.

import { embeddedJson } from "dom.js";
import { unpack } from "unpacking.js";

export const contents = embeddedJson("contents");
export const snapshots = records(contents.snapshots);
export const lastStep = snapshots.length - 1;

// Another finder's trees may not state their ages. The scale factor then stands in for time.
export const hasAges = snapshots[0].time !== null;
for (const snapshot of snapshots) snapshot.time ??= snapshot.scale_factor;

export const columns = new Map(contents.columns.map((column) => [column.key, column]));

// loadCatalogue fills these.
export const nodes = {};
export const branches = [];
export const branchOfTrack = new Map();
let detailedPlaces = null;

export async function loadCatalogue() {
  const packedColumns = contents.columns.filter((column) => column.packed);
  await Promise.all([
    ...Object.entries(contents.nodes).map(async ([name, text]) => (nodes[name] = await unpack(text))),
    ...packedColumns.map(async (column) => (column.values = await unpack(column.packed))),
  ]);
  detailedPlaces = numberDetailedNodes();
  for (const branch of readBranches()) {
    branches.push(branch);
    branchOfTrack.set(branch.trackId, branch);
  }
  joinBranches();
  for (const event of records(contents.events)) branches[event.branch].events.push(event);
  for (const milestone of records(contents.milestones)) branches[milestone.branch].milestones.push(milestone);
}

/** NaN stands for NULL, and for what the page leaves out of a light branch. */
export function valueAt(key, node) {
  const column = columns.get(key);
  if (!column) return NaN;
  if (!column.packed) return nodes[column.name][node];
  return nodes.isDetailed[node] ? column.values[detailedPlaces[node]] : NaN;
}

/** The branch's node at a step, or null if it is not resolved then. */
export function nodeAt(branch, step) {
  if (step < branch.firstStep || step > branch.lastStep) return null;
  let node = Math.min(branch.firstNode + step - branch.firstStep, branch.lastNode);
  while (nodes.step[node] > step) node--; // only after a gap
  return nodes.step[node] === step ? node : null;
}

export function nodesOf(branch) {
  return Array.from({ length: branch.lastNode - branch.firstNode + 1 }, (_, k) => branch.firstNode + k);
}

export function isSatellite(branch, node) {
  return nodes.central[node] !== branch.trackId;
}

/** Comoving, and the short way round a periodic box. */
export function offset(node, centre, axis) {
  const difference = nodes[axis][node] - nodes[axis][centre];
  const box = contents.boxSize;
  return box ? difference - box * Math.round(difference / box) : difference;
}

function records(table) {
  const names = Object.keys(table);
  return table[names[0]].map((_, row) => Object.fromEntries(names.map((name) => [name, table[name][row]])));
}

function numberDetailedNodes() {
  const places = new Int32Array(nodes.step.length);
  let count = 0;
  for (let node = 0; node < places.length; node++) {
    places[node] = count;
    count += nodes.isDetailed[node];
  }
  return places;
}

function readBranches() {
  let nextNode = 0;
  return records(contents.branches).map((row) => {
    const firstNode = nextNode;
    nextNode += row.n_snapshots;
    return {
      trackId: row.track_id,
      fate: row.fate,
      treeSize: row.tree_size,
      isDetailed: row.is_detailed,
      satellites: row.n_satellites,
      originTrackId: row.origin_track_id,
      joinedTrackId: row.descendant_track_id ?? row.parent_track_id,
      merges: row.descendant_track_id !== null,
      firstNode,
      lastNode: nextNode - 1,
      firstStep: nodes.step[firstNode],
      lastStep: nodes.step[nextNode - 1],
      peakMass: Math.max(...nodes.m_bound.subarray(firstNode, nextNode)),
      firstDetailedNode: nodes.isDetailed.indexOf(1, firstNode),
      children: [],
      splinters: [],
      events: [],
      milestones: [],
    };
  });
}

function joinBranches() {
  for (const branch of branches) {
    branch.parent = branchOfTrack.get(branch.joinedTrackId);
    branch.origin = branchOfTrack.get(branch.originTrackId);
    branch.parent?.children.push(branch);
    branch.origin?.splinters.push(branch);
  }
}
