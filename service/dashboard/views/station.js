// One observation: its record, and the members around it.

import { get } from "../api.js";
import { chartView } from "../chart.js";
import { button, digits, failure, fill, h, hint } from "../dom.js";

const IN_UNITS = ["observed", "background", "analysis", "innovation", "residual", "merged_std", "bias"];

function record({ cells, units }) {
  const text = (name, value) => (typeof value === "number" ? `${digits(value, 7)} ${IN_UNITS.includes(name) ? units : ""}` : value);
  const known = cells.filter(([name, value]) => value !== null && value !== "" && name !== "obs_status");
  return h("dl", {}, known.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, text(name, value)))));
}

export function stationView(job) {
  const element = h("section", { class: "station stack", "aria-label": "Observation", hidden: true });
  function show(row) {
    const path = `v1/dashboard/jobs/${job.id}/observations/${row}`;
    const part = (address, draw) => {
      const place = h("div", {}, hint("Loading…"));
      get(address).then(draw, (error) => failure(error.message)).then((content) => (fill(place, content), element.scrollIntoView({ block: "nearest" })));
      return place;
    };
    const members = (chart) => (chart ? [chartView(chart, { height: 190 }), hint(`${chart.title}.`)] : hint("No value of the state stands for this observation, so no members are shown."));
    const head = h("div", { class: "row ends" }, h("h3", {}, `The observation at position ${row}`), button("Close", () => (element.hidden = true)));
    fill(element, head, h("div", { class: "halves" }, part(path, record), part(`${path}/members`, members))).hidden = false;
  }
  return { element, show };
}
