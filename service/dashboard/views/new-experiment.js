import { get, submit } from "../api.js";
import { button, card, code, fill, folded, guarded, h, hint, row } from "../dom.js";
import { catalogueForm, field, jsonField, schemaForm, select } from "../forms.js";
import { switcher } from "../plot.js";
import { snippets } from "../snippets.js";

const SETTING = {
  ensemble_size: { label: "Members", default: 20 },
  cycles: { default: 1000 },
  repeats: { default: 1 },
  "observations.every_steps": { label: "Steps between observations", default: 1 },
  "observations.stride": { label: "Observe every n-th value", default: 1 },
  "observations.variance": { label: "Observation error variance", default: 1 },
};
const FILTER = {
  "inflation.prior": { label: "Inflation", default: 1, description: "Or a list to sweep, as [1.02, 1.1]." },
  "localization.radius": { label: "Localization radius", description: "A number, a list, or auto. Empty is auto for letkf, and none for others." },
};
const SHORTENING = ["cycles", "repeats", "draws", "pairs"];

function presetForm(presets) {
  const [choice, about] = [select(presets.map(({ name }) => name), { onchange: show }), h("div", { class: "stack" })];
  let length;
  function show() {
    const { description, source, options } = presets.find(({ name }) => name === choice.value);
    const names = SHORTENING.filter((name) => name in options);
    length = schemaForm(Object.fromEntries(names.map((name) => [name, { default: options[name], description: "Fewer give a quick look." }])));
    fill(about, h("p", {}, description), hint(`Source: ${source}.`), length.element, folded("The request that it stands for", code(JSON.stringify(options, null, 1))));
  }
  choice.value = "harlim-hunt-lorenz96";
  show();
  return { element: card(null, field("Preset", choice), about), value: () => ({ preset: choice.value, ...length.value() }) };
}

function filterForm(methods, first, onRemove) {
  const [method, common] = [catalogueForm("Method", methods, first.method), schemaForm(FILTER)];
  for (const [path, text] of Object.entries(first.values)) common.controls[path].value = text;
  const name = h("input", { maxlength: 200 });
  common.element.append(field("Name in the table", name));
  function value() {
    const filter = { label: name.value || undefined, method: method.value(), ...common.value() };
    for (const path of Object.keys(FILTER)) {
      const [group, option] = path.split(".");
      if (!Array.isArray(filter[group]?.[option])) continue;
      (filter.sweep ??= {})[path] = filter[group][option];
      delete filter[group];
    }
    return filter;
  }
  const form = { value, element: card("Filter", method.element, common.element, row(button("Remove this filter", () => onRemove(form)))) };
  return form;
}

function twinForm(models, methods, changed) {
  const [model, setting, listed] = [catalogueForm("Model", models, "lorenz96"), schemaForm(SETTING), h("div", { class: "stack" })];
  const make = (method, values) => filterForm(methods, { method, values }, (gone) => list(filters.filter((form) => form !== gone)));
  let filters = [make("letkf", { "inflation.prior": "1.04", "localization.radius": "15" })];
  function list(forms) {
    filters = forms;
    fill(listed, filters.map(({ element }) => element));
    changed();
  }
  fill(listed, filters[0].element);
  const add = button("Add a filter to compare", () => list([...filters, make("etkf", {})]));
  return {
    element: h("div", { class: "stack" }, card("Truth and observations", model.element, setting.element), listed, row(add)),
    value: () => ({ model: model.value(), ...setting.value(), filters: filters.map((form) => form.value()) }),
  };
}

export async function newExperimentView() {
  const [presets, models, methods] = await Promise.all(["presets", "models", "methods"].map((name) => get(`v1/${name}`)));
  const [further, label, errors] = [jsonField('{"seed": 2}'), h("input", { maxlength: 200 }), h("div", { class: "stack" })];
  const forms = { "A published experiment": presetForm(presets), "My own": twinForm(models, methods, () => equivalents.update()) };
  const body = h("div");
  let chosen = Object.values(forms)[0];

  function describe() {
    const spec = further.over(chosen.value());
    return { route: "experiments", spec, label: label.value };
  }
  const equivalents = snippets(describe);
  const tabs = switcher(Object.keys(forms), (name) => {
    fill(body, (chosen = forms[name]).element);
    equivalents.update();
  });
  const onsubmit = guarded(errors, () => submit("experiments", JSON.stringify(describe().spec), describe().label));
  const last = card(null, further.element, field("Label", label, "Names the job in the list."), errors, row(h("button", { class: "primary" }, "Run")));
  const form = h("form", { onsubmit, oninput: equivalents.update, onchange: equivalents.update }, body, last);
  return [h("h1", {}, "New experiment"), tabs, h("div", { class: "columns" }, form, equivalents.element)];
}
