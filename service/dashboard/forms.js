// Form controls, and forms generated from the options' JSON schemas.

import { fill, h, hint, words } from "./dom.js";

let count = 0;

export function field(label, control, help) {
  control.id = `field-${++count}`;
  if (help) control.setAttribute("aria-describedby", `${control.id}-help`);
  const note = help && h("span", { class: "hint", id: `${control.id}-help` }, help);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, note);
}

/** Each choice is a value, or [value, text]. */
export function choose(control, choices) {
  const before = control.value;
  const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]));
  return fill(control, pairs.map(([value, text]) => h("option", { value, selected: value === before }, text)));
}

export const select = (choices, attributes = {}) => choose(h("select", attributes), choices);
export const fields = (...children) => h("div", { class: "fields" }, children);

function parsed(text, name) {
  try {
    return JSON.parse(text);
  } catch {
    if (/^[a-z_]\w*$/i.test(text) || /^[\d.]+ *[a-z%°]/i.test(text)) return text;  // a name, or a number with units
    throw new Error(`${name} must be a number, a name or JSON, but it is ${text}`);
  }
}

function controlFor(schema) {
  const forms = (schema.anyOf ?? [schema]).filter((form) => form.type !== "null");
  const only = forms.length === 1 ? forms[0] : {};
  const usual = schema.default == null ? "" : typeof schema.default === "object" ? JSON.stringify(schema.default) : String(schema.default);
  const choices = only.enum ?? (only.type === "boolean" ? [true, false] : null);
  if (choices) return select([["", usual || "default"], ...choices.map(String).filter((choice) => choice !== usual)]);
  // Text and not type=number, which hands over a mistyped number as an empty field.
  return h("input", { placeholder: usual, spellcheck: "false", autocomplete: "off" });
}

/** Fields for schemas by dotted path. `value()` has only what was filled in. */
export function schemaForm(schemas) {
  const controls = Object.fromEntries(Object.entries(schemas).map(([path, schema]) => [path, controlFor(schema)]));
  const title = (path) => schemas[path].label ?? (path === "dt" ? "Time step" : words(path));
  const value = () => {
    const result = {};
    for (const [path, control] of Object.entries(controls)) {
      if (!control.value.trim()) continue;
      const steps = path.split(".");
      const last = steps.pop();
      steps.reduce((owner, step) => (owner[step] ??= {}), result)[last] = parsed(control.value.trim(), title(path));
    }
    return result;
  };
  const element = fields(Object.entries(controls).map(([path, control]) => field(title(path), control, schemas[path].description)));
  return { element, controls, value };
}

/** A choice among the entries of /v1/methods or /v1/models, with the chosen one's options. */
export function catalogueForm(label, entries, first, blank) {
  const choice = select([...(blank ? [["", blank]] : []), ...entries.map(({ name }) => name)], { onchange: () => show() });
  const about = h("div", { class: "stack" });
  let options;
  function show(name = choice.value) {
    choice.value = name;
    const entry = entries.find((candidate) => candidate.name === name);
    options = schemaForm(entry?.options ?? {});
    fill(about, entry && hint(entry.description, entry.citation && ` ${entry.citation}.`), options.element);
  }
  show(first);
  const value = () => (Object.keys(options.value()).length ? { name: choice.value, ...options.value() } : choice.value || undefined);
  return { element: h("div", { class: "stack" }, field(label, choice), about), value, show };
}

const isObject = (value) => value?.constructor === Object;

/** A field for the rest of a request. `over(base)` lays it over the form's values. */
export function jsonField(example) {
  const control = h("textarea", { rows: 3, placeholder: example, spellcheck: "false" });
  function merged(base, extra, prefix) {
    for (const [name, value] of Object.entries(extra)) {
      if (isObject(base[name]) && isObject(value)) merged(base[name], value, `${prefix}${name}.`);
      else if (base[name] !== undefined) throw new Error(`${prefix}${name} is given both in the form and as JSON.`);
      else base[name] = value;
    }
    return base;
  }
  function over(base) {
    const extra = parsed(control.value.trim() || "{}", "Further options");
    if (!isObject(extra)) throw new Error("Further options must be a JSON object.");
    return JSON.parse(JSON.stringify(merged(base, extra, "")));
  }
  return { element: field("Further options", control, "A JSON object with any other option of the API."), over };
}
