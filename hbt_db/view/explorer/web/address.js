// A view's address, such as #tree=9&track=108&snapshot=45, so that Back, a reload and a link restore it.

import { branchOfTrack, contents, snapshots } from "catalogue.js";
import { canColourBy } from "colours.js";
import { change, openTree, state, watch } from "state.js";

const PAUSE = 150; // ms; browsers refuse to change the address many times a second

// The report lends the explorer its own address. A notebook's is not ours to change, but Back still works.
const home = frameElement?.hasAttribute("data-lends-address") ? parent : window;
const hasAddress = home === top;

let latest = null; // the view that the newest entry of the browser's history stands for
let timer = null;

export function startAddress() {
  restore();
  if (home !== window && home.location.hash.includes("tree=")) frameElement.scrollIntoView();
  watch(["tree", "selected", "step", "colour"], record);
  home.addEventListener("popstate", restore);
}

function currentView() {
  return {
    tree: state.tree.root.trackId,
    track: state.selected.trackId,
    snapshot: snapshots[state.step].snapshot,
    colour: state.colour,
  };
}

/** Another tree or branch is a new entry in the history. Another time or colour only amends the entry. */
function record() {
  if (latest === null) return;
  const view = currentView();
  clearTimeout(timer);
  if (view.tree === latest.tree && view.track === latest.track) {
    timer = setTimeout(() => write("replaceState", view), PAUSE);
  } else {
    write("replaceState", latest);
    write("pushState", view);
  }
  latest = view;
}

function write(method, view) {
  const address = new URLSearchParams(view).toString();
  home.history[method](address, "", hasAddress ? `#${address}` : undefined);
}

/** What the address leaves out, or the page does not hold, is as when the page was made. */
function restore() {
  clearTimeout(timer);
  latest = null; // so that this change is not recorded
  const asked = new URLSearchParams(hasAddress ? home.location.hash.slice(1) : (history.state ?? ""));
  const number = (name) => parseInt(asked.get(name));
  const selected = branchOfTrack.get(number("track"));
  const root = branchOfTrack.get(number("tree")) ?? selected ?? branchOfTrack.get(contents.root);
  const step = snapshots.findIndex(({ snapshot }) => snapshot === number("snapshot"));

  change({ colour: [asked.get("colour"), contents.colour, "role"].find(canColourBy) });
  const view = { selected: selected ?? root, step: step < 0 ? (selected ?? root).lastStep : step };
  if (root === state.tree?.root) change(view);
  else openTree(root, view);
  latest = currentView();
}
