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

// A call whose reply is dropped if the user has since moved to another dataset.
export async function about(name, fields) {
  const dataset = byId("dataset").value;
  const reply = await call(name, fields);
  return dataset === byId("dataset").value ? reply : new Promise(() => {});
}

// An event handler whose failure is shown at the top of the page.
export const reported = (action) => async (event) => {
  fill(byId("problem"));
  try {
    await action(event);
  } catch (error) {
    fill(byId("problem"), error.message).scrollIntoView({ block: "nearest" });
  }
};

export async function showBudget() {
  const { share, words, figures } = await about("budget");
  const text = h("div", {}, h("strong", {}, words), h("span", { class: "hint" }, figures));
  fill(byId("budget"), text, meter(share));
}
