// Brings a form's outputs up to date in the notebook itself, and so on screen and in its file.

// An ordinary update has landed by then, unless the page has been reloaded.
const GRACE_MS = 400;

// JupyterLab and Notebook 7 give the notebook by way of the widget manager. Others give none.
function* outputsOf(model) {
  const cells = model.widget_manager?.context?.model?.cells;
  for (let place = 0; place < (cells?.length ?? 0); place++) {
    const { outputs } = cells.get(place);
    for (let index = 0; index < (outputs?.length ?? 0); index++) {
      const mark = outputs.get(index).metadata.ppci;
      if (mark?.form === model.get("_form")) yield { outputs, index, ...mark };
    }
  }
}

function render({ model }) {
  let timer;

  function check() {
    const versions = model.get("_versions");
    const lagging = [...outputsOf(model)].filter(({ slot, version }) => version < versions[slot]);
    if (lagging.length) model.send(lagging.map(({ slot }) => slot));
  }

  function checkSoon() {
    clearTimeout(timer);
    timer = setTimeout(check, GRACE_MS);
  }

  function replace(bySlot) {
    for (const { outputs, index, slot, version } of [...outputsOf(model)]) {
      if (version < bySlot[slot]?.metadata.ppci.version) {
        outputs.set(index, { output_type: "display_data", ...bySlot[slot] });
      }
    }
  }

  model.on("change:_versions", checkSoon);
  model.on("msg:custom", replace);
  checkSoon();
  return () => {
    clearTimeout(timer);
    model.off("change:_versions", checkSoon);
    model.off("msg:custom", replace);
  };
}

export default { render };
