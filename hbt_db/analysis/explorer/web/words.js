// Numbers, units and times, as the page writes them.

import { contents, snapshots } from "catalogue.js";

const RAISED = { "-": "⁻", 0: "⁰", 1: "¹", 2: "²", 3: "³", 4: "⁴", 5: "⁵", 6: "⁶", 7: "⁷", 8: "⁸", 9: "⁹" };

/** To three significant digits. */
export function number(value) {
  if (value === 0 || !Number.isFinite(value)) return String(value);
  const [mantissa, exponent] = value.toExponential(2).split("e");
  if (exponent >= -3 && exponent < 4) return String(Number(value.toPrecision(3)));
  return `${mantissa}×${powerOfTen(Number(exponent))}`;
}

export function powerOfTen(exponent) {
  return `10${String(exponent).replace(/./g, (digit) => RAISED[digit])}`;
}

export function whole(value) {
  return value.toLocaleString("en");
}

export function counted(count, one, many = `${one}s`) {
  return `${whole(count)} ${count === 1 ? one : many}`;
}

export function unitOf(column) {
  return column.unit.replaceAll("Msun", "M☉");
}

export function valueOf(column, value) {
  return column.isInteger ? whole(value) : number(value);
}

export function mass(value) {
  return `${number(value)} M☉/h`;
}

/** `moment` has a redshift and a time, as a snapshot does. */
export function when(moment) {
  if (!contents.expanding) return `${number(moment.time)} Gyr`;
  return `z = ${(Math.abs(moment.redshift) < 0.005 ? 0 : moment.redshift).toFixed(2)}`;
}

export function epoch(step) {
  const snapshot = snapshots[step];
  const age = contents.expanding ? [`${number(snapshot.time)} Gyr`] : [];
  return [when(snapshot), ...age, `snapshot ${snapshot.snapshot}`].join(" · ");
}

/** How a track is last seen: central, satellite, sunk or disrupted. */
export function stateOf(branch) {
  if (branch.fate !== "alive") return branch.fate;
  return branch.joinedTrackId === null ? "central" : "satellite";
}
