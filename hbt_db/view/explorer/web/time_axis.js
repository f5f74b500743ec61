// Snapshots are evenly spaced along the tree. This labels that axis at round redshifts, or round times.

import { contents, lastStep, snapshots } from "catalogue.js";

const LEAST_PIXELS = 46;
const ROUNDEST_FIRST = "0125347689";

const readings = snapshots.map((snapshot) =>
  Number((contents.expanding ? snapshot.redshift : snapshot.time).toFixed(6)),
);
const candidates = [1, 2, 3, 4]
  .flatMap((digits) => roundedTo(digits).map((value) => ({ value, digits, step: stepOf(value) })))
  .filter(({ step }) => step !== null);

/** A map from step to label: the roundest values first, and longer ones only where there is much room. */
export function timeTicks(pixelsPerStep) {
  const chosen = [];
  for (const tick of candidates) {
    const isClear = (other) => Math.abs(other.step - tick.step) * pixelsPerStep > LEAST_PIXELS * tick.digits;
    if (chosen.every(isClear)) chosen.push(tick);
  }
  return new Map(chosen.map(({ step, value }) => [step, String(value)]));
}

function roundedTo(digits) {
  const values = new Set(readings.map((reading) => Number(reading.toPrecision(digits))));
  const roundness = (value) =>
    ROUNDEST_FIRST.indexOf(
      value
        .toExponential(digits - 1)
        .split("e")[0]
        .at(-1),
    );
  return [...values].sort((a, b) => roundness(a) - roundness(b) || Math.abs(b) - Math.abs(a));
}

function stepOf(value) {
  if (readings.includes(value)) return readings.indexOf(value);
  for (let step = 0; step < lastStep; step++) {
    const share = (value - readings[step]) / (readings[step + 1] - readings[step]);
    if (share > 0 && share < 1) return step + share;
  }
  return null;
}
