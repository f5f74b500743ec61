// The slider and buttons that step through the snapshots.

import { lastStep } from "catalogue.js";
import { byId } from "dom.js";
import { goToStep, state, watch } from "state.js";
import { epoch } from "words.js";

const PLAYING_TIME = 9000; // ms for a whole run
const SLOWEST_STEP = 400; // ms

const slider = byId("step");
let timer = null;

export function startTimeline() {
  slider.max = lastStep;
  slider.oninput = () => goToStep(Number(slider.value));
  byId("earlier").onclick = () => goToStep(state.step - 1);
  byId("later").onclick = () => goToStep(state.step + 1);
  byId("play").onclick = playOrPause;
  watch(["tree"], pause);
  watch(["step"], () => {
    slider.value = state.step;
    slider.ariaValueText = epoch(state.step);
    byId("epoch").textContent = epoch(state.step);
  });
}

export function playOrPause() {
  if (timer !== null) return pause();
  const { root } = state.tree;
  if (state.step >= root.lastStep) goToStep(root.firstStep);
  byId("play").textContent = "Pause";
  const advance = () => (state.step < root.lastStep ? goToStep(state.step + 1) : pause());
  timer = setInterval(advance, Math.min(SLOWEST_STEP, PLAYING_TIME / lastStep));
}

function pause() {
  clearInterval(timer);
  timer = null;
  byId("play").textContent = "Play";
}
