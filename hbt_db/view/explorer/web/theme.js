// Light and dark. The page follows its surroundings until the user chooses.

import { byId } from "dom.js";
import { change, state } from "state.js";

const INKS = [
  "card",
  "edge",
  "grid",
  "text",
  "quiet",
  "faint",
  "accent",
  "wash",
  "central",
  "satellite",
  "splinter",
  "gap",
];

/** The colours of theme.css, for the figures. */
export const ink = {};

export function startTheme() {
  // In a frame, this is the scheme of the page around it, such as JupyterLab's.
  const prefersDark = matchMedia("(prefers-color-scheme: dark)");
  const follow = () => applyTheme(prefersDark.matches ? "dark" : "light");
  prefersDark.addEventListener("change", follow);
  byId("theme").onclick = () => applyTheme(state.theme === "dark" ? "light" : "dark");
  follow();
}

function applyTheme(theme) {
  document.documentElement.dataset.theme = theme;
  const style = getComputedStyle(document.documentElement);
  for (const name of INKS) ink[name] = style.getPropertyValue(`--${name}`).trim();
  byId("theme").textContent = theme === "dark" ? "Light theme" : "Dark theme";
  change({ theme });
}
