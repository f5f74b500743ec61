// Numbers, units and times, as the page writes them.

import { contents, hasAges, isSatellite, nodes, snapshots } from "catalogue.js";

const RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

/** To three significant digits. */
export function number(value) {
  if (value === 0 || !Number.isFinite(value)) return String(value);
  const [mantissa, exponent] = value.toExponential(2).split("e");
  if (exponent >= -3 && exponent < 4) return String(Number(value.toPrecision(3)));
  return `${mantissa}×${powerOfTen(Number(exponent))}`;
}

export function powerOfTen(exponent) {
  const digits = String(exponent).replace(/\d/g, (digit) => RAISED_DIGITS[digit]);
  return `10${digits.replace("-", "⁻")}`;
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
  return column.is_integer ? whole(value) : number(value);
}

export function mass(value) {
  return `${number(value)}\u00a0M☉/h`;
}

/** `moment` has a redshift and a time, as a snapshot does. */
export function when(moment) {
  if (!contents.expanding) return `${number(moment.time)} Gyr`;
  return `z = ${(Math.abs(moment.redshift) < 0.005 ? 0 : moment.redshift).toFixed(2)}`;
}

export function epoch(step) {
  const snapshot = snapshots[step];
  const age = contents.expanding && hasAges ? [`${number(snapshot.time)} Gyr`] : [];
  return [when(snapshot), ...age, `snapshot ${snapshot.snapshot}`].join(" · ");
}

/** A satellite's parent may be another satellite. */
export function roleOf(branch, node) {
  if (!isSatellite(branch, node)) return "central";
  const group = nodes.parent[node] === nodes.central[node] ? "" : `, in the group of ${nodes.central[node]}`;
  return `satellite of ${nodes.parent[node]}${group}`;
}

/** How a track is last seen: central, satellite, sunk or disrupted. */
export function stateOf(branch) {
  if (branch.fate !== "alive") return branch.fate;
  return branch.joinedTrackId === null ? "central" : "satellite";
}
