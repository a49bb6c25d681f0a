// Building the page. Text goes in as text nodes only, so users' words can never be markup.

const $ = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Leaves the node alone if it already shows these data, so that a selection in it survives.
function showOnce(node, data, build) {
  const key = JSON.stringify(data);
  if (node.shown !== key) node.replaceChildren(...build());
  node.shown = key;
}

function showFacts(table, facts) {
  showOnce(table, facts, () => facts.map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value))));
}

function showWarnings(node, warnings) {
  showOnce(node, warnings, () => warnings.map((warning) => element("div", { className: "warning" }, warning)));
}

function showOptions(select, values, chosen, label = String) {
  showOnce(select, values, () => values.map((value) => element("option", { value }, label(value))));
  if (chosen !== undefined) select.value = chosen;
}

function press(buttons, isPressed) {
  for (const button of buttons) button.setAttribute("aria-pressed", isPressed(button));
}

function showNotice(text, isError) {
  $("notice-text").textContent = text;
  $("notice").classList.toggle("error", isError);
  $("notice").hidden = !text;
}

function short(value) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(4))) : "–";
}

function duration(seconds) {
  if (seconds < 120) return `${Math.ceil(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
