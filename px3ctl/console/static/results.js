// The Results tab: finding, opening and comparing earlier runs.

const MAX_ROWS = 300;
const results = { runs: [], ticked: new Set(), opened: null };

function canResume(run) {
  return ["interrupted", "failed", "acquiring"].includes(run.state) && ["run", "scan", "screen", "calibrate"].includes(run.procedure);
}

function runRow(run) {
  const tick = element("input", { type: "checkbox", checked: results.ticked.has(run.file), ariaLabel: `Compare ${run.file}` });
  tick.onclick = (event) => {
    event.stopPropagation();
    tick.checked ? results.ticked.add(run.file) : results.ticked.delete(run.file);
    $("compare").disabled = results.ticked.size < 2;
  };
  const second = (text) => element("div", { className: "faint" }, text);
  const about = [run.simulated && "simulated", run.operator, ...run.tags].filter(Boolean).join(" · ");
  return element(
    "tr",
    { onclick: () => openRun(run), className: run.file === results.opened?.file ? "chosen" : "", title: run.notes },
    element("td", {}, tick),
    element("td", {}, run.started.slice(0, 10).replaceAll("-", "‑"), second(run.started.slice(11, 16))),
    element("td", { className: "words" }, run.sample, second(about), second(run.file)),
    element("td", {}, run.procedure, second(run.state)),
    element("td", {}, run.measured_cnr === null ? "–" : run.measured_cnr.toFixed(2)),
  );
}

function showRuns() {
  const words = $("run-filter").value.toLowerCase().split(/\s+/);
  const matches = results.runs.filter((run) => {
    const text = [run.sample, run.operator, run.notes, ...run.tags, run.started, run.procedure, run.state, run.file].join(" ");
    return words.every((word) => text.toLowerCase().includes(word));
  });
  const heading = element("tr", {}, ...["", "Started", "Sample", "Procedure", "CNR"].map((name) => element("th", {}, name)));
  const rows = matches.slice(0, MAX_ROWS).map(runRow);
  const rest = matches.length > MAX_ROWS ? `${matches.length - MAX_ROWS} more; narrow the filter.` : matches.length ? "" : "No runs.";
  if (rest) rows.push(element("tr", {}, element("td", { colSpan: 5, className: "faint" }, rest)));
  $("runs").replaceChildren(element("thead", {}, heading), element("tbody", {}, ...rows));
}

async function loadRuns() {
  const { runs, unreadable } = await query("runs");
  results.runs = runs;
  if (unreadable.length) showNotice(`These files cannot be read: ${unreadable.slice(0, 5).join(", ")}`, true);
  showRuns();
}

function showDetail(title, run) {
  results.opened = run;
  $("detail-title").textContent = title;
  $("report").hidden = !run;
  $("comparison").hidden = Boolean(run);
  $("resume").hidden = !run || !canResume(run);
  $("finish").hidden = !run || !(run.state === "acquired" || (run.state === "complete" && !run.has_report));
  showRuns();
}

function openRun(run) {
  showDetail(run.file, run);
  $("report").src = address("report", { file: run.file, token: TOKEN });
}

async function compareRuns() {
  try {
    const { tables } = await query("compare", [...results.ticked].map((file) => ["file", file]));
    const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
    const table = ({ columns, rows }) => element("table", {}, row("th", columns), ...rows.map((cells) => row("td", cells)));
    $("comparison").replaceChildren(...tables.map(table));
    showDetail(`${results.ticked.size} runs compared`, null);
  } catch (error) {
    showNotice(error.message, true);
  }
}

function setUpResults() {
  $("run-filter").oninput = showRuns;
  $("compare").onclick = compareRuns;
  $("resume").onclick = async () => (await command("resume", { file: results.opened.file })) && showTab("run");
  $("finish").onclick = async () => {
    const { file } = results.opened;
    if (!(await command("finish", { file }))) return;
    await loadRuns();
    openRun(results.runs.find((run) => run.file === file));
  };
}
