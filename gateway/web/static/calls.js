// Calls to the console's server. The token is kept for this tab alone, and never in a cookie.

import { byId, fill, h } from "./dom.js";
import { meter } from "./charts.js";

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
};

export function signOut() {
  sessionStorage.clear();
  location.replace(location.pathname);
}

// Make a call about the selected dataset, and return its reply. A rejected token signs out.
export async function call(name, fields = {}, key = token.get()) {
  let response, reply;
  try {
    response = await fetch(`api/${name}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${key}`, "Content-Type": "application/json" },
      body: JSON.stringify({ dataset: byId("dataset").value, ...fields }),
    });
    reply = await response.json();
  } catch {
    throw new Error("The console's server did not reply. Trying again never pays twice.");
  }
  if (response.status === 401 && token.get()) signOut();
  if (!response.ok) throw Object.assign(new Error(reply.message), { reason: reply.reason });
  return reply;
}

// Like `call`, but it never resolves if the user has moved to another dataset in the meantime.
export async function callForDataset(name, fields) {
  const dataset = byId("dataset").value;
  const reply = await call(name, fields);
  return dataset === byId("dataset").value ? reply : new Promise(() => {});
}

// Wrap an event handler, so that its error is shown at the top of the page.
export const showErrors = (action) => async (event) => {
  fill(byId("problem"));
  try {
    await action(event);
  } catch (error) {
    fill(byId("problem"), error.message).scrollIntoView({ block: "nearest" });
  }
};

export async function showBudget() {
  const { share, words, figures } = await callForDataset("budget");
  const text = h("div", {}, h("strong", {}, words), h("span", { class: "hint" }, figures));
  fill(byId("budget"), text, meter(share));
}
