import { get, poll, withQuery } from "../api.js";
import { badge, button, card, failure, fill, h, hint, moment, row, table } from "../dom.js";
import { choose, field, select } from "../forms.js";
import { cancelOrDelete, hasEnded, seriesLink, titleOf } from "./actions.js";
import { seriesTile } from "./series.js";

const PAGE = 20;
const STATUSES = ["queued", "running", "succeeded", "failed", "cancelled"];
const KINDS = ["analysis", "experiment", "inversion", "diagnosis", "targeting", "impacts"];

export function jobsView({ signal, user }) {
  const [list, errors, outage] = [card(), h("div", { class: "stack" }), h("div", { class: "stack" })];
  const showsOwners = user.admin && user.name !== "-";
  let cursors = [null];
  let page, drawn, drawnSeries;

  const report = (error) => fill(outage, failure(error.message));
  const turn = (next) => {
    cursors = next;
    refresh().catch(report);
  };
  const onchange = () => turn([null]);
  const status = select([["", "any"], ...STATUSES], { onchange });
  const kind = select([["", "any"], ...KINDS], { onchange });
  const label = h("input", { type: "search", placeholder: "any", maxlength: 200, oninput: onchange });
  const series = select([["", "any"]], { onchange });
  const owner = h("input", { placeholder: "anyone", onchange });
  const newer = button("Newer", () => turn(cursors.slice(0, -1)));
  const older = button("Older", () => turn([...cursors, page.next_cursor]));
  const pager = row(newer, older);
  const path = () => withQuery("v1/jobs", { limit: PAGE, cursor: cursors.at(-1), status: status.value, kind: kind.value, label: label.value, series: series.value, owner: owner.value.trim() });

  const cells = (job) => [
    [h("a", { href: `#/jobs/${job.id}`, "data-job": job.id }, titleOf(job)), job.series && hint("of ", seriesLink(job.series, job.owner)), job.error && h("p", { class: "message" }, job.error.detail)],
    job.kind,
    ...(showsOwners ? [job.owner] : []),
    [badge(job.status), !hasEnded(job) && h("div", {}, h("progress", { value: job.progress, "aria-label": "Progress" }))],
    h("span", { class: "figure" }, moment(job.created_at)),
    cancelOrDelete(job, errors, refresh),
  ];

  function nothing() {
    if (status.value || kind.value || label.value || series.value || owner.value || cursors.length > 1) return "No job matches.";
    return ["No jobs yet. Try ", h("a", { href: "#/new-analysis" }, "an analysis of the sample"), " or ", h("a", { href: "#/new-experiment" }, "a published experiment"), "."];
  }

  async function refresh() {
    const asked = path();
    const answer = await get(asked);
    fill(outage);
    if (asked !== path() || drawn === (drawn = asked + JSON.stringify(answer))) return;
    page = answer;
    const { tagName, dataset } = document.activeElement;
    const headers = ["Job", "Kind", ...(showsOwners ? ["Owner"] : []), "Status", "Created", "Action"];
    fill(list, page.jobs.length ? table(headers, page.jobs.map(cells), { class: "jobs" }) : h("p", { class: "empty" }, nothing()));
    if (dataset.job) list.querySelector(`${tagName}[data-job="${dataset.job}"]`)?.focus();
    newer.disabled = cursors.length === 1;
    older.disabled = page.next_cursor === null;
    pager.hidden = newer.disabled && older.disabled;
  }

  async function refreshSeries() {
    const allSeries = await get("v1/series");
    if (drawnSeries === (drawnSeries = JSON.stringify(allSeries))) return;
    fill(tiles, allSeries.length > 0 && [h("h2", { class: "part" }, "Series"), h("div", { class: "tiles" }, allSeries.map((summary) => seriesTile(summary, showsOwners)))]);
    choose(series, [["", "any"], ...new Set(allSeries.map(({ name }) => name))]);
    seriesField.hidden = !allSeries.length;
  }

  const [tiles, seriesField] = [h("div", { class: "stack" }), field("Series", series)];
  pager.hidden = seriesField.hidden = true;
  poll(signal, refresh, report);
  poll(signal, refreshSeries, report, 5);
  const filters = [field("Label", label), seriesField, field("Status", status), field("Kind", kind), showsOwners && field("Owner", owner)];
  return [tiles, h("div", { class: "row ends" }, h("h1", {}, "Jobs"), row(filters)), outage, errors, list, pager];
}
