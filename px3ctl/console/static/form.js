// The experiment's form and text, with each error at its field.

const editor = { state: null, contrast: null, planError: null, openGroups: new Set(["about", "sample", "search"]) };

function fieldRow(field) {
  const input = element(field.name === "notes" ? "textarea" : "input", { placeholder: field.default, spellcheck: false });
  input.dataset.field = field.name;
  input.onchange = () => command("field", { key: field.key, text: input.value });
  const name = field.key[1] === "regions" ? `region of ${field.key[2]}` : field.key.at(-1);
  return element("label", {}, element("span", {}, name), input);
}

function materialHeading(name) {
  const remove = () => command("material", { name, present: false });
  return element("h3", {}, name, element("button", { onclick: remove, ariaLabel: `Remove ${name}` }, "Remove"));
}

function newMaterialRow() {
  const input = element("input", { placeholder: "type its name", ariaLabel: "New material" });
  input.onchange = () => input.value.trim() && command("material", { name: input.value.trim(), present: true });
  return element("label", {}, element("span", {}, "add a material"), input);
}

function formGroups(fields) {
  const groups = Map.groupBy(fields, (field) => (field.key.length > 1 ? field.key[0] : "about"));
  return [...groups].map(([name, members]) => {
    const group = element("details", { open: editor.openGroups.has(name) }, element("summary", {}, name));
    group.ontoggle = () => (group.open ? editor.openGroups.add(name) : editor.openGroups.delete(name));
    const isMaterial = (field) => field.key[1] === "materials";
    const isLayer = (field) => name === "sample" && field.key.length === 3;
    group.append(...members.filter((field) => !isMaterial(field) && !isLayer(field)).map(fieldRow));
    for (const [material, own] of Map.groupBy(members.filter(isMaterial), (field) => field.key[2])) {
      group.append(materialHeading(material), ...own.map(fieldRow));
    }
    if (name === "sample") group.append(newMaterialRow());
    for (const [layer, own] of Map.groupBy(members.filter(isLayer), (field) => field.key[1])) {
      group.append(element("h3", {}, `${layer} (optional)`), ...own.map(fieldRow));
    }
    return group;
  });
}

function fieldInputs() {
  return new Map([...$("form").querySelectorAll("[data-field]")].map((input) => [input.dataset.field, input]));
}

function showFormError() {
  const error = editor.state.error ?? editor.planError;
  const inputs = fieldInputs();
  for (const old of $("form").querySelectorAll(".error")) old.remove();
  for (const [name, input] of inputs) input.setAttribute("aria-invalid", name === error?.field);
  const input = $("form").hidden ? undefined : inputs.get(error?.field);
  $("form-error").hidden = !error || input !== undefined;
  $("form-error").textContent = error?.message ?? "";
  if (!input) return;
  input.closest("details").open = true;
  const message = element("div", { className: "error", role: "alert" }, error.message);
  input.closest("label").after(message);
  message.scrollIntoView({ block: "nearest" });
}

function showText(isShown) {
  $("file-text").hidden = !isShown;
  $("form").hidden = isShown;
  press([$("show-text")], () => isShown);
}

function showExperiment(state) {
  const previous = editor.state;
  editor.state = state;
  editor.planError = null;
  editor.contrast = state.contrast ?? editor.contrast;
  showOnce($("form"), state.fields.map((field) => field.key), () => formGroups(state.fields));
  const inputs = fieldInputs();
  const before = new Map(previous?.fields.map((field) => [field.name, field.text]));
  for (const field of state.fields) {
    const input = inputs.get(field.name);
    const isBeingTyped = input === document.activeElement && input.value !== before.get(field.name);
    if (!isBeingTyped) input.value = field.text;
  }
  if ($("file-text") !== document.activeElement) $("file-text").value = state.text;
  if (state.name !== previous?.name) $("file-name").value = state.name;
  $("file-save").textContent = state.is_saved ? "Saved" : "Save";
  if (!state.fields.length) showText(true);
  if (state.sample) $("sample-name").textContent = state.sample;
  const regionNames = state.fields.filter((field) => field.key[1] === "regions").map((field) => field.key[2]);
  const chosen = $("region-name").value;
  showOptions($("region-name"), regionNames, regionNames.includes(chosen) ? chosen : editor.contrast?.[0]);
  if (state.regions && JSON.stringify(state.regions) !== JSON.stringify(previous?.regions)) viewer.regions = state.regions;
  $("unpin").hidden = !state.fields.some((field) => field.key[0] === "settings" && field.text);
  showFormError();
  drawImage();
}

async function loadExperiment() {
  const state = await query("experiment");
  if (state.version < editor.state?.version) return;
  showExperiment(state);
  loadPlan();
}

async function saveFile() {
  const name = $("file-name").value.trim();
  try {
    await post("save", { name });
  } catch (error) {
    if (!error.exists) return showNotice(error.message, true);
    if (await askHere("Replace the file?", `${name} exists already.`, "Replace it")) command("save", { name, replace: true });
  }
}

async function openFile() {
  const isSafe = editor.state.is_saved || editor.state.version === 0;
  if (isSafe || (await askHere("Discard the changes?", `${editor.state.name} has not been saved.`, "Discard them"))) {
    command("open", { name: $("file-name").value.trim() });
  }
}

function setUpForm() {
  $("show-text").onclick = () => {
    showText($("file-text").hidden);
    showFormError();
  };
  $("file-text").onchange = () => command("text", { text: $("file-text").value });
  $("file-save").onclick = saveFile;
  $("file-open").onclick = openFile;
  $("file-name").onfocus = async () => showOptions($("file-names"), (await query("files")).files);
  onState((state, previous) => {
    if (state.experiment !== previous?.experiment || state.page !== previous?.page) loadExperiment();
  });
}
