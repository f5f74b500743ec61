// Good manners inside another page, such as a notebook or the report.

import { byId } from "dom.js";

export function startFramed() {
  if (!frameElement) return;
  addEventListener("keydown", passOnSaving);
  new ResizeObserver(growFrame).observe(byId("explorer"));
}

/** In a notebook, Ctrl+S saves the notebook. */
function passOnSaving(event) {
  if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
  const isTaken = !frameElement.dispatchEvent(new KeyboardEvent("keydown", event));
  if (isTaken) event.preventDefault();
}

/** In a narrow frame the cards lie below one another, and it is the outer page that should scroll. */
function growFrame() {
  const explorer = byId("explorer");
  const isStacked = getComputedStyle(explorer).getPropertyValue("--stacked") !== "";
  const borders = frameElement.offsetHeight - frameElement.clientHeight;
  frameElement.style.minHeight = isStacked ? `${explorer.offsetHeight + borders + 1}px` : "";
}
