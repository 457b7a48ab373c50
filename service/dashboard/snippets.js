// The curl and Python that do what a form would.

import { key, withQuery } from "./api.js";
import { card, code, fill, h, hint } from "./dom.js";

const shell = (text) => `'${text.replaceAll("'", "'\\''")}'`;
const address = (path) => new URL(path, document.baseURI).href;

function python(value) {
  if (Array.isArray(value)) return `[${value.map(python).join(", ")}]`;
  if (value === null) return "None";
  if (typeof value === "boolean") return value ? "True" : "False";
  if (typeof value !== "object") return JSON.stringify(value);
  return `{${Object.entries(value).map(([name, item]) => `${python(name)}: ${python(item)}`).join(", ")}}`;
}

function curl({ route, spec, files, label }) {
  const lines = [`curl ${shell(address(withQuery(`v1/${route}`, { wait: 600, format: files && "npz", label })))}`];
  if (key.get()) lines.push('-H "Authorization: Bearer $ASSIMD_API_KEY"');
  if (!files) return [...lines, `--json ${shell(JSON.stringify(spec))}`].join(" \\\n  ");
  for (const { role, file } of files) {
    const name = /[,;"]/.test(file.name) ? `"${file.name.replace(/["\\]/g, "\\$&")}"` : file.name;
    lines.push(`-F ${shell(`${role}=@${name}`)}`);
  }
  if (Object.keys(spec).length) lines.push(`--form-string ${shell(`spec=${JSON.stringify(spec)}`)}`);
  return [...lines, "-o analysis.npz"].join(" \\\n  ");
}

function script({ route, spec, files = [], label }) {
  const entries = Object.entries({ ...spec, ...(label && { label }) }).map(([name, value]) => [name, python(value)]);
  const paths = [...new Set(files.map(({ role }) => role))].map((role) => {
    const named = files.filter((entry) => entry.role === role).map(({ file }) => `Path(${python(file.name)})`);
    return [role, named.length > 1 ? `[${named.join(", ")}]` : named[0]];
  });
  return [
    ...(files.length ? ["from pathlib import Path"] : []),
    "from assimd import Client",
    "",
    `client = Client(${python(address(".").replace(/\/$/, ""))})`,
    `result = client.run(${python(route)}, {`,
    ...[...paths, ...entries].map(([name, value]) => `    ${python(name)}: ${value},`),
    "})",
  ].join("\n");
}

/** `describe()` gives the request, or throws while the form is wrong. */
export function snippets(describe) {
  const element = h("div", { class: "stack" });
  function update() {
    try {
      const described = describe();
      fill(element, card("The same with curl", code(curl(described))), card("The same in Python", code(script(described))));
    } catch (error) {
      fill(element, card("The same with curl or Python", hint(error.message)));
    }
  }
  update();
  return { element, update };
}
