// What the stock widgets lack for the keyboard and for screen readers. The form works without it.
// Each form holds a <ppci-anchor>, which sets this going once both are in the page.

const CONTROLS = "button, input, select, [role=slider]";
const SECONDS_TO_WAIT = 5;
// Jupyter drops the connection at a message of 10 MiB.
const LARGEST_UPLOAD = 10_400_000;
let ids = 0;

const idOf = (element) => (element.id ||= `ppci-${++ids}`);
const isUsable = (control) => control.isConnected && !control.disabled && control.offsetParent;

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

function describeField(field) {
  const caption = field.querySelector(".ppci-label");
  if (caption) set(field, { role: "group", "aria-labelledby": idOf(caption) });
  const said = [...field.querySelectorAll(":scope > .ppci-hint, :scope > .ppci-said")].map(idOf);
  const described = { "aria-describedby": said.join(" ") };
  if (caption) set(field, described);
  for (const control of field.querySelectorAll(caption ? "input, select" : CONTROLS)) {
    set(control, described);
    if (control.matches("button")) continue;
    set(control, { "aria-invalid": field.querySelector(".ppci-problem") !== null });
  }
  const upload = field.querySelector(".widget-upload");
  if (upload) set(upload, { "aria-label": `Upload: ${field.querySelector("label").textContent}` });
}

function describe(form) {
  const each = (selector, attributes) =>
    form.querySelectorAll(selector).forEach((node) => set(node, attributes(node)));
  const has = (element, name) => element.classList.contains(name);
  form.querySelectorAll(".ppci-field").forEach(describeField);
  each(".ppci-fold", (node) => ({ "aria-expanded": has(node, "ppci-open") }));
  each(".ppci-tick", (node) => ({ role: "checkbox", "aria-checked": has(node, "mod-active") }));
  each(".ppci-job", (node) => ({ "aria-pressed": has(node, "mod-active") }));
  each(".ppci-run .mod-primary", (node) => ({ "aria-disabled": has(node, "ppci-busy") }));
  each(".ppci-status", () => ({ role: "status" }));
  each(".ppci-run .progress, i.fa", () => ({ "aria-hidden": true }));
  each("[role=slider]", (node) => {
    const slider = node.closest(".widget-slider");
    const text = (selector) => slider.querySelector(selector).textContent;
    return { "aria-label": text(".widget-label"), "aria-valuetext": text(".widget-readout") };
  });
  each(".widget-readout", () => ({ contenteditable: false }));
}

// Whenever the user turns to the form, a hidden button is pressed, and the kernel rewrites its text.
function watchKernel(form) {
  let asked = null;

  function ask() {
    const ping = form.querySelector(".ppci-ping");
    if (asked || !ping) return;
    const timer = setTimeout(() => set(form, { "data-silent": "" }), 1000 * SECONDS_TO_WAIT);
    asked = new MutationObserver(() => {
      clearTimeout(timer);
      form.removeAttribute("data-silent");
      asked.disconnect();
      asked = null;
    });
    asked.observe(ping, { childList: true });
    ping.dispatchEvent(new MouseEvent("click"));
  }

  for (const type of ["focusin", "click", "change"]) form.addEventListener(type, ask);
}

function refuseLarge(event, field) {
  const input = event.target;
  const large = [...input.files].find((file) => file.size > LARGEST_UPLOAD);
  field.querySelector(".ppci-too-large")?.remove();
  if (!large) return;
  event.stopImmediatePropagation();
  const said = document.createElement("div");
  set(said, { class: "ppci-problem ppci-too-large", role: "alert" });
  said.textContent =
    `${large.name} has ${(large.size / 1e6).toFixed(1)} MB, and an upload here takes up to 10. ` +
    "Put it beside the notebook, as with the file browser's own upload, and pick it from the list.";
  field.append(said);
  input.value = "";
}

// The stock button keeps its file input out of the page. That shows only as the button clicks it.
function watchUploads(form) {
  const watched = new WeakSet();
  const look = ({ target }) => {
    const field = target.closest(".widget-upload")?.closest(".ppci-field");
    if (!field) return;
    HTMLInputElement.prototype.click = function () {
      if (this.type === "file" && !watched.has(this)) {
        watched.add(this);
        this.addEventListener("change", (event) => refuseLarge(event, field), { capture: true });
      }
      HTMLElement.prototype.click.call(this);
    };
    setTimeout(() => delete HTMLInputElement.prototype.click);
  };
  form.addEventListener("click", look, { capture: true });
  form.addEventListener("change", () => form.querySelector(".ppci-too-large")?.remove());
}

function enhance(form, name) {
  set(form, { role: "group", "aria-label": name });
  form.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.key === "Escape") return;
    // Or else the notebook takes arrows and letters for its commands: D, D deletes the cell.
    event.stopPropagation();
  });
  form.classList.add("tex2jax_ignore", "mathjax_ignore");
  watchKernel(form);
  watchUploads(form);
  let focused = null;
  let order = [];

  // A control that vanishes under the keyboard hands the focus to the nearest before it.
  function keepFocus() {
    if (!focused || isUsable(focused)) return;
    const isAdrift = [focused, document.body].includes(document.activeElement);
    const place = order.indexOf(focused);
    const near = [...order.slice(0, place).reverse(), ...order.slice(place)];
    focused = null;
    if (isAdrift) near.find(isUsable)?.focus({ preventScroll: true });
  }

  function update() {
    describe(form);
    keepFocus();
    const isDead = form.classList.contains("jupyter-widgets-disconnected");
    form.querySelectorAll(".ppci-body").forEach((body) => body.toggleAttribute("inert", isDead));
  }

  form.addEventListener("focusin", ({ target }) => {
    order = [...form.querySelectorAll(CONTROLS)];
    focused = order.includes(target) ? target : null;
  });
  form.addEventListener("focusout", ({ target }) =>
    setTimeout(() => {
      if (focused === target && isUsable(target) && document.activeElement !== target) focused = null;
    }),
  );
  const attributeFilter = ["class", "style", "disabled"];
  new MutationObserver(update).observe(form, { subtree: true, childList: true, attributeFilter });
  update();
}

if (!customElements.get("ppci-anchor")) {
  customElements.define(
    "ppci-anchor",
    class extends HTMLElement {
      connectedCallback() {
        const form = this.closest(".ppci-form");
        if (form && !form.hasAttribute("role")) enhance(form, this.dataset.name);
      }
    },
  );
}
