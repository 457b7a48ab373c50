// Elements are built from nodes and text, never from markup, so that users' text stays text.

export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const card = (title, ...children) => h("section", { class: "card" }, title && h("h2", {}, title), children);
export const row = (...children) => h("div", { class: "row" }, children);
export const hint = (...text) => h("p", { class: "hint" }, text);
export const badge = (status, text = status) => h("span", { class: `badge ${status}` }, text);
export const button = (text, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, text);
export const failure = (message) => h("p", { class: "notice error", role: "alert" }, message);
export const warnings = (list = []) => list.map(({ message }) => h("p", { class: "notice warning" }, message));
export const code = (text) => h("pre", { tabindex: 0 }, text);
export const folded = (title, ...children) => h("details", {}, h("summary", {}, title), h("div", { class: "stack" }, children));

export function table(headers, rows, attributes = {}) {
  const head = h("thead", {}, h("tr", {}, headers.map((header) => h("th", { scope: "col" }, header))));
  const body = h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)))));
  return h("div", { class: "scroll" }, h("table", attributes, head, body));
}

export function digits(value, count) {
  if (Number.isInteger(value) && Math.abs(value) < 1e9) return value.toLocaleString("en");
  const rounded = Number(value.toPrecision(count));
  return Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e9 ? rounded.toExponential() : String(rounded);
}

/** A number, with its standard error if it has one. */
export function figure(value, error) {
  const text = typeof value === "number" ? digits(value, 4) + (error ? ` ± ${digits(error, 2)}` : "") : String(value ?? "–");
  return h("span", { class: typeof value === "number" && "figure" }, text);
}

export function bytes(count) {
  const power = Math.min(Math.floor(Math.log10(count || 1) / 3), 4);
  return `${digits(count / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export const words = (name) => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");
export const utc = (time) => `${time.replace("T", " ").slice(0, 16)} UTC`;
export const moment = (time) => utc(new Date(time).toISOString());

/** An event handler that shows in `place` what goes wrong. */
export function guarded(place, action) {
  return async (event) => {
    event.preventDefault();
    const source = event.submitter ?? event.currentTarget;
    if (source.ariaBusy === "true") return;
    source.ariaBusy = "true";
    fill(place);
    try {
      await action();
    } catch (error) {
      fill(place, failure(error.message));
    } finally {
      source.ariaBusy = "false";
    }
  };
}
