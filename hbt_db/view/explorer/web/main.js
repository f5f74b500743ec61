// Starts each part of the page. They redraw in this order, so the colours come first.

import { startAddress } from "address.js";
import { startBranchCard } from "branch_card.js";
import { startBranchCharts } from "branch_charts.js";
import { startBranchSql } from "branch_sql.js";
import { loadCatalogue } from "catalogue.js";
import { startColours } from "colours.js";
import { byId } from "dom.js";
import { startFramed } from "framed.js";
import { startHaloList } from "halo_list.js";
import { startKeyboard } from "keyboard.js";
import { startProjection } from "projection.js";
import { startTheme } from "theme.js";
import { startTimeline } from "timeline.js";
import { startTreeBar } from "tree_bar.js";
import { startTreeView } from "tree_view.js";

async function start() {
  startTheme();
  startFramed();
  startColours();
  await Promise.all([loadCatalogue(), startTreeView(), startProjection(), startBranchCharts()]);
  startTreeBar();
  startTimeline();
  startBranchCard();
  startBranchSql();
  startHaloList();
  startKeyboard();
  startAddress();
  document.body.removeAttribute("aria-busy");
}

start().catch((error) => {
  byId("title").textContent = "The explorer could not start. It needs a browser from 2024 or later.";
  throw error;
});
