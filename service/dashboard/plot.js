// Pictures from the plots route.

import { download, request, withQuery } from "./api.js";
import { button, failure, fill, guarded, h, hint, row, words } from "./dom.js";
import { isDark, themed } from "./theme.js";

function plotFrame(job) {
  const element = h("figure", {}, hint("Drawing…"));
  let wanted;
  async function show(name) {
    wanted = name;
    element.ariaBusy = "true";
    let content;
    try {
      const response = await request(withQuery(`v1/jobs/${job.id}/plots/${encodeURIComponent(name)}.png`, { dark: isDark(), narrow: innerWidth < 600 }));
      content = h("img", { src: URL.createObjectURL(await response.blob()), alt: words(name) });
      await content.decode();
    } catch (error) {
      content = failure(error.message);
    }
    const unused = wanted === name ? element.querySelector("img") : content;
    if (wanted === name) fill(element, content).ariaBusy = "false";
    if (unused?.src) URL.revokeObjectURL(unused.src);
  }
  return { element: themed(element, () => show(wanted)), show, shown: () => wanted };
}

/** Buttons of which one is pressed. `onChange` is called at once with the `first`. */
export function switcher(names, onChange, title = words, first = names[0]) {
  const buttons = names.map((name) => button(title(name), () => press(name)));
  function press(chosen) {
    buttons.forEach((each, i) => (each.ariaPressed = String(names[i] === chosen)));
    onChange(chosen);
  }
  press(first);
  return row(buttons);
}

export function gallery(job, names, title) {
  const frame = plotFrame(job);
  const errors = h("div", { class: "stack" });
  const save = () => download(`v1/jobs/${job.id}/plots/${encodeURIComponent(frame.shown())}.pdf`, `${frame.shown()}.pdf`);
  return [h("div", { class: "row ends" }, switcher(names, frame.show, title), button("PDF", guarded(errors, save))), errors, frame.element];
}
