import { get, key } from "../api.js";
import { guarded, h } from "../dom.js";
import { field } from "../forms.js";

export function signInView(onSignedIn) {
  const input = h("input", { type: "password", required: true, autofocus: true, autocomplete: "current-password" });
  const errors = h("div", { class: "stack" });
  const onsubmit = guarded(errors, async () => {
    if (!/^[!-~]+$/.test(input.value.trim())) throw new Error("That is not a key: it has spaces or unusual characters.");
    key.set(input.value.trim());
    await get("v1/me");
    onSignedIn();
  });
  const help = "The server's admin makes one with “assimd keys create NAME”. It is kept in this tab until you close it.";
  return h("form", { class: "card narrow", onsubmit }, h("h1", {}, "Sign in"), field("API key", input, help), errors, h("button", { class: "primary" }, "Sign in"));
}
