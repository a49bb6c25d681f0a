// The header, the tabs and the questions.

const BEAM_WORDS = { on: "☢ X-RAYS ON", off: "X-rays off", unknown: "BEAM UNKNOWN" };
let localQuestion = null;

function showBeam() {
  const beam = isLinked() ? link.state.beam : "unknown";
  $("beam").dataset.state = $("header").dataset.beam = beam;
  $("beam").textContent = BEAM_WORDS[beam];
  document.title = `${BEAM_WORDS[beam]} · px3ctl`;
  if (!isLinked()) $("busy").textContent = link.state ? "The console does not answer. Check the X-ray lamp." : "Connecting…";
  for (const control of document.querySelectorAll("[data-needs]")) control.disabled = !isAllowed(control.dataset.needs);
}

function isAllowed(need) {
  if (!isLinked() || link.state.role !== "controls") return false;
  const { activity, live: view } = link.state;
  const isLive = view !== null && !activity.ending && !link.state.question;
  return { control: true, idle: !activity, live: isLive, "live-or-idle": isLive || !activity }[need];
}

// Tells whether the instrument is free, once a running live view has been ended.
async function endLiveView() {
  if (link.state.live && !(await command("cancel"))) return false;
  while (link.state.live && isLinked()) await sleep(50);
  return true;
}

function showTab(name) {
  for (const section of document.querySelectorAll("main > section")) section.hidden = section.id !== name;
  press(document.querySelectorAll("nav button"), (button) => button.dataset.tab === name);
  ($(name).querySelector(".viewer-place") ?? $("live").querySelector(".viewer-place")).append($("viewer"));
  drawImage();
  chooseTool(name === "plan" ? "rectangle" : "pan");
  if (name === "run") suggestFolder();
  if (name === "results") loadRuns();
}

// A question that concerns only this page. A browser's own dialog would cover Beam off, and silence the page.
function askHere(title, text, yes) {
  return new Promise((resolve) => {
    localQuestion = { id: "here", title, text, yes, resolve };
    showQuestion();
  });
}

function openQuestion() {
  const asked = link.state?.role === "controls" && link.state.question;
  if (!asked) return localQuestion;
  const words = asked.emits ? ["Switch X-rays on?", "Switch X-rays on"] : ["Please move the sample", "Done"];
  return { id: asked.id, title: words[0], text: asked.text, yes: words[1], resolve: (yes) => command("answer", { id: asked.id, yes }) };
}

function showQuestion() {
  const question = openQuestion();
  const isNew = question && ($("question").hidden || $("question").dataset.id !== question.id);
  $("question").hidden = !question;
  if (!isNew) return;
  $("question").dataset.id = question.id;
  $("question-title").textContent = question.title;
  $("question-text").textContent = question.text;
  $("question-yes").textContent = question.yes;
  for (const [id, yes] of [["question-yes", true], ["question-no", false]]) {
    $(id).disabled = false;
    $(id).onclick = () => {
      $("question-yes").disabled = $("question-no").disabled = true;
      localQuestion = null;
      question.resolve(yes);
      showQuestion();
    };
  }
  $("question-no").focus(); // a stray Enter must not emit
}

function showHeader(state, previous) {
  $("instrument").textContent = state.instrument;
  $("simulated").hidden = !state.simulated;
  $("watching").hidden = state.role === "controls";
  $("take-control").hidden = state.role !== "free";
  $("reconnect").hidden = Boolean(state.activity) || (state.connected && !Object.values(state.readings).some((device) => device.error));
  const left = state.activity?.left_s === undefined ? "" : `, about ${duration(state.activity.left_s)} left`;
  $("busy").textContent = state.activity ? state.activity.kind + (state.activity.ending ? ", ending" : left) : "";
  if (state.activity && !previous?.activity && state.activity.kind !== "move") showNotice("", false);
  if (state.notice.number !== (previous?.notice.number ?? 0) && !(state.activity?.recorded && !previous)) {
    showNotice(state.notice.text, state.notice.is_error);
  }
  if (!previous && state.activity?.recorded) showTab("run");
}

$("beam-off").onclick = beamOff;
$("take-control").onclick = () => command("control");
$("reconnect").onclick = () => command("connect");
$("notice-close").onclick = () => showNotice("", false);
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showTab(button.dataset.tab);
for (const kind of ["pointerdown", "pointermove", "keydown", "wheel"]) addEventListener(kind, () => (link.used = true), true);
onState(showHeader);
onState(showQuestion);
for (const setUp of [setUpViewer, setUpLive, setUpAlign, setUpForm, setUpPlan, setUpRun, setUpResults]) setUp();
link.listeners.unshift(showBeam);
showTab("live");
showBeam();
setInterval(showBeam, 500);
openSocket();
