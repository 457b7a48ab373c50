// Pictures from the plots route.

import { request } from "./api.js";
import { button, failure, fill, h, hint, row, words } from "./dom.js";

export function plotFrame(job) {
  const element = h("figure", {}, hint("Drawing…"));
  let wanted;
  async function show(name, description = words(name)) {
    wanted = name;
    element.ariaBusy = "true";
    let content;
    try {
      const response = await request(`v1/jobs/${job.id}/plots/${encodeURIComponent(name)}.png`);
      content = h("img", { src: URL.createObjectURL(await response.blob()), alt: description });
      await content.decode();
    } catch (error) {
      content = failure(error.message);
    }
    const unused = wanted === name ? element.querySelector("img") : content;
    if (wanted === name) fill(element, content).ariaBusy = "false";
    if (unused?.src) URL.revokeObjectURL(unused.src);
  }
  return { element, show };
}

/** Buttons of which one is pressed. `onChange` is called at once with the first. */
export function switcher(names, onChange, title = words) {
  const buttons = names.map((name) => button(title(name), () => press(name)));
  function press(chosen) {
    buttons.forEach((each, i) => (each.ariaPressed = String(names[i] === chosen)));
    onChange(chosen);
  }
  press(names[0]);
  return row(buttons);
}

export function gallery(job, names, title) {
  const frame = plotFrame(job);
  return [switcher(names, frame.show, title), frame.element];
}
