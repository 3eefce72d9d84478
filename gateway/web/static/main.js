// The page's entry point: signing in, and moving between datasets and views.

import * as asking from "./asking.js";
import { call, showErrors, showBudget, signOut, token } from "./calls.js";
import { byId, fill, options } from "./dom.js";
import * as history from "./history.js";
import * as spending from "./spending.js";

let owner = false;

async function showView() {
  const views = owner ? ["ask", "history", "spending"] : ["ask", "history"];
  const view = views.find((name) => location.hash === `#${name}`) ?? "ask";
  const dataset = byId("dataset").value;
  for (const link of document.querySelectorAll("nav a")) {
    const here = link.hash === `#${view}`;
    link.setAttribute("aria-current", here ? "page" : "false");
    byId(`view-${link.hash.slice(1)}`).hidden = !(here && dataset);
  }
  if (!dataset) throw new Error("There are no datasets yet. An owner publishes one with apex add.");
  await Promise.all([showBudget(), { history, spending }[view]?.open(owner)]);
}

async function showDataset() {
  sessionStorage.setItem("dataset", byId("dataset").value);
  await Promise.all([showView(), byId("dataset").value && asking.open()]);
}

async function signIn(key) {
  try {
    if (!/^[!-~]+$/.test(key)) throw new Error("That is not a token. Copy it again.");
    const found = await call("sign-in", {}, key);
    const [names, last] = [found.datasets, sessionStorage.getItem("dataset")];
    token.set(key);
    owner = found.owner;
    fill(byId("dataset"), options(names.map((name) => [name, name])));
    if (names.includes(last)) byId("dataset").value = last;
  } catch (error) {
    fill(byId("sign-in-problem"), error.message);
    return showSignIn();
  }
  byId("sign-in").reset();
  byId("to-spending").hidden = !owner;
  byId("door").hidden = true;
  byId("console").hidden = false;
  byId("dataset").focus({ focusVisible: false });
  addEventListener("hashchange", showErrors(showView));
  await showErrors(showDataset)();
}

function showSignIn() {
  byId("door").hidden = false;
  byId("token").focus();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(byId("token").value.trim());
});
byId("sign-out").addEventListener("click", signOut);
byId("dataset").addEventListener("change", showErrors(showDataset));

if (token.get()) signIn(token.get());
else showSignIn();
