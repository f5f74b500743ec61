// The SQL that selects what the page shows of the selected branch.

import { orbitsShownFor } from "branch_charts.js";
import { columns, contents } from "catalogue.js";
import { byId } from "dom.js";
import { state, watch } from "state.js";
import { listedColumns } from "tooltip.js";

export function startBranchSql() {
  byId("copy").onclick = copy;
  byId("sql-kind").onchange = write;
  watch(["selected", "colour"], write);
}

function write() {
  const sqlOf = { history: historySql, events: eventsSql }[byId("sql-kind").value];
  byId("sql").textContent = sqlOf(state.selected);
  byId("copy").textContent = "Copy";
}

/** For a central, the rows of the branches whose orbits are charted come too. */
function historySql(branch) {
  const { central, orbiting } = orbitsShownFor(branch);
  const tracks = [...new Set([branch, ...orbiting])].map((each) => each.trackId);
  const shown = [...listedColumns(), columns.get("hosts.r200c")].filter(Boolean);
  const added = [...new Set(shown)].filter((column) => column.table !== "subhaloes");
  const joins = Object.entries(contents.joinedOn)
    .filter(([table]) => added.some((column) => column.table === table))
    .map(([table, keys]) => `LEFT JOIN ${table} USING (${keys})`);
  const selected = [
    "subhaloes.*, redshift, time",
    ...added.map((column) => `${column.table}.${column.sql}${alias(column)}`),
    `scale_factor * periodic_distance(subhaloes, centre, box_size) AS distance_from_${central.trackId}`,
  ];
  return `SELECT ${selected.join(",\n  ")}
FROM subhaloes
JOIN snapshots USING (snapshot)
${[...joins, "CROSS JOIN simulation"].join("\n")}
LEFT JOIN (SELECT snapshot, x, y, z FROM subhaloes WHERE track_id = ${central.trackId}) AS centre USING (snapshot)
WHERE subhaloes.track_id IN (${tracks.join(", ")})
ORDER BY subhaloes.track_id, snapshot`;
}

function alias({ table, name }) {
  return columns.has(`subhaloes.${name}`) ? ` AS ${table}_${name}` : "";
}

function eventsSql({ trackId }) {
  const own = `WHERE track_id = ${trackId}`;
  const parts = [
    `SELECT time, kind, other_track_id FROM events JOIN snapshots USING (snapshot) ${own}`,
    `SELECT time, 'merger' AS kind, track_id AS other_track_id FROM mergers
  JOIN snapshots ON snapshots.snapshot = descendant_snapshot WHERE descendant_track_id = ${trackId}`,
  ];
  if (contents.milestones.branch.length) {
    parts.push(
      `SELECT time, 'crossing' AS kind, host_track_id AS other_track_id FROM infalls ${own}`,
      `SELECT time, kind, host_track_id AS other_track_id, physical_distance FROM passages ${own}`,
    );
  }
  return `${parts.join("\nUNION ALL BY NAME\n")}\nORDER BY time`;
}

async function copy() {
  getSelection().selectAllChildren(byId("sql"));
  try {
    await navigator.clipboard.writeText(byId("sql").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    byId("copy").textContent = "Ctrl+C"; // the browser guards the clipboard, but the text is selected
  }
}
