// The result of an experiment.

import { badge, card, figure, fill, h, hint, table, words } from "../dom.js";
import { field, select } from "../forms.js";
import { gallery } from "../plot.js";

const COLUMNS = {
  rmse: "RMSE", rmse_time_mean: "Mean RMSE", spread: "Spread", crps: "CRPS", blow_ups: "Blew up", lost_truth: "Lost the truth",
  l2: "L2 distance", third_moment_error: "Third moment's error", growth_rate: "Growth rate",
  saturation_exponent: "Saturation exponent", lyapunov_exponent: "Lyapunov exponent", negentropy: "Negentropy", edgeworth: "Edgeworth",
};
const PLOTS = { series: "Over time", forecast: "By lead time", trace: "Truth and analysis", spread_error: "Spread and error" };
const MOST_ROWS = 500;

const verdict = (holds) => (holds == null ? "" : badge(holds ? "succeeded" : "failed", holds ? "yes" : "no"));

function difference(run, reference) {
  if (run === reference || !run.rmse || !reference.rmse) return "–";
  const percent = (value) => ((100 * value) / reference.rmse).toFixed(1);
  const error = Math.hypot(run.rmse_se ?? 0, reference.rmse_se ?? 0);
  return h("span", { class: "figure" }, `${run.rmse > reference.rmse ? "+" : ""}${percent(run.rmse - reference.rmse)} ± ${percent(error)} %`);
}

function runsCard({ runs, best }) {
  const columns = Object.keys(COLUMNS).filter((name) => name in runs[0]);
  const [compares, shown, place] = [runs.length > 1 && "rmse" in runs[0], runs.slice(0, MOST_ROWS), h("div")];
  const reference = select(shown.map((run, i) => [String(i), run.label]), { onchange: draw });
  function draw() {
    const cells = (run) => [
      [run.label, " ", compares && run.label === best?.label && badge("succeeded", "lowest")],
      ...columns.map((name) => figure(run[name], run[`${name}_se`])),
      ...(compares ? [difference(run, runs[reference.value])] : []),
    ];
    fill(place, table(["Run", ...columns.map((name) => COLUMNS[name]), ...(compares ? ["RMSE compared"] : [])], shown.map(cells)));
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
  return [runsCard(result), card("Plots", gallery(job, plots, (name) => PLOTS[name] ?? words(name))), result.published && publishedCard(result.published)];
}
