// One series of cycles, which follows them as they arrive; and all series at a glance.

import { download, get, poll, withQuery } from "../api.js";
import { chartView } from "../chart.js";
import { badge, button, card, failure, figure, fill, guarded, h, hint, row, table, utc, warnings, words } from "../dom.js";
import { field, select } from "../forms.js";
import { seriesLink } from "./actions.js";

const CHARTS = {
  sawtooth: ["Sawtooth", "Each analysis should pull the error down, and the teeth should not grow."],
  spread: ["Spread against error", "The innovations should be as large as expected. Larger ones call for more inflation."],
  counts: ["Observations", "A gap between read and used is what the checks set aside."],
  inflation: ["Inflation", "It should settle."],
  radius: ["Radius", "It is chosen anew in each cycle, and smoothed. It should settle."],
  obs_error_scale: ["Observation errors", "The learnt factor on R. Far from 1, the stated errors are wrong."],
  bias: ["Biases", "The coefficients of the groups with most observations. They should settle."],
  parameters: ["Parameters", "They should settle, and keep some spread."],
  budgets: ["Budgets", "A sum that keeps growing is what the analyses add to the model, or take from it."],
  levels: ["By level", "A lasting colour in the mean is a bias on that level."],
};
const LISTED = 12;

function health({ warnings: notices, failed_time, last_time }) {
  const troubles = [...new Set(notices.map(({ code }) => code))].map((code) => badge("caution", code.replaceAll("_", " ")));
  if (failed_time) troubles.unshift(badge("failed", "last cycle failed"));
  return troubles.length ? troubles : badge(last_time ? "succeeded" : "queued", last_time ? "healthy" : "no cycle yet");
}

/** A bar for each cycle, up or down from 1 on a log scale. */
function sparkline(values) {
  const bars = values.map((value) => {
    const [bar, size] = [h("i", { class: value > 2 || value < 0.5 ? "far" : "" }), value ? Math.min(Math.max(Math.log2(value) / 2, -1), 1) : 0];
    Object.assign(bar.style, { height: `${Math.max(50 * Math.abs(size), 3)}%`, bottom: `${50 + 50 * Math.min(size, 0)}%` });
    return h("span", {}, value !== null && bar);
  });
  return h("div", { class: "sparkline", role: "img", "aria-label": `χ² per observation of the last ${values.length} cycles` }, bars);
}

export function seriesTile(series, showsOwner) {
  const last = series.recent_chi2.at(-1);
  return card(
    null,
    h("div", { class: "row ends" }, h("h3", {}, seriesLink(series.name, series.owner), showsOwner && ` (${series.owner})`), row(health(series))),
    series.last_time && [sparkline(series.recent_chi2), hint(utc(series.last_time), last != null && [" · χ² ", figure(Number(last.toPrecision(3))), ", best near 1"])],
  );
}

function cyclesTable({ cycles, unfinished }, isWhole) {
  const link = ({ time, job }) => (job ? h("a", { href: `#/jobs/${job}`, class: "figure" }, utc(time)) : utc(time));
  const cells = (cycle) => {
    const { n_obs, n_obs_used, chi2_per_obs, evaluated, inflation, warnings: notices } = cycle.diagnostics;
    const codes = notices.map(({ code }) => code.replaceAll("_", " ")).join(", ");
    const chi2 = evaluated ? h("span", { class: "figure" }, figure(chi2_per_obs), " (withheld: ", figure(evaluated.chi2_per_obs), ")") : figure(chi2_per_obs);
    return [link(cycle), h("span", { class: "figure" }, figure(n_obs_used), " of ", figure(n_obs)), chi2, figure(inflation?.mean), codes];
  };
  const waiting = unfinished.map((cycle) => [link(cycle), badge("running", "under way"), "", "", ""]).reverse();
  return table(["Cycle and its map", "Observations used", "χ² per observation", "Inflation", "Warnings"], [...waiting, ...cycles.slice(isWhole ? 0 : -LISTED).map(cells).reverse()]);
}

export async function seriesView({ signal, id, owner }) {
  const [head, errors, charts, listed] = [h("div", { class: "stack" }), h("div", { class: "stack" }), h("div", { class: "halves" }), h("div", { class: "stack" })];
  const span = select([["60", "the last 60"], ["500", "the last 500"], ["", "all"]], { onchange: () => refresh().catch(report) });
  const path = (route, more) => withQuery(`v1/${route}/${id}`, { owner, last: span.value, ...more });
  const report = (error) => fill(errors, failure(error.message));
  const onPick = (job) => (location.hash = `#/jobs/${job}`);
  const title = row();
  span.value = "60";
  let state, drawn, isWhole;

  async function refresh() {
    const [latest, wanted] = [await get(path("series", { last: 60 })), span.value];
    fill(errors);
    const next = JSON.stringify([wanted, latest]);
    if (next === state) return;
    const series = wanted === "60" ? latest : await get(path("series"));
    const list = () => fill(listed, cyclesTable(series, isWhole), !isWhole && series.cycles.length > LISTED && row(button(`Show all ${series.cycles.length}`, () => ((isWhole = true), list()))));
    fill(title, h("h1", {}, series.name), health(series));
    fill(head, series.failed_time && failure(`The cycle at ${utc(series.failed_time)} has no result.`), warnings(series.warnings));
    list();
    const cycles = JSON.stringify(series.cycles.map(({ finished_at }) => finished_at));
    if (cycles !== drawn) {
      const cards = Object.entries(await get(path("dashboard/series"))).map(([name, chart]) => {
        const [kind, rest] = name.split(/-(.*)/);
        const [heading, reading] = CHARTS[kind] ?? [words(kind)];
        return card(kind === "levels" ? `${heading}: ${rest}` : heading, chartView(chart, { onPick }), hint(reading));
      });
      fill(charts, cards);
    }
    [state, drawn] = [next, cycles];
  }

  await refresh();
  poll(signal, refresh, report, 2);
  const csv = button("Table as CSV", guarded(errors, () => download(path("series", { format: "csv" }), `${decodeURIComponent(id)}.csv`)));
  return [h("div", { class: "row ends" }, title, row(field("Cycles", span), csv)), errors, head, charts, card("Cycles", listed, hint("A cycle here, or a point of a chart, leads to its map."))];
}
