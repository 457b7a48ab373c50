// Signs in, and shows the view that the address names.

import { get, key } from "./api.js";
import { button, failure, fill, h, hint } from "./dom.js";
import "./theme.js";
import { jobView } from "./views/job.js";
import { jobsView } from "./views/jobs.js";
import { newAnalysisView } from "./views/new-analysis.js";
import { newExperimentView } from "./views/new-experiment.js";
import { seriesView } from "./views/series.js";
import { serverView } from "./views/server.js";
import { signInView } from "./views/sign-in.js";

const VIEWS = new Map([
  ["jobs", jobsView],
  ["new-analysis", newAnalysisView],
  ["new-experiment", newExperimentView],
  ["server", serverView],
]);
const OF_ONE = new Map([["jobs", jobView], ["series", seriesView]]);
const main = document.querySelector("main");
let leaving = new AbortController();
let user = null;

function signOut() {
  key.set(null);
  user = null;
  show();
}

async function content(signal) {
  if (!user && (key.get() || !(await get("healthz")).needs_key)) user = await get("v1/me");
  fill(document.getElementById("account"), user && key.get() && [user.name, button("Sign out", signOut)]);
  document.getElementById("server-link").hidden = !user?.admin;
  if (!user) return signInView(show);
  const [, name = "jobs", id, owner] = location.hash.split("/").map(decodeURIComponent);
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  const view = (id ? OF_ONE : VIEWS).get(name);
  if (!view) throw new Error("There is no such page.");
  return view({ signal, user, owner, id: encodeURIComponent(id) });
}

async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  fill(main, hint("Loading…"));
  const children = await content(signal).catch((error) => [failure(error.message), h("p", {}, button("Try again", show))]);
  if (signal.aborted) return;
  fill(main, children);
  document.title = `${main.querySelector("h1")?.textContent ?? "Error"} · assimd`;
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
}

addEventListener("hashchange", show);
addEventListener("signed-out", () => (user ? signOut() : key.set(null)));
show();
