// What both pages are made of. Text only ever enters a page as text nodes, never as markup.

const RETRY_MS = 1000;
const TIMEOUT_MS = 15000;
const SHORT_CELL = 40; // characters

export const byId = (id) => document.getElementById(id);
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function make(name, properties = {}, ...children) {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

export function notify(text, kind = "warning") {
  Object.assign(byId("notice"), { textContent: text ?? "", hidden: !text, className: kind });
}

// A name for one request, by which the server knows it if it comes twice.
export function token() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

// Ask the server until it gives a reply or a refusal. A refusal comes back as {refused}.
export async function ask(path, body) {
  const headers = { "Content-Type": "application/json" };
  const post = body && { method: "POST", headers, body: JSON.stringify(body) };
  for (let failed = false; ; failed = true) {
    let reason = "No connection to the study.";
    try {
      const response = await fetch(path, { ...post, signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (response.status === 403) {
        reason = "This link is no longer valid. Ask the study's owner for yours.";
      } else {
        const reply = await response.json();
        if (response.ok || response.status === 422) {
          if (failed) notify(null);
          return response.ok ? reply : { refused: reply.error };
        }
        reason = reply.error;
      }
    } catch {
      // The server is away, or something else answered in its place.
    }
    notify(`${reason} ${body ? "That is not saved yet. Keep this tab open. " : ""}Trying again…`);
    await pause(RETRY_MS);
  }
}

export function questionOf(view) {
  return view.question ?? `What is ${view.columns.map((column) => column.name).join(", and ")}?`;
}

export function answerText(answer) {
  return answer ? Object.values(answer).join(", ") : "cannot tell";
}

// A row's cells: the short ones side by side, and each long one at full width.
export function cellsOf(row) {
  const cells = [[row.id_name, row.id], ...row.cells].map(([name, text]) => {
    const className = text.length > SHORT_CELL || text.includes("\n") ? "long" : "";
    const value = make("dd", { dir: "auto" }, text || make("i", {}, "empty"));
    return make("div", { className }, make("dt", {}, name), value);
  });
  return make("dl", {}, ...cells);
}

// The keys of each choice: its own digit, or else its number and any first letter of its own.
function keysOf(choices) {
  if (choices.every((choice) => /^\d$/.test(choice))) return choices.map((choice) => [choice]);
  const letters = choices.map((choice) => choice[0].toLowerCase());
  const hasDigits = letters.some((letter) => /\d/.test(letter));
  return letters.map((letter, at) => {
    const isOwn = /\p{L}/u.test(letter) && letters.indexOf(letter) === letters.lastIndexOf(letter);
    return [isOwn && letter, !hasDigits && at < 9 && String(at + 1)].filter(Boolean);
  });
}

// The controls for one row. `send` gets the request once every column has an answer.
export function answerForm(columns, send, { note = "", hasKeys = false } = {}) {
  const answer = new Map();
  const noteBox = make("input", { value: note, placeholder: "Note (optional)", maxLength: 10000 });
  noteBox.ariaLabel = "Note";
  const keyHint = (key) => hasKeys && key && make("kbd", { ariaHidden: "true" }, key);
  const cannotTell = () => send({ cannot_tell: true, note: noteBox.value });
  const finish = () => {
    const next = groups.find((group) => !answer.get(group.name));
    if (next) next.box?.focus();
    else send({ answer: Object.fromEntries(answer), note: noteBox.value });
  };

  const groups = columns.map(({ name, choices, free }) => {
    const keys = keysOf(choices);
    const choose = (text, pressed) => {
      answer.set(name, text);
      for (const button of buttons) button.ariaPressed = String(button === pressed);
    };
    const buttons = choices.map((choice, at) => {
      const button = make("button", { type: "button" }, choice, keyHint(keys[at][0]));
      button.onclick = () => (choose(choice, button), finish());
      return button;
    });
    const box = free && make("input", { placeholder: choices.length ? "Another answer" : name });
    const save = free && make("button", { type: "button", onclick: finish }, "Save");
    if (box) {
      box.ariaLabel = name;
      box.oninput = () => choose(box.value.trim());
      box.addEventListener("keydown", (event) => {
        if (event.key === "Enter" && !event.isComposing && !event.repeat) finish();
      });
    }
    const title = columns.length > 1 && make("p", { className: "aside" }, name);
    const line = make("div", { className: "choices" }, ...buttons, box, save);
    return { name, keys, buttons, box: !choices.length && box || null, parts: [title, line] };
  });

  const untold = make("button", { type: "button", className: "quiet", onclick: cannotTell });
  untold.append("Cannot tell", keyHint("?") || "");
  noteBox.addEventListener("keydown", (event) => {
    if (["Enter", "Escape"].includes(event.key) && !event.isComposing) noteBox.blur();
  });
  const extras = make("div", { className: "extras" }, noteBox, untold);
  return {
    element: make("div", {}, ...groups.flatMap((group) => group.parts), extras),
    noteBox,
    focus: () => groups[0].box?.focus({ preventScroll: true }),
    // A key goes to the first column that has no answer yet. Returns whether it was used.
    press(key) {
      const group = groups.find(({ name }) => !answer.get(name)) ?? groups.at(-1);
      const button = group.buttons[group.keys.findIndex((keys) => keys.includes(key))];
      if (button) button.click();
      else if (key === "?") cannotTell();
      else if (key === "/") noteBox.focus();
      else return false;
      return true;
    },
  };
}
