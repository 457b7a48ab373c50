// The result of an experiment.

import { badge, button, card, figure, fill, h, hint, row, table, words } from "../dom.js";
import { field, select } from "../forms.js";
import { gallery } from "../plot.js";

const COLUMNS = {
  rmse: "RMSE", rmse_time_mean: "Mean RMSE", spread: "Spread", crps: "CRPS", blow_ups: "Blew up", lost_truth: "Lost the truth",
  l2: "L2 distance", third_moment_error: "Third moment's error", growth_rate: "Growth rate",
  saturation_exponent: "Saturation exponent", lyapunov_exponent: "Lyapunov exponent", negentropy: "Negentropy", edgeworth: "Edgeworth",
  derivative: "Gateaux derivative", third_moment_derivative: "Of the third moment", skill: "Skill", skill_by_paper: "By equation 23",
  finite_skill_by_paper: "By equation 21", largest_variance: "Largest variance",
};
const PLOTS = { series: "Over time", forecast: "By lead time", trace: "Truth and analysis", spread_error: "Spread and error", blow_ups: "Blow-ups", skill: "Ratio of errors", skill_by_part: "Observed and unobserved" };
const [FIRST_ROWS, MOST_ROWS] = [10, 500];

const verdict = (holds) => (holds == null ? "" : badge(holds ? "succeeded" : "failed", holds ? "yes" : "no"));

function difference(run, reference) {
  if (run === reference || !run.rmse || !reference.rmse) return "–";
  const percent = (value) => ((100 * value) / reference.rmse).toFixed(1);
  const error = Math.hypot(run.rmse_se ?? 0, reference.rmse_se ?? 0);
  return h("span", { class: "figure" }, `${run.rmse > reference.rmse ? "+" : ""}${percent(run.rmse - reference.rmse)} ± ${percent(error)} %`);
}

/** A sweep's runs come best first, and those with no score last. */
function runsCard({ runs: inOrder, best }) {
  const isSweep = inOrder.some((run) => Object.keys(run.point ?? {}).length && "rmse" in run);
  const runs = isSweep ? inOrder.toSorted((a, b) => (a.blow_ups > 0) - (b.blow_ups > 0) || (a.rmse ?? 1e308) - (b.rmse ?? 1e308)) : inOrder;
  const columns = Object.keys(COLUMNS).filter((name) => name in runs[0] && (name === "rmse" || runs.some((run) => run[name] !== 0)));
  const swept = isSweep ? [...new Set(runs.flatMap((run) => Object.keys(run.point)))] : [];
  const [compares, shown, place] = [runs.length > 1 && "rmse" in runs[0], runs.slice(0, MOST_ROWS), h("div", { class: "stack" })];
  let count = isSweep ? FIRST_ROWS : MOST_ROWS;
  const reference = select(shown.map((run, i) => [String(i), run.label]), { onchange: draw });
  function draw() {
    const arranged = (scores, settings, comparison) => scores.toSpliced(1, 0, ...settings, ...(compares ? [comparison] : []));
    const setting = (value) => (typeof value === "object" ? JSON.stringify(value) : figure(value));
    const cells = (run, i) => [
      [isSweep ? `${i + 1}. ${run.filter}` : run.label, " ", compares && run.label === best?.label && badge("succeeded", "lowest")],
      ...arranged(columns.map((name) => figure(run[name], run[`${name}_se`])), swept.map((path) => setting(run.point[path])), compares && difference(run, runs[reference.value])),
    ];
    const headers = [isSweep ? "Rank" : "Run", ...arranged(columns.map((name) => COLUMNS[name]), swept.map((path) => path.replaceAll(".", " ")), "RMSE compared")];
    const more = count < shown.length && row(button(`Show all ${shown.length}`, () => ((count = MOST_ROWS), draw())));
    fill(place, table(headers, shown.slice(0, count).map(cells)), more);
  }
  draw();
  const note = hint("A figure after ± is a standard error.", runs.length > MOST_ROWS && ` These are the first ${MOST_ROWS} runs; the CSV has all ${runs.length}.`);
  return card("Scores", place, h("div", { class: "row ends" }, note, compares && field("Compare with", reference)));
}

function publishedCard({ source, note, full_length, figures, claims }) {
  const figureCells = (f) => [f.label, COLUMNS[f.quantity] ?? words(f.quantity), figure(f.published), figure(f.measured, f.se), verdict(f.within)];
  return card(
    "Beside the published values",
    hint(`${source}. `, note),
    !full_length && h("p", { class: "notice warning" }, "This run's length is not the preset's. A shorter one may miss a tolerance by chance."),
    figures.length > 0 && table(["Run", "Quantity", "Published", "Measured", "Within tolerance"], figures.map(figureCells)),
    claims.length > 0 && table(["Claim", "Holds"], claims.map(({ claim, holds }) => [claim, verdict(holds)])),
  );
}

export function experimentResult(job, result, plots) {
  return [runsCard(result), card("Plots", gallery(job, plots.toSorted((a, b) => (b === "sweep") - (a === "sweep")), (name) => PLOTS[name] ?? words(name))), result.published && publishedCard(result.published)];
}
