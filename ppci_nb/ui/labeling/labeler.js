// Draws the kernel's `_screen`. Every text goes in as a text node, so none is ever markup.

const SECONDS_TO_WAIT = 5;
// Numbers that were typed ahead are taken only if their row came as good as at once.
const TYPE_AHEAD_MS = 1000;
// An Enter that was meant for the last row must not start the next batch.
const SETTLING_MS = 700;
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
  const label = key.replace("escape", "esc").toUpperCase();
  const element = make("button", className, key ? make("kbd", "", label) : null, name);
  element.type = "button";
  element.setAttribute("aria-label", name);
  if (key) {
    element.dataset.key = key;
    element.setAttribute("aria-keyshortcuts", key);
  }
  // The second click of a double click would land on the next row.
  element.addEventListener("click", (event) => event.detail > 1 || press());
  return element;
}

function table(header, rows) {
  const cells = (tag, texts) => make("tr", "", ...texts.map((text) => make(tag, "", text)));
  const body = make("tbody", "", ...rows.map((texts) => cells("td", texts)));
  return make("table", "", make("thead", "", cells("th", header)), body);
}

function warning(text) {
  return make("p", "ppci-warning", make("b", "", "Warning. "), text);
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

// The box outlives the rows, so that what is typed between two of them is not lost.
function entry(task, shown, box, answer, enter) {
  const buttons = task.answers.map(({ name, key }, place) =>
    button(name, key, () => answer(place), "ppci-main"),
  );
  const group = make("div", "ppci-answers", make("b", "", task.key.name), ...buttons);
  group.setAttribute("role", "group");
  group.setAttribute("aria-label", task.key.name);
  if (task.box) {
    const isOther = task.box === "other";
    box.className = isOther ? "ppci-other" : "ppci-answer";
    box.placeholder = isOther ? "other (O)" : task.numeric ? "a number" : "an answer";
    box.inputMode = task.numeric ? "decimal" : "text";
    box.setAttribute("aria-label", isOther ? `Another answer for ${task.key.name}` : task.key.name);
    box.setAttribute("aria-describedby", shown.getAttribute("aria-describedby"));
    group.append(box, button("Save", isOther ? "" : "enter", enter, isOther ? "" : "ppci-main"));
  }
  return group;
}

// On a scale of 0 to 10, 7 is a whole answer, and 1 may be the start of 10.
function isWholeAnswer(task, typed) {
  const begun = task.answers.filter(({ name }) => name.startsWith(typed));
  return !task.open && begun.length === 1 && begun[0].name === typed;
}

function earlier({ labels, count, first, several, query }, search, open) {
  const rows = labels.map((found) => [
    button(found.text || "(empty)", "", () => open(found), "ppci-link"),
    several ? `${found.name}: ${found.label}` : found.label,
    found.by,
    found.when,
  ]);
  const none = query ? "No label has all of these words." : "Nothing has been labeled yet.";
  const shown = `${first} to ${first + labels.length - 1} of ${count}. Press a row to change it.`;
  return make(
    "div",
    "ppci-earlier",
    make("div", "ppci-answers", make("b", "", "Earlier labels"), search),
    count ? table(["Row", "Label", "By", "When"], rows) : null,
    make("p", "ppci-muted", count ? shown : none),
  );
}

function past({ now, history }) {
  const rows = history.map(({ label, by, when }) => [label, by, when]);
  return make(
    "div",
    "ppci-earlier",
    make("p", "", "Its label is ", make("b", "", now), ". A new answer replaces it."),
    table(["History", "By", "When"], rows),
  );
}

function summary({ headline, lines, warnings, history, notes }) {
  const content = make(
    "div",
    "",
    make("div", "ppci-headline", headline),
    ...lines.map((line) => make("p", "", line)),
    ...warnings.map(warning),
    history.length ? table(["Labels", "Estimate", "Interval", "Width"], history) : null,
    ...notes.map((note) => make("p", "ppci-muted", note)),
  );
  return readAloud("ppci-summary", "The estimate so far", content);
}

function actions(screen, tab, send) {
  // In a box, letters are text.
  const held = screen.task?.box === "answer" ? "alt+" : "";
  const undo = button("Undo", `${held}u`, () => send({ action: "undo" }));
  undo.disabled = !screen.undo.includes(tab);
  const find = button("Earlier labels", `${held}/`, () => send({ action: "find", query: "", page: 0 }));
  if (screen.task) {
    const skip = button("Skip", `${held}s`, () => send({ action: "skip", task: screen.task.key }));
    return [skip, undo, find];
  }
  const { next } = screen.summary;
  const draw = () => send({ action: "batch", after: screen.batches }, "Choosing rows…");
  const reopen = () => send({ action: "reopen" });
  return [
    next ? button(next, "enter", draw, "ppci-main") : null,
    screen.skipped ? button("Return to the skipped rows", "r", reopen) : null,
    undo,
    find,
  ];
}

// With Alt, some keyboards type another letter, so the key's place says which it is.
function keyName(event) {
  if (!event.altKey) return event.key.toLowerCase();
  return `alt+${event.code.replace("Key", "").replace("Slash", "/").toLowerCase()}`;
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
  const [box, search] = [make("input", ""), make("input", "ppci-search")];
  box.type = search.type = "text";
  box.autocomplete = search.autocomplete = "off";
  search.placeholder = "words of the row, its label or a name";
  search.setAttribute("aria-label", "Search the earlier labels");
  let screen = model.get("_screen");
  let found = null; // The list of earlier labels, while this tab looks at it or at one of them.
  let opened = null;
  let waiting = null; // The message that has no reply yet.
  let typedAhead = [];
  let typedWhenSent = "";
  let [sentAt, summarySince] = [0, -Infinity];
  let timer;

  const taskInView = () => opened ?? (found ? null : screen.task);

  function say(text, isProblem = false) {
    status.textContent = text;
    status.classList.toggle("ppci-warning", isProblem && text !== "");
  }

  function setWaiting(value) {
    waiting = value;
    clearTimeout(timer);
    root.setAttribute("aria-busy", String(value !== null));
  }

  // A key that is pressed before the next row shows must not label that row unseen.
  function send(message, working) {
    if (waiting) return;
    setWaiting(message);
    [sentAt, typedWhenSent] = [performance.now(), box.value];
    say(working ?? "");
    const patience = SECONDS_TO_WAIT * (working ? 12 : 1);
    timer = setTimeout(() => say(NO_ANSWER, true), 1000 * patience);
    model.send({ ...message, tab });
  }

  function answer(value) {
    if (!opened) return send({ action: "answer", task: screen.task.key, value });
    return send({ action: "change", task: opened.key, value, query: found.query, page: found.page });
  }

  function enter() {
    const typed = box.value.trim();
    if (!typed) return;
    box.value = "";
    if (waiting) typedAhead.push(typed);
    else answer(typed);
  }

  function find(page) {
    send({ action: "find", query: search.value, page });
  }

  function receive(message) {
    if (message.tab !== tab) return;
    if (message.working) {
      clearTimeout(timer);
      say(message.working);
      return;
    }
    const sent = waiting;
    setWaiting(null);
    screen = message.screen;
    if (message.earlier) [found, opened] = [message.earlier, null];
    if (message.opened) opened = message.opened;
    say(message.problem || (sent?.action === "change" ? "Changed." : ""), message.problem !== "");
    draw();
    if (message.earlier && search.value !== found.query) find(0);
    goOnTyping(sent, message.problem);
  }

  function goOnTyping(sent, problem) {
    const task = taskInView();
    const isSameRow = JSON.stringify(task?.key) === JSON.stringify(sent?.task);
    if (problem && isSameRow && typeof sent?.value === "string" && !box.value) {
      box.value = sent.value;
    }
    if (!problem && task?.box && typedAhead.length && performance.now() - sentAt < TYPE_AHEAD_MS) {
      answer(typedAhead.shift());
    } else if (typedAhead.length) {
      say(`${problem} Not saved, as its row was not on screen: ${typedAhead.join(", ")}.`, true);
      typedAhead = [];
    }
    const hasMovedOn = !problem && ["skip", "undo"].includes(sent?.action);
    if (!task || (hasMovedOn && box.value === typedWhenSent)) box.value = "";
  }

  function focus() {
    const first = ["input.ppci-answer", ".ppci-search", ".ppci-row", ".ppci-summary"];
    first.map((name) => root.querySelector(name)).find(Boolean).focus({ preventScroll: true });
  }

  function show(list) {
    [found, opened] = [list, null];
    if (!list) search.value = "";
    say("");
    draw();
  }

  // What is in the middle, and the buttons under it.
  function parts() {
    const task = taskInView();
    const shown = task && row(task);
    const asking = task && [shown, entry(task, shown, box, answer, enter)];
    if (opened) return [[...asking, past(opened)], [button("Back", "escape", () => show(found))]];
    if (!found) return [asking || [summary(screen.summary)], actions(screen, tab, send)];
    const open = ({ place, name }) => send({ action: "open", place, name });
    const hasOlder = found.first + found.labels.length <= found.count;
    return [
      [earlier(found, search, open)],
      [
        button("Back to labeling", "escape", () => show(null)),
        found.page ? button("Newer", "", () => find(found.page - 1)) : null,
        hasOlder ? button("Older", "", () => find(found.page + 1)) : null,
      ],
    ];
  }

  function draw() {
    const hadFocus = root.contains(document.activeElement);
    const [middle, buttons] = parts();
    const hint = make("span", "ppci-hint ppci-muted", "Click or tab here to use the keys.");
    const bottom = make("div", "ppci-actions", ...buttons, hint);
    if (screen.task) summarySince = Infinity;
    else summarySince = Math.min(summarySince, performance.now());
    body.replaceChildren(progress(screen), ...screen.warnings.map(warning), ...middle, bottom);
    if (hadFocus) focus();
  }

  function update() {
    screen = model.get("_screen");
    draw();
  }

  function pressInBox(event, key) {
    if (key === "enter" && event.target === box && !event.repeat) enter();
    if (key === "escape") focus();
    // A key that is held down would answer row after row.
    if (event.repeat && key.length === 1 && event.target === box) event.preventDefault();
  }

  root.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey) return;
    const key = keyName(event);
    const target = [...root.querySelectorAll("button")].find((button) => button.dataset.key === key);
    if (key === "escape" && !target && event.target.className !== "ppci-other") return;
    event.stopPropagation(); // Or else the notebook would take it for a command.
    if (event.key === "Enter" && (event.shiftKey || event.altKey || event.repeat)) {
      return event.preventDefault();
    }
    if (key === "enter" && event.target instanceof HTMLButtonElement) return;
    const isShortcut = target && (event.altKey || key === "escape");
    if (event.target instanceof HTMLInputElement && !isShortcut) return pressInBox(event, key);
    if (key === "enter" && !taskInView() && performance.now() - summarySince < SETTLING_MS) return;
    if (target) event.preventDefault();
    if (target && !event.repeat) target.click();
    if (target || !box.isConnected) return;
    if (key === "o" && box.className === "ppci-other") event.preventDefault();
    if (event.defaultPrevented || (box.className === "ppci-answer" && key.length === 1)) box.focus();
  });
  box.addEventListener("input", () => {
    if (!waiting && isWholeAnswer(taskInView(), box.value.trim())) enter();
  });
  search.addEventListener("input", () => find(0));
  // The notebook takes the focus for its cell on a click.
  root.addEventListener("click", () => {
    if (!root.contains(document.activeElement) || document.activeElement === root) focus();
  });

  draw();
  model.on("change:_screen", update);
  model.on("msg:custom", receive);
  return () => {
    clearTimeout(timer);
    model.off("change:_screen", update);
    model.off("msg:custom", receive);
  };
}

export default { render };
