// The server's charts, drawn to be zoomed and pointed at.

import { digits, failure, fill, h, utc } from "./dom.js";
import { axisOf, baseLayout, colourBar, ink, plain, plotly, stepped, whenSized } from "./plotting.js";
import { isDark, themed } from "./theme.js";

const LIGHT = ["#0072B2", "#D55E00", "#009E73", "#CC79A7"];
const DARK = ["#56B4E9", "#F0904A", "#3CC9A0", "#E29BC4"];

const colourOf = (trace) => (isDark() ? DARK : LIGHT)[trace.colour] ?? ink();
const shown = (value) => (typeof value === "number" ? digits(value, 6) : value && utc(value));
const twice = (values) => values.flatMap((value) => [value, value]);

function plotted(trace, panel) {
  const { kind, name, x, y } = trace;
  const color = colourOf(trace);
  const about = (i) => [name, `${panel.x.label}: ${shown(x[i])}`, panel.y.label && `${panel.y.label}: ${shown(y[i])}`, trace.scale && `${trace.scale.label}: ${shown(trace.values[i])}`];
  const text = y.map((_, i) => about(i).filter(Boolean).map(plain).join("<br>"));
  const base = { type: "scatter", x, y, text, hoverinfo: "text", customdata: trace.leads_to ?? undefined, line: { color, width: 1.6 }, marker: { color, size: 5 } };
  const area = { ...base, mode: "lines", fill: "toself", hoverinfo: "skip", line: { color, width: 0 } };
  const outline = { x: twice(x), y: [0, ...twice(y), 0] };
  switch (kind) {
    case "line": return { ...base, mode: x.length < 130 && (name || x.length !== 2) ? "lines+markers" : "lines" };
    case "dashes": return { ...base, mode: "lines", hoverinfo: name ? "text" : "skip", line: { color, dash: "dash", width: trace.colour < 0 ? 1 : 1.6 } };
    case "points": return { ...base, mode: "markers", marker: { color, size: x.length < 200 ? 7 : 4, opacity: 0.8 } };
    case "crosses": return { ...base, mode: "markers", marker: { symbol: "x-thin", size: 7, line: { color, width: 1.5 } } };
    case "bars": return { ...area, ...outline, fillcolor: `${color}80` };
    case "steps": return { ...base, ...outline, mode: "lines", hoverinfo: "skip" };
    case "band": {
      const known = (values) => values.filter((_, i) => y[i] !== null);
      return { ...area, x: [...known(x), ...known(x).reverse()], y: [...known(y), ...known(trace.upper).reverse()], fillcolor: `${color}33` };
    }
    default: {
      const [colorscale, cmin, cmax] = stepped(trace.scale);
      return { ...base, mode: "markers", marker: { symbol: "square", size: 11, color: trace.values, colorscale, cmin, cmax, line: { color: "#808080", width: 0.5 } } };
    }
  }
}

function legendOf(panels) {
  const named = new Map(panels.flatMap(({ traces }) => traces).filter(({ name }) => name).map((trace) => [trace.name, trace]));
  return named.size > 1 && [...named].map(([name, trace]) => {
    const sign = h("i", { class: trace.kind });
    sign.style.color = colourOf(trace);
    return h("span", {}, sign, name);
  });
}

function panelView(panel, height, onPick) {
  const [plot, below] = [h("div", { class: "plot" }), h("div")];
  const element = h("div", {}, plot, below);
  plot.style.height = `${height}px`;
  async function draw() {
    const axes = { xaxis: { ...axisOf(panel.x), automargin: true }, yaxis: { ...axisOf(panel.y), automargin: true } };
    const layout = { ...baseLayout(), ...axes, width: element.clientWidth, height, margin: { l: 56, r: 10, t: 8, b: 40 } };
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false; // a finger scrolls the page
    await (await plotly()).newPlot(plot, panel.traces.map((trace) => plotted(trace, panel)), layout, { displayModeBar: false });
    plot.on("plotly_click", ({ points: [{ customdata }] }) => customdata != null && onPick?.(customdata));
    fill(below, panel.traces.map(({ scale }) => scale && colourBar(scale, Math.min(element.clientWidth, 480))));
  }
  const redraw = () => draw().catch((error) => fill(below, failure(error.message)));
  whenSized(element, redraw);
  return themed(element, redraw);
}

/** `onPick` is told what a point that was clicked leads to. */
export function chartView(chart, { onPick, height = chart.panels.length > chart.columns ? 200 : 270 } = {}) {
  const legend = h("p", { class: "legend" }, legendOf(chart.panels));
  const panels = h("div", { class: chart.columns > 1 ? "panels" : "stack" }, chart.panels.map((panel) => panelView(panel, height, onPick)));
  return h("div", { class: "chart", role: "figure", "aria-label": chart.title }, panels, themed(legend, () => fill(legend, legendOf(chart.panels))));
}
