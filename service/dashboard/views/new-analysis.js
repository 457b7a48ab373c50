import { get, request, submit } from "../api.js";
import { button, bytes, card, fill, guarded, h, hint, row, table } from "../dom.js";
import { catalogueForm, field, jsonField, schemaForm, select } from "../forms.js";
import { snippets } from "../snippets.js";

const ROLES = [["data", "a whole request"], "background", "observations", "static_ensemble", "truth", "centre", "R", "obs_std", "obs_index", "H", "obs_ensemble", "state_coords", "obs_coords", "weights"];
const COMMON = {
  "localization.radius": { label: "Localization radius", description: "In km on the globe, or auto. That is the default for gridded files, unless a global method is named." },
  "localization.geometry": { label: "Geometry", enum: ["grid", "cartesian", "sphere"], description: "NetCDF coordinates settle it." },
  "inflation.prior": { label: "Inflation", default: 1, description: "A factor on the background covariance." },
  obs_std: { label: "Observation error", description: "A standard deviation, such as 0.5 or 1 hPa. It counts before the files' own." },
  obs_error: { label: "Error distribution", enum: ["gaussian", "huber", "gaussian_flat", "lognormal"], default: "gaussian" },
  "qc.outlier_threshold": { label: "Outlier threshold", description: "In standard deviations of the innovation. By default 10 for files and tables." },
};

function roleOf(file) {
  const [, stem, extension] = file.name.match(/^(.*?)(?:\.([^.]*))?$/s);
  if (ROLES.includes(stem)) return stem;
  if (/^(npz|json)$/i.test(extension)) return "data";
  if (/truth/i.test(stem)) return "truth";
  return /^(nc4?|cdf|npy)$/i.test(extension) && !/obs|station/i.test(stem) ? "background" : "observations";
}

export async function newAnalysisView() {
  const methods = (await get("v1/methods")).filter((entry) => !entry.experiments_only);
  const method = catalogueForm("Method", methods, "", "as in the file, or else etkf");
  const [common, further, label] = [schemaForm(COMMON), jsonField('{"member_dim": "time"}'), h("input", { maxlength: 200 })];
  const [listed, errors] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  let files = [];

  function describe() {
    if (!files.length) throw new Error("Choose files, or use the sample.");
    return { route: "analyses", files, label: label.value, spec: further.over({ method: method.value(), ...common.value() }) };
  }
  const equivalents = snippets(describe);

  function list(entries) {
    files = entries;
    const cells = (entry) => {
      const role = select(ROLES, { "aria-label": `What ${entry.file.name} holds`, onchange: () => (entry.role = role.value) });
      role.value = entry.role;
      return [entry.file.name, h("span", { class: "figure" }, bytes(entry.file.size)), role, button("Remove", () => list(files.filter((other) => other !== entry)))];
    };
    const whole = files.some(({ role }) => role === "data");
    fill(listed, files.length > 0 && table(["File", "Size", "Holds", "Action"], files.map(cells)), whole && hint("Options set below join those stored in the file, and must agree with them."));
    equivalents.update();
  }
  const add = (chosen) => list([...files, ...[...chosen].map((file) => ({ file, role: roleOf(file) }))]);

  async function useSample() {
    const file = new File([await (await request("v1/dashboard/sample")).blob()], "sample.npz");
    method.show("letkf");
    common.controls["localization.radius"].value = "3500";
    common.controls["localization.geometry"].value = "sphere";
    label.value ||= "Sample";
    list([{ file, role: "data" }]);
  }

  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange: () => (add(picker.files), (picker.value = "")) });
  const dragged = (over) => (event) => {
    event.preventDefault();
    drop.classList.toggle("over", over);
    if (event.type === "drop") add(event.dataTransfer.files);
  };
  const drop = h(
    "div",
    { class: "drop", ondragover: dragged(true), ondragleave: dragged(false), ondrop: dragged(false) },
    h("p", {}, "Drop NetCDF members and a table of stations here, or a whole request as npz."),
    row(picker, button("Choose files", () => picker.click()), button("Use the sample", guarded(errors, useSample))),
  );

  const onsubmit = guarded(errors, async () => {
    const [{ spec }, body] = [describe(), new FormData()];
    for (const { role, file } of files) body.append(role, file);
    if (Object.keys(spec).length) body.append("spec", JSON.stringify(spec));
    fill(errors, hint("Uploading…"));
    await submit("analyses", body, label.value);
  });
  const form = h(
    "form",
    { onsubmit, oninput: equivalents.update, onchange: equivalents.update },
    card("Files", drop, listed),
    card("Filter", method.element, common.element, further.element),
    card(null, field("Label", label, "Names the job in the list."), errors, row(h("button", { class: "primary" }, "Analyse"))),
  );
  return [h("h1", {}, "New analysis"), h("div", { class: "columns" }, form, equivalents.element)];
}
