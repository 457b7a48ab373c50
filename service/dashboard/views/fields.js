// An analysis's fields: a map or a line, with the controls that choose it.

import { get, withQuery } from "../api.js";
import { chartView } from "../chart.js";
import { button, card, failure, fill, h, hint, row, words } from "../dom.js";
import { field, select } from "../forms.js";
import { pictureView, STATUSES } from "../picture.js";
import { switcher } from "../plot.js";
import { whenSized } from "../plotting.js";
import { isDark, themed } from "../theme.js";
import { stationView } from "./station.js";

const QUANTITIES = ["increment", "background", "analysis", "spread"];
const PROJECTIONS = { cylindrical: "Longitude and latitude", north: "North pole", south: "South pole" };

/** Runs one call at a time, and then the latest that came meanwhile. `work` is told how to see that. */
function oneAtATime(work) {
  let isBusy, isWanted;
  return async () => {
    isWanted = true;
    if (isBusy) return;
    isBusy = true;
    while (isWanted) {
      isWanted = false;
      await work(() => isWanted);
    }
    isBusy = false;
  };
}

function stepper(step, first, onChange) {
  const name = step.key === "level" ? "Level" : words(step.label);
  const choice = select(step.texts.map((text, i) => [String(i), text]), { onchange: () => move(0) });
  const buttons = [["‹", "Previous", -1], ["›", "Next", 1]].map(([sign, word, by]) => button(sign, () => move(by), { "aria-label": `${word} ${name.toLowerCase()}` }));
  function move(by) {
    choice.selectedIndex = Math.min(Math.max(choice.selectedIndex + by, 0), choice.length - 1);
    onChange(choice.selectedIndex);
  }
  choice.selectedIndex = first;
  const element = field(name, choice);
  element.append(...buttons);
  return element;
}

function statusBoxes(counts, hidden, onChange) {
  return Object.entries(counts).map(([name, count]) => {
    const code = STATUSES.indexOf(name);
    const onchange = ({ target }) => (hidden[target.checked ? "delete" : "add"](code), onChange());
    return h("label", { class: "check" }, h("input", { type: "checkbox", name, checked: !hidden.has(code), onchange }), `${code ? "×" : "●"} ${name.replaceAll("_", " ")} (${count.toLocaleString("en")})`);
  });
}

export function fieldsCard(job, variables) {
  const listed = (test) => variables.flatMap((variable, i) => (test(variable) ? [[String(i), variable.name]] : []));
  const offered = listed((variable) => variable.is_shown);
  if (!offered.length) return null;
  const [steps, tools, boxes, line, errors] = [h("span", { class: "inline" }), row(), h("span", { class: "inline" }), h("div"), h("div", { class: "stack" })];
  const station = stationView(job);
  const hidden = new Set();
  let quantity, variable, at, bounds, projection, height, ends, nextEnd;

  const map = pictureView({ onMove: (moved) => ((bounds = moved), refresh()), onPick: (picked) => !ends && (station.show(picked), true), onClick: moveEnd });
  const section = pictureView();
  const choice = select(offered, { onchange: choose });
  const observed = select([["", "automatic"], ...listed((entry) => entry.observations), ["none", "none"]], { onchange: () => refresh() });
  const projections = select([], { onchange: () => ((projection = projections.value), cut(false), zoom(null)) });
  const cutting = button("Section", () => cut(!ends), { "aria-pressed": "false" });
  const cutPart = h("div", { class: "stack", hidden: true }, hint("From A to B. Click the map to move A, and again to move B."), section.element);
  const stationsRow = row(field("Stations", observed), boxes);
  const mapPart = h("div", { class: "stack" }, tools, map.element, stationsRow, cutPart);
  const body = h("div", { class: "stack fields-body" }, errors, mapPart, line);

  function path(more) {
    const wanted = { quantity, position: choice.value, at: at.join(), projection, is_dark: isDark(), width: map.width(), ...more };
    return withQuery(`v1/dashboard/jobs/${job.id}/field`, wanted);
  }

  async function draw(isStale) {
    const isBare = observed.value === "none";
    const stations = { observed: !isBare && observed.value, hidden: [...(isBare ? STATUSES.keys() : hidden)].join() };
    const most = Math.round(Math.min(Math.max(0.68 * innerHeight, 300), 660, 1.2 * map.width() + 50));
    const { picture, chart } = await get(path({ ...stations, bounds: bounds?.join(), height: bounds ? height : most }));
    if (isStale()) return;
    fill(line, chart && [h("h3", {}, chart.title), chartView(chart, { onPick: station.show, height: 340 })]);
    if (!picture) return;
    ({ height, projection } = picture.viewport);
    if (projection === "flat") projection = null;
    projections.value = projection;
    await map.show(picture, variable.units, ends);
    const focused = boxes.contains(document.activeElement) && document.activeElement.name;
    fill(boxes, !isBare && (picture.stations ? statusBoxes(picture.stations.counts, hidden, refresh) : hint("None are on this level.")));
    if (focused) boxes.querySelector(`[name=${focused}]`)?.focus();
    if (ends) await section.show((await get(path({ section: ends.join(), height: 280 }))).picture, variable.units);
  }

  const refresh = oneAtATime(async (isStale) => {
    if (!body.clientWidth) return;
    body.ariaBusy = "true";
    await draw(isStale).then(() => fill(errors), (error) => fill(errors, failure(error.message)));
    body.ariaBusy = String(isStale());
  });

  function zoom(factor) {
    if (factor && !height) return;
    const scaled = (low, high) => [-1, 1].map((side) => (low + high + side * factor * (high - low)) / 2);
    const now = factor && (bounds ?? map.bounds());
    bounds = factor && [...scaled(now[0], now[1]), ...scaled(now[2], now[3])];
    refresh();
  }

  function cut(isWanted) {
    const [left, right, bottom, top] = isWanted && height ? map.bounds() : [];
    ends = left === undefined ? null : [0.9 * left + 0.1 * right, (bottom + top) / 2, 0.1 * left + 0.9 * right, (bottom + top) / 2];
    [nextEnd, cutting.ariaPressed, cutPart.hidden] = [0, String(Boolean(ends)), !ends];
    refresh();
  }

  function moveEnd(point) {
    if (!ends) return;
    ends.splice(nextEnd, 2, ...point);
    nextEnd = 2 - nextEnd;
    refresh();
  }

  /** The viewport and the levels stay where the next variable has the like. */
  function choose() {
    const [before, kept] = [variable, variable?.steps.map((step, i) => step.texts[at[i]]) ?? []];
    variable = variables[choice.value];
    at = variable.steps.map((step, i) => (kept.some((text) => step.texts.includes(text)) ? step.texts.findIndex((text) => kept.includes(text)) : variable.at[i]));
    fill(steps, variable.steps.map((step, i) => stepper(step, at[i], (index) => ((at[i] = index), refresh()))));
    const hasLevels = variable.is_map && variable.steps.some(({ key }) => key === "level");
    const isElsewhere = !variable.is_map || !before?.is_map || before.projections.join() !== variable.projections.join();
    if (isElsewhere) bounds = projection = null;
    fill(projections, variable.projections.map((value) => h("option", { value }, PROJECTIONS[value])));
    const zooms = [["+", "Zoom in", 0.5], ["−", "Zoom out", 2]].map(([sign, name, factor]) => button(sign, () => zoom(factor), { "aria-label": name }));
    fill(tools, zooms, button("Whole map", () => zoom(null)), hasLevels && cutting, variable.projections.length > 1 && field("Map", projections));
    mapPart.hidden = !variable.is_map;
    if (isElsewhere || !hasLevels) cut(false);
    else refresh();
  }

  choice.value = offered.reduce((best, next) => (variables[next[0]].reached_by > variables[best[0]].reached_by ? next : best))[0];
  choose();
  stationsRow.hidden = observed.length < 3;
  const tabs = switcher(QUANTITIES, (name) => ((quantity = name), refresh()), words, variable.is_dated ? "analysis" : "increment");
  whenSized(body, refresh);
  const controls = h("div", { class: "row ends" }, tabs, row(offered.length > 1 && field("Variable", choice), steps));
  return card("Fields", controls, themed(body, refresh), station.element);
}
