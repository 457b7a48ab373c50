// The public HTTP API. Paths are relative, so that the page also works below a proxy's prefix.

import { h } from "./dom.js";

export const key = {
  get: () => sessionStorage.getItem("key"),
  set: (value) => (value ? sessionStorage.setItem("key", value) : sessionStorage.removeItem("key")),
};

export async function request(path, { headers, ...options } = {}) {
  const authorization = key.get() ? { Authorization: `Bearer ${key.get()}` } : {};
  let response;
  try {
    response = await fetch(path, { ...options, headers: { ...authorization, ...headers } });
  } catch {
    throw Object.assign(new Error("The server does not answer."), { passing: true });
  }
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  if (response.status === 401) dispatchEvent(new Event("signed-out"));
  const passing = [429, 502, 503, 504].includes(response.status);
  throw Object.assign(new Error(problem.detail ?? `The server answered ${response.status}.`), { passing });
}

export const get = async (path) => (await request(path)).json();

export function withQuery(path, parameters) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)).toString();
  return query ? `${path}?${query}` : path;
}

export async function submit(route, body, label) {
  const headers = body instanceof FormData ? {} : { "Content-Type": "application/json" };
  const response = await request(withQuery(`v1/${route}`, { label }), { method: "POST", body, headers });
  location.hash = `#/jobs/${(await response.json()).id}`;
}

/** A link cannot carry a key, so with one the file passes through the browser's memory. */
export async function download(path, name) {
  if (!key.get()) return h("a", { href: path, download: name }).click();
  const href = URL.createObjectURL(await (await request(path)).blob());
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Calls `step` again and again, until it returns true or the page is left. Outages are waited out. */
export async function poll(signal, step, onError, seconds = 1) {
  while (!signal.aborted) {
    try {
      if (!document.hidden && (await step())) return;
    } catch (error) {
      onError(error);
      if (!error.passing) return;
    }
    await new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
  }
}
