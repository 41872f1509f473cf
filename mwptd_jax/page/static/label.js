// A labeller's page. It moves on only when the server says that the answer is on disk.

import {
  answerForm, answerText, ask, byId, cellsOf, counted, make, notify, pause, questionOf, token,
} from "./common.js";

const LOOK_MS = 700;
const DOUBLE_TAP_MS = 250; // a second tap so soon was meant for the row before
// A request that is not saved yet, and a note that is being written, outlast a reload.
const UNSENT = `unsent ${location.pathname}`;
const DRAFT = `draft ${location.pathname}`;

let view = null;
let form = null;
let isBusy = true;
let requests = 0;
let tappedAt = -Infinity;

function remember(key, value) {
  try {
    sessionStorage.setItem(key, JSON.stringify(value));
  } catch {
    // Storage is turned off. After a reload, the row is then simply asked again.
  }
}

function recall(key) {
  try {
    return JSON.parse(sessionStorage.getItem(key));
  } catch {
    return null;
  }
}

async function send(path, body) {
  isBusy = true;
  requests += 1;
  document.body.ariaBusy = "true";
  remember(UNSENT, { path, body });
  const reply = await ask(path, body);
  remember(UNSENT, null);
  if (!reply.refused) {
    remember(DRAFT, null);
    show(reply);
  }
  notify(reply.refused ?? reply.notice);
  document.body.ariaBusy = "false";
  isBusy = false;
}

function undo() {
  if (!isBusy && view.undo) send("undo", { number: view.undo.number });
}

function waitingText() {
  if (view.stage === "done") return "All done. Thank you!";
  if (view.stuck) return "The next rows could not be drawn. Please tell the study's owner.";
  if (view.stage === "drawing") return "Choosing the next rows. This takes a few seconds…";
  const others = `Others have ${counted(view.pending, "row")} of this wave left.`;
  return view.wave < view.waves ? `${others} Your next rows will appear here.` : `You are done. ${others}`;
}

function show(next) {
  view = next;
  const { row } = view;
  byId("person").textContent = view.person;
  byId("question").textContent = questionOf(view);
  const wave = view.wave ? `Wave ${view.wave} of ${view.waves} · ` : "";
  byId("progress").textContent = `${wave}${view.answered} answered · ${view.left} left for now`;
  const later = view.stage === "done" || !view.wave ? 1 : view.waves / view.wave;
  byId("bar").value = view.answered / ((view.answered + view.left) * later || 1);
  // It is always there, or the buttons above it would move after the first answer.
  byId("undo").disabled = !view.undo;
  const last = view.undo ? ` “${answerText(view.undo.answer)}”` : "";
  byId("undo").replaceChildren(`Undo${last}`, make("kbd", { ariaHidden: "true" }, "Backspace"));
  byId("row").replaceChildren(row ? cellsOf(row) : make("p", { className: "waiting" }, waitingText()));
  byId("row").dataset.id = row?.id ?? "";
  form = null;
  if (row) {
    const draft = recall(DRAFT);
    const note = draft?.id === row.id ? draft.note : view.note;
    const answer = (given) => isBusy || send("answer", { ...given, id: row.id, token: token() });
    form = answerForm(view.columns, answer, { note, hasKeys: true });
    form.noteBox.oninput = (event) => remember(DRAFT, { id: row.id, note: event.target.value });
    scrollTo(0, 0);
  }
  byId("form").replaceChildren(form?.element ?? "");
  form?.focus();
}

byId("undo").onclick = (event) => (event.currentTarget.blur(), undo());

addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof HTMLInputElement;
  if (isBusy || isTyping || event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Backspace") undo();
  else if (!form?.press(event.key.toLowerCase())) return;
  event.preventDefault();
});

byId("form").addEventListener(
  "click",
  (event) => {
    if (!event.isTrusted || !event.target.closest("button")) return;
    const isEcho = event.detail > 1 && event.timeStamp - tappedAt < DOUBLE_TAP_MS;
    tappedAt = event.timeStamp;
    if (isBusy || isEcho) event.stopPropagation();
  },
  true,
);

const unsent = recall(UNSENT);
if (unsent) await send(unsent.path, unsent.body);
for (;;) {
  // A row on the screen is never swapped for another, or an answer could land on the wrong one.
  if (!view?.row) {
    const before = requests;
    const next = await ask("state");
    if (before === requests && !next.refused) show(next);
    if (before === requests && document.body.ariaBusy !== "true") isBusy = false;
  }
  await pause(LOOK_MS);
}
