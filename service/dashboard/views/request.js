// What a job was asked: in a line at the top of its page, and as a form to run it again.

import { request, submit } from "../api.js";
import { card, guarded, h, hint, row, utc } from "../dom.js";
import { field } from "../forms.js";
import { seriesLink } from "./actions.js";

const nameOf = (choice) => (typeof choice === "string" ? choice : choice?.name);

/** A seed may have more digits than a number holds. */
const parsed = (text) => JSON.parse(text, (_, value, context) => (Math.abs(value) > Number.MAX_SAFE_INTEGER && context?.source ? JSON.rawJSON(context.source) : value));

export const requestOf = async (job) => parsed(await (await request(`v1/jobs/${job.id}/request`)).text());

/** The provenance of a result also has the defaults, and the options that were inside a file. */
export function requestSummary(job, asked, { provenance, diagnostics }) {
  const options = { ...asked.request, ...provenance?.options };
  const methods = new Set([options, ...(Array.isArray(options.filters) ? options.filters : [])].map((row) => nameOf(row?.method)).filter(Boolean));
  const { radius, geometry } = { ...options.localization, ...diagnostics?.localization };
  const isOnEarth = geometry === "sphere" || provenance?.coordinates?.localization?.radius?.startsWith("km");
  const listed = (names) => (names.length > 3 ? `${names[0]} … ${names.at(-1)} (${names.length} files)` : names.join(", "));
  const facts = [
    ["Preset", job.preset],
    ["Model", nameOf(options.model)],
    ["Method", (methods.size || job.kind !== "analysis" ? "" : "the default") + [...methods].join(", ") + (methods.size && typeof radius === "number" ? `, radius ${radius}${isOnEarth ? " km" : ""}${options.localization?.radius === "auto" ? " (auto)" : ""}` : "")],
    ["Series", job.series && [seriesLink(job.series, job.owner), `, ${utc(job.cycle_time)}`]],
    ...Object.entries(asked.files).map(([role, names]) => [role, listed(names)]),
    ...Object.entries(asked.arrays).filter(([name]) => ["background", "observations"].includes(name)).map(([name, shape]) => [name, `an array of ${shape.join(" × ") || 1}`]),
  ];
  return h("dl", { class: "facts" }, facts.map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value))));
}

export function againCard(job, asked) {
  const lines = Object.entries(asked.request).map(([name, value]) => `  ${JSON.stringify(name)}: ${JSON.stringify(value)}`);
  const text = h("textarea", { rows: Math.min(lines.length + 4, 24), spellcheck: "false" }, `{\n${lines.join(",\n")}\n}`);
  const pickers = Object.keys(asked.files).map((role) => [role, h("input", { type: "file", multiple: true })]);
  const errors = h("div", { class: "stack" });
  const onsubmit = guarded(errors, async () => {
    const replaced = pickers.filter(([, picker]) => picker.files.length);
    if (!replaced.length) return submit(asked.route, text.value, job.label);
    const [spec, body] = [parsed(text.value), new FormData()];
    for (const [role, picker] of replaced) {
      delete spec[role];
      for (const file of picker.files) body.append(role, file);
    }
    body.append("spec", JSON.stringify(spec));
    await submit(asked.route, body, job.label);
  });
  const help = "Files and large arrays are not sent again: they are taken from this job.";
  const replacing = row(pickers.map(([role, picker]) => field(`Other files for ${role}`, picker)));
  return h("form", { onsubmit }, card("Change it and run it again", field("Request", text), hint(help), replacing, errors, row(h("button", { class: "primary" }, "Run again"))));
}
