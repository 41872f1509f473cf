// The owner's page: progress, everyone's links, the rows to settle, and at last the result.

import {
  answerForm, answerText, ask, byId, cellsOf, counted, make, notify, pause, questionOf, token,
} from "./common.js";

const LOOK_MS = 2000;
const drawn = new Map(); // what each part shows, so that it is left alone while that holds
const cases = new Map(); // by id
let requests = 0;

function update(id, data, build) {
  const text = JSON.stringify(data);
  if (drawn.get(id) !== text) byId(id).replaceChildren(...build().filter(Boolean));
  drawn.set(id, text);
}

function table(head, rows) {
  const line = (kind) => (cells) => make("tr", {}, ...cells.map((c) => make(kind, {}, c)));
  const whole = make("table", {}, line("th")(head), ...rows.map(line("td")));
  return make("div", { className: "wide" }, whole);
}

const isDisputed = (view) => view.open.some((row) => row.disputed);
const warning = (text) => make("p", { className: "warning" }, text);

async function send(path, body) {
  requests += 1;
  const reply = await ask(path, body);
  requests += 1;
  if (reply.refused) alert(reply.refused);
  else show(reply);
}

function result(view) {
  const parts = [view.error && warning(view.error)];
  if (view.stage !== "done" || view.error) return parts;
  parts.push(make("h2", {}, "Result"));
  const wait = isDisputed(view) ? "It comes once the disagreements are settled." : "Working it out…";
  if (!view.result) return [...parts, make("p", {}, wait)];
  const [head, ...rows] = view.result.table;
  const link = make("a", { href: "report", target: "_blank" }, "The full report");
  return [...parts, table(head, rows), ...view.result.warnings.map(warning), make("p", {}, link)];
}

function people(view) {
  const rows = view.people.map(({ name, answered, left, link }) => {
    const address = new URL(link, location).href;
    return [name, answered, left, make("a", { href: address, target: "_blank" }, address)];
  });
  const close = make("button", { type: "button", className: "quiet" }, "Close this wave");
  close.onclick = () => {
    const lost = `${counted(view.pending, "row")} will count as unmeasurable, which can bias the result`;
    if (confirm(`${lost} if they are the hard ones. Close it?`)) send("close", { wave: view.wave });
  };
  return [
    make("h2", {}, "People"),
    table(["Name", "Answered", "Left", "Link to send"], rows),
    ...view.agreement.map((text) => make("p", {}, text)),
    view.pending > 0 && close,
  ];
}

function caseOf(row, view) {
  const said = row.answers.map(({ person, answer, note }) =>
    make("li", {}, make("b", {}, `${person ?? "Earlier"}: ${answerText(answer)}`), note && ` (${note})`),
  );
  const decide = (given) => send("decide", { ...given, id: row.id, token: token() });
  const form = answerForm(view.columns, decide);
  const element = make("article", {}, cellsOf(row), make("ul", {}, ...said), form.element);
  element.dataset.id = row.id;
  return element;
}

// A case stays where it is until it changes, so that none moves under the owner's finger.
function showCases(view) {
  const now = new Map(view.open.map((row) => [row.id, row]));
  for (const [id, { element }] of cases) {
    if (!now.has(id)) element.remove(), cases.delete(id);
  }
  for (const [id, row] of now) {
    const [text, old] = [JSON.stringify([row, view.columns]), cases.get(id)];
    if (old?.text === text) continue;
    const element = caseOf(row, view);
    if (old) old.element.replaceWith(element);
    else byId("open").append(element);
    cases.set(id, { text, element });
  }
  byId("open-title").textContent = now.size ? `${counted(now.size, "row")} to settle` : "Nothing to settle";
}

function show(view) {
  byId("question").textContent = questionOf(view);
  const stages = {
    labelling: `Wave ${view.wave} of ${view.waves} has ${counted(view.pending, "row")} left.`,
    drawing: `Drawing wave ${view.wave + 1} of ${view.waves}…`,
    done: "Every wave is complete.",
  };
  byId("progress").textContent = `${counted(view.labelled, "label")} so far. ${stages[view.stage]}`;
  update("result", [view.stage, view.error, view.result, isDisputed(view)], () => result(view));
  update("people", [view.people, view.agreement, view.pending, view.wave], () => people(view));
  showCases(view);
  const notes = view.notes.map(({ id, person, note }) => [id, person, note]);
  update("notes", notes, () => (notes.length ? [make("h2", {}, "Notes"), table(["Row", "From", "Note"], notes)] : []));
}

for (;;) {
  const before = requests;
  const view = await ask("state");
  if (view.refused) notify(view.refused);
  else if (before === requests) show(view);
  await pause(LOOK_MS);
}
