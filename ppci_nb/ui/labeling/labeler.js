// Draws the kernel's `_screen`. Every text goes in as a text node, so none is ever markup.

const SECONDS_TO_WAIT = 5;
const NO_ANSWER =
  "The kernel has not answered, so this is not saved yet. If it is busy, wait. If it has " +
  "stopped, run the cell again: all earlier labels are safe.";

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children.filter((child) => child !== null));
  return element;
}

function button(name, key, press, className = "") {
  const element = make("button", className, key ? make("kbd", "", key.toUpperCase()) : null, name);
  element.type = "button";
  element.setAttribute("aria-label", name);
  if (key) {
    element.dataset.key = key;
    element.setAttribute("aria-keyshortcuts", key);
  }
  element.addEventListener("click", press);
  return element;
}

function progress(screen) {
  const bar = make("progress", "");
  Object.assign(bar, { max: screen.size || 1, value: screen.done });
  bar.setAttribute("aria-label", "Progress in this batch");
  const skipped = screen.skipped ? `, ${screen.skipped} skipped` : "";
  return make(
    "div",
    "ppci-progress",
    make("b", "", `Batch ${screen.batches}: ${screen.done} of ${screen.size}`),
    bar,
    make("span", "ppci-muted", `${screen.labeled} labeled${skipped}, saved in ${screen.file}`),
  );
}

// It takes the focus, so that the arrow keys scroll a long text and a screen reader reads it out.
function readAloud(className, name, content) {
  const element = make("div", className, content);
  content.id = `ppci-${Math.random().toString(36).slice(2)}`;
  element.tabIndex = 0;
  element.setAttribute("role", "group");
  element.setAttribute("aria-label", name);
  element.setAttribute("aria-describedby", content.id);
  return element;
}

function row(task) {
  const cells = task.cells.map(({ name, text, long }) => {
    const value = make("div", "ppci-value", text || make("i", "ppci-muted", "empty"));
    value.dir = "auto";
    return make("div", long ? "ppci-long" : "", make("div", "ppci-name ppci-muted", name), value);
  });
  return readAloud("ppci-row", "The row to label", make("div", "ppci-cells", ...cells));
}

function entry(task, shown, send) {
  const answer = (value) => send({ action: "answer", task: task.key, value });
  const asked = make("b", "", task.key.name);
  if (task.answers.length) {
    const buttons = task.answers.map(({ name, key }, place) =>
      button(name, key, () => answer(place), "ppci-main"),
    );
    const group = make("div", "ppci-answers", asked, ...buttons);
    group.setAttribute("role", "group");
    group.setAttribute("aria-label", task.key.name);
    return group;
  }
  const box = make("input", "");
  Object.assign(box, { type: "text", inputMode: "decimal", placeholder: "a number" });
  box.setAttribute("aria-label", task.key.name);
  box.setAttribute("aria-describedby", shown.getAttribute("aria-describedby"));
  const save = button("Save", "enter", () => answer(box.value), "ppci-main");
  return make("div", "ppci-answers", asked, box, save);
}

function summary({ headline, lines, warnings, history, notes }) {
  const cells = (tag, texts) => make("tr", "", ...texts.map((text) => make(tag, "", text)));
  const header = cells("th", ["Labels", "Estimate", "Interval", "Width"]);
  const rows = history.map((texts) => cells("td", texts));
  const content = make(
    "div",
    "",
    make("div", "ppci-headline", headline),
    ...lines.map((line) => make("p", "", line)),
    ...warnings.map((text) => make("p", "ppci-warning", make("b", "", "Warning. "), text)),
    rows.length ? make("table", "", make("thead", "", header), make("tbody", "", ...rows)) : null,
    ...notes.map((note) => make("p", "ppci-muted", note)),
  );
  return readAloud("ppci-summary", "The estimate so far", content);
}

function actions(screen, tab, send) {
  const undo = button("Undo", "u", () => send({ action: "undo" }));
  undo.disabled = !screen.undo.includes(tab);
  if (screen.task) {
    const skip = button("Skip", "s", () => send({ action: "skip", task: screen.task.key }));
    return make("div", "ppci-actions", skip, undo);
  }
  const { next } = screen.summary;
  const draw = () => send({ action: "batch", after: screen.batches }, "Choosing rows…");
  const reopen = () => send({ action: "reopen" });
  return make(
    "div",
    "ppci-actions",
    next ? button(next, "enter", draw, "ppci-main") : null,
    screen.skipped ? button("Return to the skipped rows", "r", reopen) : null,
    undo,
  );
}

function render({ model, el }) {
  const tab = Math.random().toString(36).slice(2);
  const body = make("div", "");
  const status = make("p", "ppci-status");
  status.setAttribute("role", "alert");
  // The last two classes keep MathJax from typesetting a text with dollar signs.
  const root = make("div", "ppci-labeler tex2jax_ignore mathjax_ignore", body, status);
  root.tabIndex = -1;
  root.dataset.lmSuppressShortcuts = "true";
  root.setAttribute("role", "group");
  root.setAttribute("aria-label", "Labeling");
  el.append(root);
  let waiting = false;
  let timer;

  function say(text, isProblem = false) {
    status.textContent = text;
    status.classList.toggle("ppci-warning", isProblem && text !== "");
  }

  function setWaiting(value) {
    waiting = value;
    clearTimeout(timer);
    root.setAttribute("aria-busy", String(value));
  }

  // A key that is pressed before the next row shows must not label that row unseen.
  function send(message, working) {
    if (waiting) return;
    setWaiting(true);
    say(working ?? "");
    const patience = SECONDS_TO_WAIT * (working ? 12 : 1);
    timer = setTimeout(() => say(NO_ANSWER, true), 1000 * patience);
    model.send({ ...message, tab });
  }

  function receive(message) {
    if (message.tab !== tab) return;
    if (message.working) {
      clearTimeout(timer);
      say(message.working);
      return;
    }
    setWaiting(false);
    say(message.problem, true);
  }

  function focus() {
    const target = root.querySelector("input") ?? root.querySelector(".ppci-row, .ppci-summary");
    target.focus({ preventScroll: true });
  }

  function draw() {
    const screen = model.get("_screen");
    const hadFocus = root.contains(document.activeElement);
    const shown = screen.task ? row(screen.task) : summary(screen.summary);
    const middle = screen.task ? [shown, entry(screen.task, shown, send)] : [shown];
    const hint = make("span", "ppci-hint ppci-muted", "Click or tab here to use the keys.");
    const bottom = actions(screen, tab, send);
    bottom.append(hint);
    body.replaceChildren(progress(screen), ...middle, bottom);
    if (hadFocus) focus();
  }

  root.addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    if (event.ctrlKey || event.metaKey || event.altKey || key === "escape") return;
    event.stopPropagation(); // Or else the notebook would take it for a command.
    if (key === "enter" && event.target instanceof HTMLButtonElement) return;
    const target = [...root.querySelectorAll("button")].find((button) => button.dataset.key === key);
    if (target) event.preventDefault();
    if (target && !event.repeat) target.click();
    if (!target && /^[-.\d]$/.test(key)) root.querySelector("input")?.focus();
  });
  // The notebook takes the focus for its cell on a click.
  root.addEventListener("click", () => {
    if (!root.contains(document.activeElement) || document.activeElement === root) focus();
  });

  draw();
  model.on("change:_screen", draw);
  model.on("msg:custom", receive);
  return () => {
    clearTimeout(timer);
    model.off("change:_screen", draw);
    model.off("msg:custom", receive);
  };
}

export default { render };
