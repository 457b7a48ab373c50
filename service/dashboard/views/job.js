// One job: its progress while it runs, and then its result.

import { download, get, poll } from "../api.js";
import { badge, button, card, code, failure, figure, fill, folded, guarded, h, hint, moment, row, table, warnings, words } from "../dom.js";
import { gallery } from "../plot.js";
import { cancelOrDelete, hasEnded, titleOf } from "./actions.js";
import { analysisResult } from "./analysis.js";
import { experimentResult } from "./experiment.js";
import { againCard, requestOf, requestSummary } from "./request.js";

const FORMATS = {
  analysis: { netcdf: "NetCDF", npz: "npz", json: "JSON", csv: "Observations as CSV", feedback: "Observations as NetCDF" },
  experiment: { csv: "Table as CSV", json: "JSON", npz: "npz" },
};
const OF_FILES = { members: "Member files", increments: "Increment files", summary: "Mean, spread and increment" };
const ENDINGS = { netcdf: "nc", members: "zip", increments: "increments.zip", summary: "summary.nc", feedback: "feedback.nc" };

function otherResult(job, { diagnostics }, plots) {
  const rows = Object.entries(diagnostics).filter(([, value]) => typeof value !== "object");
  return [
    card("Diagnostics", table(["Figure", "Value"], rows.map(([name, value]) => [words(name), figure(value)])), folded("In full", code(JSON.stringify(diagnostics, null, 1)))),
    plots.length > 0 && card("Plots", gallery(job, plots)),
  ];
}

async function resultOf(job, result, errors) {
  const plots = job.kind !== "analysis" && (await get(`v1/jobs/${job.id}/plots`));
  const formats = { ...(result.layout && OF_FILES), ...(FORMATS[job.kind] ?? { npz: "npz", json: "JSON" }) };
  const written = result.provenance?.written;
  if (written) for (const format of ["members", "increments", "netcdf"]) delete formats[format];
  const downloads = Object.entries(formats).map(([format, text]) => {
    const name = `${job.id}.${ENDINGS[format] ?? format}`;
    return button(text, guarded(errors, () => download(`v1/jobs/${job.id}/result?format=${format}`, name)));
  });
  return [
    warnings((result.diagnostics ?? result).warnings),
    await ({ analysis: analysisResult, experiment: experimentResult }[job.kind] ?? otherResult)(job, result, plots),
    Boolean(written) && card("Members", folded(`${written.length} files on the server`, code(written.join("\n")))),
    card("Download", row(downloads), folded("Options, seed and version", code(JSON.stringify(result.provenance, null, 1)))),
  ];
}

function timesOf(job) {
  const seconds = job.started_at && job.finished_at && (new Date(job.finished_at) - new Date(job.started_at)) / 1000;
  return hint(`${words(job.kind)} ${job.id}, created ${moment(job.created_at)}`, seconds ? `, ran for ${seconds.toFixed(seconds < 10 ? 2 : 0)} s` : "");
}

export async function jobView({ signal, id }) {
  const [head, errors, outage, body] = Array.from({ length: 4 }, () => h("div", { class: "stack" }));
  const [bar, share] = [h("progress", { "aria-label": "Progress" }), h("p", { role: "status" })];
  const asked = await requestOf({ id });
  let status;

  async function draw(job) {
    bar.value = job.progress;
    fill(share, job.status === "queued" ? "Waiting for a worker." : `${Math.floor(100 * job.progress)} % done.`);
    if (status === job.status) return hasEnded(job);
    const action = cancelOrDelete(job, errors, () => hasEnded(job) && (location.hash = "#/jobs"));
    const result = job.status === "succeeded" && (await get(`v1/jobs/${job.id}/result?arrays=`));
    fill(head, h("div", {}, h("div", { class: "row ends" }, row(h("h1", {}, titleOf(job)), badge(job.status)), action), timesOf(job)), requestSummary(job, asked, result));
    const without = () => [job.error ? failure(job.error.detail) : hint("This job was cancelled, so it has no result."), againCard(job, asked)];
    fill(body, result ? await resultOf(job, result, errors) : hasEnded(job) ? without() : card(null, share, bar));
    status = job.status;
    return hasEnded(job);
  }

  async function follow() {
    const ended = await draw(await get(`v1/jobs/${id}?wait=1`));
    fill(outage);
    return ended;
  }
  if (!(await draw(await get(`v1/jobs/${id}`)))) poll(signal, follow, (error) => fill(outage, failure(error.message)));
  return [head, outage, errors, body];
}
