// The Live tab: the view's settings, and the instrument's readings.

const live = { countMode: "NPISUM", isEdited: false, planned: null };

function settingInputs() {
  return [...$("live-settings").querySelectorAll("[name]")];
}

function liveSettings() {
  return { ...Object.fromEntries(settingInputs().map((input) => [input.name, input.value])), count_mode: live.countMode };
}

function showLiveSettings(settings) {
  for (const input of settingInputs()) input.value = settings[input.name];
  live.countMode = settings.count_mode;
}

// The fields follow the plan until somebody types in them.
function offerLiveSettings(settings) {
  live.planned = settings;
  if (!live.isEdited && !link.state?.live) showLiveSettings(settings);
}

function startLive() {
  return command("live", { settings: liveSettings(), auto_flats: $("auto-flats").checked });
}

function reading(value, unit, digits = 0) {
  return typeof value === "number" ? `${value.toFixed(digits)}${unit}` : null;
}

function readingFacts({ source = {}, detector = {}, stage = {} }, beam) {
  const join = (...parts) => parts.filter(Boolean).join(", ");
  const output = source.emitting && beam === "on" ? join(reading(source.voltage_kv, " kV"), reading(source.current_ua, " µA")) : "";
  const tubeState = source.emitting === (beam === "on") ? source.state : `beam ${beam}`;
  const facts = [
    ["Tube", source.error ?? join(source.state && tubeState, output, source.detail)],
    ["Detector", detector.error],
    ["Cooling", join(detector.cooling, reading(detector.temperature_c, " °C", 1))],
    ["Air in the box", join(reading(detector.humidity_percent, " % humidity", 1), reading(detector.dew_point_c, " °C dew point"))],
    ["Bias", reading(detector.bias_v, " V")],
    ["Stage", stage.error ?? join(stage.sample && `sample ${stage.sample}`, reading(stage.angle_deg, "°", 2))],
  ];
  return facts.filter(([, value]) => value);
}

function setUpLive() {
  showFacts($("exposure"), [["Counter fill", "–"], ["Dead time", "–"], ["Lowest transmission", "–"]]);
  $("live-settings").oninput = () => (live.isEdited = true);
  $("live-start").onclick = startLive;
  $("live-flats").onclick = () => command("flats");
  $("live-from-plan").onclick = () => {
    live.isEdited = false;
    if (live.planned) showLiveSettings(live.planned);
  };
  $("average").onchange = () => command("average", { frames: $("average").value });
  onState((state, previous) => {
    $("live-start").textContent = state.live ? "Apply" : "Start live view";
    $("auto-flats").disabled = state.live !== null;
    if (state.averaged !== previous?.averaged) $("average").value = state.averaged;
    if (state.live && JSON.stringify(state.live) !== JSON.stringify(previous?.live)) showLiveSettings(state.live);
    showFacts($("readings"), state.connected ? readingFacts(state.readings, state.beam) : [["Devices", "not connected"]]);
  });
}
