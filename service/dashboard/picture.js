// A map or a section. The server sends just the pixels, lines and stations that the viewport shows.

import { digits, fill, h, hint } from "./dom.js";
import { axisOf, baseLayout, colourBar, plain, plotly, stepped } from "./plotting.js";
import { isDark } from "./theme.js";

export const STATUSES = ["used", "missing", "outlier", "outside_domain", "evaluate_only", "background_missing", "outside_window", "thinned", "bad_record", "set_aside"];
const MARGIN = { l: 54, r: 6, t: 4, b: 42 };
const LINES = { coast: [1, 0.9], contour: [0.9, 0.45], graticule: [0.6, 0.25] }; // width and opacity
const NO_VALUE = 65535;
const DEGREE = Math.PI / 180;

function rowsOf({ codes, first, exponent }, { width, height }) {
  const [bytes, values, unit] = [atob(codes), new Float64Array(width * height), 10 ** exponent];
  for (let i = 0; i < values.length; i++) {
    const code = bytes.charCodeAt(2 * i) + 256 * bytes.charCodeAt(2 * i + 1);
    values[i] = code === NO_VALUE ? NaN : (first + code) * unit;
  }
  return Array.from({ length: height }, (_, row) => values.subarray(row * width, (row + 1) * width));
}

/** A point of the map in words. */
function placeOf({ projection, right, left }, x, y) {
  if (projection === "flat") return `${digits(x, 5)}, ${digits(y, 5)}`;
  const sign = { north: 1, south: -1 }[projection];
  if (sign) [x, y] = [Math.atan2(x, -sign * y) / DEGREE, sign * (90 - (2 * Math.atan((Math.hypot(x, y) * DEGREE) / 2)) / DEGREE)];
  x -= 360 * Math.round(x / 360);
  const fixed = (value) => Math.abs(value).toFixed(Math.min(Math.max(Math.ceil(Math.log10(200 / (right - left))), 1), 6));
  return `${fixed(y)}°${y < 0 ? "S" : "N"} ${fixed(x)}°${x < 0 ? "W" : "E"}`;
}

function stationTraces({ stations, viewport }, ink) {
  if (!stations) return [];
  const { points: [x, y], innovation, status, stands_for, rows, scale } = stations;
  const [colorscale, cmin, cmax] = stepped(scale);
  const about = (i) => [
    placeOf(viewport, x[i], y[i]),
    innovation[i] !== null && `${scale.label}: ${digits(innovation[i], 4)}`,
    STATUSES[status[i]].replaceAll("_", " ") + (stands_for[i] > 1 ? `, one of ${stands_for[i].toLocaleString("en")} here` : ""),
  ];
  const size = rows.length < 300 && viewport.width > 500 ? 9 : 6;
  return [false, true].map((used) => {
    const chosen = [...rows.keys()].filter((i) => (status[i] === 0) === used);
    const of = (values) => chosen.map((i) => values[i]);
    const marker = used ? { size, color: of(innovation), colorscale, cmin, cmax, line: { color: ink, width: scale.is_dark ? 1 : 0.7 } } : { size, symbol: "x-thin", line: { color: ink, width: 1.2 } };
    const text = chosen.map((i) => about(i).filter(Boolean).map(plain).join("<br>"));
    return { type: "scatter", mode: "markers", x: of(x), y: of(y), customdata: of(rows), marker, text, hoverinfo: "text" };
  });
}

function tracesOf(picture, rows, ends, picked) {
  const { viewport, outlines, scale } = picture;
  const [ink, paper] = scale.is_dark ? ["#cfd6dd", "#000000"] : ["#000000", "#ffffff"];
  const [dx, dy] = [(viewport.right - viewport.left) / viewport.width, (viewport.top - viewport.bottom) / viewport.height];
  const [colorscale, zmin, zmax] = stepped(scale);
  const quiet = { type: "scatter", hoverinfo: "skip" };
  const labels = outlines.flatMap((outline) => outline.labels);
  const textfont = { size: 10, color: ink, shadow: `0 0 2px ${paper}, 0 0 3px ${paper}` };
  return [
    { type: "heatmap", z: rows, x0: viewport.left + dx / 2, dx, y0: viewport.bottom + dy / 2, dy, colorscale, zmin, zmax, showscale: false, hoverinfo: "skip" },
    ...outlines.map(({ kind, points: [x, y] }) => ({ ...quiet, mode: "lines", x, y, opacity: LINES[kind][1], line: { color: ink, width: LINES[kind][0] } })),
    { ...quiet, mode: "text", x: labels.map(([x]) => x), y: labels.map(([, y]) => y), text: labels.map(([, , text]) => plain(text)), textfont },
    ...stationTraces(picture, ink),
    { ...quiet, name: "picked", mode: "markers", x: [picked?.x], y: [picked?.y], marker: { symbol: "circle-open", size: 20, color: ink, line: { width: 2 } } },
    ...(ends ? [{ ...quiet, mode: "lines+markers+text", x: [ends[0], ends[2]], y: [ends[1], ends[3]], text: ["A", "B"], textposition: "top center", textfont: { ...textfont, size: 15, weight: 700 }, line: { color: ink, width: 2.5 } }] : []),
  ];
}

/** With `onMove` it can be dragged and zoomed, and tells the new bounds. `onClick` gets a point, and
 * `onPick` a station's row, which is marked if it returns true. */
export function pictureView({ onMove, onPick, onClick } = {}) {
  const [title, plot, reading, below] = [h("h3"), h("div", { class: "plot" }), h("output"), h("div", { class: "scales" })];
  const element = h("div", { class: "picture", role: "figure" }, title, h("div", { class: "frame" }, plot, reading), below);
  let picture, rows, units, isMoving, picked;

  const bounds = () => [...plot.layout.xaxis.range, ...plot.layout.yaxis.range];
  function pointOf({ clientX, clientY }) {
    const [box, [left, right, bottom, top]] = [plot.getBoundingClientRect(), bounds()];
    const [across, down] = [(clientX - box.left - MARGIN.l) / picture.viewport.width, (clientY - box.top - MARGIN.t) / picture.viewport.height];
    return Math.min(across, down) >= 0 && Math.max(across, down) < 1 ? [left + across * (right - left), top - down * (top - bottom)] : null;
  }

  function read(event) {
    const point = pointOf(event);
    if (!point) return fill(reading);
    const { left, right, bottom, top, width, height } = picture.viewport;
    const value = rows[Math.floor(((point[1] - bottom) / (top - bottom)) * height)]?.[Math.floor(((point[0] - left) / (right - left)) * width)];
    const text = Number.isFinite(value) ? `${Number(value.toPrecision(9))} ${units}` : "no value";
    fill(reading, h("b", {}, text), onMove && ` at ${placeOf(picture.viewport, ...point)}`);
  }

  function listen(library) {
    plot.on("plotly_relayouting", () => (isMoving = true));
    plot.on("plotly_relayout", () => ((isMoving = false), onMove?.(bounds())));
    plot.on("plotly_click", ({ points: [{ x, y, customdata }] }) => {
      if (!onPick?.(customdata)) return;
      picked = { x, y, projection: picture.viewport.projection };
      library.restyle(plot, { x: [[x]], y: [[y]] }, plot.data.findIndex(({ name }) => name === "picked"));
    });
    for (const name of ["pointermove", "pointerdown"]) plot.addEventListener(name, read);
    plot.addEventListener("mouseleave", () => fill(reading));
    plot.addEventListener("click", (event) => pointOf(event) && onClick?.(pointOf(event)));
  }

  async function show(next, itsUnits, ends) {
    const library = await plotly();
    if (isMoving) return; // the end of the move asks anew
    const [isFirst, { viewport, scale, stations }] = [!picture, next];
    [picture, rows, units] = [next, rowsOf(next.values, viewport), itsUnits];
    const axis = (wanted, range) => ({ ...axisOf(wanted), range, autorange: false, fixedrange: !onMove, showgrid: false, mirror: true, tickangle: 0, tickfont: { size: 11 } });
    const layout = {
      ...baseLayout(),
      width: viewport.width + MARGIN.l + MARGIN.r,
      height: viewport.height + MARGIN.t + MARGIN.b,
      margin: { ...MARGIN, autoexpand: false },
      plot_bgcolor: scale.is_dark ? "#3a4047" : isDark() ? "#8b9096" : "#d9d9d9", // where there is no value
      xaxis: axis(next.x, [viewport.left, viewport.right]),
      yaxis: axis(next.y, [viewport.bottom, viewport.top]),
      dragmode: onMove ? "pan" : false,
      hoverdistance: 10,
    };
    await library.react(plot, tracesOf(next, rows, ends, picked?.projection === viewport.projection && picked), layout, { displayModeBar: false, scrollZoom: Boolean(onMove), doubleClick: false });
    if (isFirst) listen(library);
    const scales = [scale, ...(stations?.status.includes(0) ? [stations.scale] : [])];
    const each = element.clientWidth / (element.clientWidth > 700 ? 2 : 1) - 30;
    fill(below, scales.map((shown) => colourBar(shown, Math.min(each, 480))), next.note && hint(next.note));
    fill(title, (element.ariaLabel = next.title));
    fill(reading);
  }

  const width = () => Math.min(Math.max(element.clientWidth - MARGIN.l - MARGIN.r, 50), 2000);
  return { element, show, width, bounds };
}
