// What charts and maps share: plotly.js, its look, and colour scales.

import { h } from "./dom.js";
import { isDark } from "./theme.js";

let loading;

/** It is large, so only a page that draws loads it. */
export function plotly() {
  return (loading ??= new Promise((resolve, reject) => {
    const onerror = () => ((loading = null), reject(new Error("The script that draws could not be loaded.")));
    document.head.append(h("script", { src: "dashboard/plotly.js", onload: () => resolve(window.Plotly), onerror }));
  }));
}

/** plotly.js reads tags in its texts. Every text that it is given passes through here. */
export const plain = (text) => String(text).replace(/[&<>]/g, (sign) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[sign]);

export const ink = () => (isDark() ? "#e3e8ed" : "#1b2733");

export function baseLayout() {
  const [paper, rule] = isDark() ? ["#1a2129", "#56626e"] : ["#ffffff", "#9aa6b2"];
  return {
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: "system-ui, sans-serif", size: 12, color: ink() },
    hoverlabel: { bgcolor: paper, bordercolor: rule, font: { color: ink() }, align: "left" },
    hovermode: "closest",
    showlegend: false,
  };
}

export function axisOf({ label, ticks, is_dated, is_log, is_reversed, from_zero }) {
  return {
    title: { text: plain(label), standoff: 6, font: { size: 12 } },
    type: is_dated ? "date" : is_log ? "log" : "linear",
    ...(is_log && { dtick: "D2", minorloglabels: "complete" }),
    ...(ticks && { tickmode: "array", tickvals: ticks.map(([at]) => at), ticktext: ticks.map(([, text]) => plain(text)) }),
    autorange: is_reversed ? "reversed" : true,
    rangemode: from_zero ? "tozero" : "normal",
    exponentformat: "e",
    minexponent: 6,
    gridcolor: isDark() ? "#2c3641" : "#e7ebef",
    linecolor: isDark() ? "#56626e" : "#9aa6b2",
    showline: true,
    zeroline: false,
  };
}

/** A scale as plotly.js wants it: [colours, least, most]. */
export function stepped({ edges, colours }) {
  const step = edges[1] - edges[0];
  const stops = colours.flatMap((colour, i) => [i, i + 1].map((end) => [end / colours.length, colour]));
  return [stops, edges[0] - step, edges.at(-1) + step];
}

export function colourBar({ label, edges, texts, colours }, width) {
  const every = Math.ceil((colours.length * (7 * Math.max(...texts.map((text) => text.length)) + 10)) / width);
  const first = Math.max(edges.indexOf(0), 0) % every;
  const cells = colours.map((colour, i) => {
    const cell = h("span", {}, i % every === first && i < edges.length && h("small", {}, texts[i].replaceAll("-", "−")));
    cell.style.background = colour;
    return cell;
  });
  return h("div", { class: "colours" }, h("div", {}, cells), h("p", { class: "hint" }, label));
}

/** Calls `draw` once the element is on the page, and again when its width changes. */
export function whenSized(element, draw) {
  let width = 0;
  new ResizeObserver(() => element.clientWidth && width !== (width = element.clientWidth) && requestAnimationFrame(draw)).observe(element);
}
