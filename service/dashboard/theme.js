// Light or dark: as the system has it, unless the visitor chose otherwise.

const system = matchMedia("(prefers-color-scheme: dark)");

export const isDark = () => (localStorage.getItem("theme") ?? (system.matches ? "dark" : "light")) === "dark";

function apply() {
  document.documentElement.dataset.theme = isDark() ? "dark" : "light";
  document.getElementById("theme").ariaPressed = String(isDark());
  for (const element of document.querySelectorAll("[data-themed]")) element.dispatchEvent(new Event("theme"));
}

/** Calls `redraw` when the theme changes while the element is on the page. */
export function themed(element, redraw) {
  element.dataset.themed = "";
  element.addEventListener("theme", redraw);
  return element;
}

document.getElementById("theme").addEventListener("click", () => {
  if (isDark() === system.matches) localStorage.setItem("theme", isDark() ? "light" : "dark");
  else localStorage.removeItem("theme");
  apply();
});
system.addEventListener("change", apply);
apply();
