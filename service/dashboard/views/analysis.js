// The result of an analysis.

import { get } from "../api.js";
import { chartView } from "../chart.js";
import { card, figure, folded, h, hint, table, words } from "../dom.js";
import { fieldsCard } from "./fields.js";

// Title, how to read it, and the paths of one figure or of a pair before and after.
const READINGS = [
  ["Observations used", "The others were missing, outliers, outside the domain or withheld.", "n_obs_used"],
  ["Misfit to the observations", "RMS before and after. It should fall, to about the observation error.", "innovation_rms", "residual_rms"],
  ["Error against the truth", "RMSE of the mean before and after. It should fall.", "background_rmse", "analysis_rmse"],
  ["CRPS", "The whole ensemble against the truth. Lower is better.", "background_crps", "analysis_crps"],
  ["Spread", "The error that the ensemble expects of itself. It should be near the true error.", "background_spread", "analysis_spread"],
  ["χ² per observation", "Near 1 is right. Well above, the spread or the stated errors are too small.", "chi2_per_obs"],
  ["Mean innovation", "Far from 0, the background or the observations are biased.", "innovation_mean"],
  ["Observation error variance", "In the units squared: as stated, then as the innovations imply (Desroziers). They should agree.", "desroziers.assumed_obs_variance", "desroziers.obs_variance"],
  ["Implied / stated error variance", "The same as a ratio, which has no units. Near 1 is right.", "desroziers.obs_variance_ratio"],
  ["Misfit to withheld observations", "An independent check. It should fall.", "evaluated.innovation_rms", "evaluated.residual_rms"],
  ["χ² per withheld observation", "Near 1 is right here too.", "evaluated.chi2_per_obs"],
  ["Mean withheld innovation", "Far from 0, the background or those observations are biased.", "evaluated.innovation_mean"],
];
const SOLVER_COUNTS = ["n_kernel", "n_decomposed"];
const MOST_COLUMNS = 4;
const CHARTS = {
  innovations: "The analysis should lie closer to the observations than the background, and both should centre on zero.",
  rank_histogram: "Flat is right. A U means too little spread, a dome too much, and a slope a bias.",
  radius: "Each member in turn was taken as the truth. The radius with the least error is the best for this ensemble and network.",
  distribution: "The members should narrow, but not to nothing.",
  profile: "The bias should be small beside the RMS, and the RMS before the analysis near that expected of spread and error.",
};

function diagnosticsCard(diagnostics, units) {
  const all = Object.entries(diagnostics.variables ?? { Value: diagnostics }).sort(([, a], [, b]) => b.n_obs_used - a.n_obs_used);
  const columns = all.filter(([, figures], i) => figures.n_obs_used || figures.evaluated || i < MOST_COLUMNS);
  const headed = (name) => (units.get(name) ? `${name} (${units.get(name)})` : name);
  const rows = READINGS.flatMap(([title, reading, ...paths]) => {
    const values = columns.map(([, column]) => paths.map((path) => path.split(".").reduce((owner, step) => owner?.[step], column)));
    if (values.flat().every((value) => value == null)) return [];
    const cell = ([first, second]) => (first == null || second === undefined ? figure(first) : h("span", { class: "figure" }, figure(first), " → ", figure(second)));
    return [[title, ...values.map(cell), hint(reading)]];
  });
  const ofMethod = Object.entries(diagnostics.method).filter(([name, value]) => typeof value !== "object" && !SOLVER_COUNTS.includes(name));
  return card(
    "Diagnostics",
    table(["Figure", ...columns.map(([name]) => headed(name)), "How to read it"], rows, { class: "readings" }),
    diagnostics.dfs != null && hint("Degrees of freedom for signal: ", figure(diagnostics.dfs), ". That many independent facts were taken from the observations."),
    all.length > columns.length && folded(`${all.length - columns.length} more variables, which were not observed`, table(["Variable", "Spread before", "After"], all.slice(columns.length).map(([name, figures]) => [headed(name), figure(figures.background_spread), figure(figures.analysis_spread)]))),
    ofMethod.length > 0 && hint("From the method: ", ofMethod.map(([name, value], i) => [i ? ", " : "", `${name.replaceAll("_", " ")} `, figure(value)]), "."),
  );
}

function tuningCard({ localization: choice, obs_error_scale: scales = {} }) {
  const isChosen = Boolean(choice?.chosen_by);
  const names = [...new Set([...Object.keys((isChosen && choice.by_observation) || {}), ...Object.keys(scales)])];
  const [hasScales, isVertical] = [Object.keys(scales).length > 0, isChosen && [choice, ...Object.values(choice.by_observation ?? {})].some((radii) => radii.vertical_radius)];
  const kept = (cells) => cells.filter((_, i) => [true, isChosen, isVertical, hasScales][i]);
  const cells = (name, radii = choice) => kept([name, figure(radii?.radius ?? "none"), figure(radii?.vertical_radius ?? "none"), figure(scales[name])]);
  const rows = [...(isChosen ? [cells(names.length ? "others" : "all")] : []), ...names.map((name) => cells(name, choice?.by_observation?.[name]))];
  return rows.length > 0 && card("What was chosen", table(kept(["Observed variable", "Radius", "Vertical radius", "Factor on R"]), rows));
}

function outcomesCard({ observations, obs_counts, n_obs }) {
  const outcomes = Object.entries(observations ?? { all: { ...obs_counts, read: n_obs } });
  const statuses = Object.keys(obs_counts).filter((name) => name === "used" || outcomes.some(([, outcome]) => outcome[name]));
  const cells = ([name, outcome]) => [name, figure(outcome.read), ...statuses.map((status) => figure(outcome[status] || null))];
  return card("What became of the observations", table(["Variable", "Read", ...statuses.map(words)], outcomes.map(cells)));
}

function parametersCard({ parameters }) {
  const cells = ([name, estimate]) => [estimate.units && estimate.units !== "1" ? `${name} (${estimate.units})` : name, figure(estimate.background_mean, estimate.background_spread), figure(estimate.analysis_mean, estimate.analysis_spread)];
  return parameters && card("Parameters", table(["Parameter", "Before", "After"], Object.entries(parameters).map(cells)), hint("Mean ± spread."));
}

export async function analysisResult(job, { diagnostics }) {
  const { variables, charts } = await get(`v1/dashboard/jobs/${job.id}`);
  const cards = (...kinds) =>
    Object.entries(charts).flatMap(([name, chart]) => {
      const kind = kinds.find((prefix) => name.startsWith(prefix));
      return kind ? [card(chart.title, chartView(chart), hint(CHARTS[kind]))] : [];
    });
  const halves = (children) => children.length > 0 && h("div", { class: "halves" }, children);
  return [
    fieldsCard(job, variables),
    parametersCard(diagnostics),
    halves(cards("distribution")),
    diagnosticsCard(diagnostics, new Map(variables.map(({ name, units }) => [name, units]))),
    tuningCard(diagnostics),
    outcomesCard(diagnostics),
    cards("profile", "radius"),
    halves(cards("innovations", "rank_histogram")),
  ];
}
