// The Plan tab: the CNR map, the spectra, and trying a pair of thresholds.

const plan = { overview: null, tried: null, plot: null, asked: 0 };

async function loadPlan(choice = {}) {
  const asked = ++plan.asked;
  $("planning").textContent = editor.state.error ? "of the last valid experiment" : "searching…";
  if (editor.state.error) return;
  const overview = await query("plan", choice).catch((error) => ({ error: { message: error.message } }));
  if (asked !== plan.asked) return;
  editor.planError = overview.error ?? null;
  $("planning").textContent = overview.error ? "none is possible" : "";
  showFormError();
  plan.overview = overview.error ? null : overview;
  plan.tried = null;
  $("tried").hidden = true;
  showFacts($("plan-facts"), overview.facts ?? []);
  showWarnings($("plan-warnings"), overview.warnings ?? []);
  $("map-modality").hidden = $("map-voltage").hidden = !overview.map;
  if (overview.map) {
    showOptions($("map-modality"), overview.map.modalities, overview.shown.modality);
    showOptions($("map-voltage"), overview.map.voltages_kv, overview.map.voltage_kv, (kv) => `${kv} kV`);
  }
  if (overview.live) offerLiveSettings(overview.live);
  drawPlan();
}

function drawMap() {
  const { map, shown, edges } = plan.overview ?? {};
  plan.plot = null;
  if (!map) {
    const area = surface($("map"));
    if (area && shown) label(area.context, "The settings are fixed, so there is no map.", area.width / 2, area.height / 2, "center");
    return;
  }
  const highest = map.cnr.flat().reduce((most, value) => Math.max(most, value), 1e-9);
  plan.plot = thresholdMap($("map"), map.threshold_kev, (low, high) => map.cnr[low][high], highest);
  if (!plan.plot) return;
  const { context, box, toX, toY } = plan.plot;
  edges.filter(([, kev]) => toX(kev) > box.left && toX(kev) < box.right).forEach(([symbol, kev], index) => {
    stroke(context, [[toX(kev), box.top], [toX(kev), box.bottom]], "#e8590c", 1, [4, 3]);
    stroke(context, [[box.left, toY(kev)], [box.right, toY(kev)]], "#e8590c", 1, [4, 3]);
    label(context, `${symbol} K`, toX(kev) + 3, box.bottom - 4 - 12 * index, "left", "#bc4c00");
  });
  const marks = [[shown.voltage_kv === map.voltage_kv && shown, "#d7191c", "best"], [plan.tried?.plan, "black", "tried"]];
  for (const [marked, colour, name] of marks.filter(([marked]) => marked)) {
    const [x, y] = [toX(marked.low_kev), toY(marked.high_kev)];
    stroke(context, [[x - 6, y], [x + 6, y], [NaN, NaN], [x, y - 6], [x, y + 6]], colour, 2);
    label(context, `+ ${name}`, box.right - 4, box.bottom - (name === "best" ? 44 : 30), "right", colour);
  }
}

function drawSpectra() {
  const spectra = plan.tried?.spectra ?? plan.overview?.spectra;
  if (!spectra) return void surface($("spectra"));
  const [low, high] = spectra.thresholds_kev;
  const first = spectra.energy_kev.findIndex((kev) => kev >= low - 10);
  const energies = spectra.energy_kev.slice(first);
  const tallest = (values) => Math.max(...values.slice(first), 1e-9);
  const top = 1.05 * Math.max(...spectra.absorbance.map(([, values]) => tallest(values)));
  const plot = axes($("spectra"), { x: [energies[0], energies.at(-1)], y: [0, top], xLabel: "energy, keV", yLabel: "absorbance", top: 20 });
  if (!plot) return;
  const { context, box, toX, toY } = plot;
  for (const [from, to, colour, name] of [[low, high, "#56b4e933", "low"], [high, energies.at(-1), "#e69f0033", "high"]]) {
    context.fillStyle = colour;
    context.fillRect(toX(from), box.top, toX(to) - toX(from), box.bottom - box.top);
    label(context, name, (toX(from) + toX(to)) / 2, box.top + 12, "center");
  }
  const tube = ["tube (relative)", spectra.photons.map((value) => (0.9 * top * value) / tallest(spectra.photons))];
  let legendX = box.left;
  [tube, ...spectra.absorbance].forEach(([name, values], index) => {
    const colour = index ? CURVE_COLOURS[(index - 1) % CURVE_COLOURS.length] : "#8c959f";
    stroke(context, energies.map((kev, at) => [toX(kev), toY(values[first + at])]), colour, 1.5, index ? [] : [3, 2]);
    const words = `— ${name.slice(0, 20)}`;
    label(context, words, legendX, 12, "left", colour);
    legendX += context.measureText(words).width + 10;
  });
}

function drawPlan() {
  drawMap();
  drawSpectra();
}

async function tryPair(event) {
  if (!plan.plot) return;
  const { map, shown } = plan.overview;
  const nearest = (kev) => map.threshold_kev.reduce((best, value) => (Math.abs(value - kev) < Math.abs(best - kev) ? value : best));
  const low_kev = nearest(plan.plot.fromX(event.offsetX));
  const high_kev = nearest(plan.plot.fromY(event.offsetY));
  if (low_kev >= high_kev) return;
  try {
    plan.tried = await query("pair", { low_kev, high_kev, voltage_kv: map.voltage_kv, modality: shown.modality });
  } catch (error) {
    return showNotice(`${low_kev} and ${high_kev} keV: ${error.message}`, true);
  }
  $("tried-text").textContent = `${plan.tried.text}: predicted CNR ${short(plan.tried.plan.cnr)}`;
  $("tried").hidden = false;
  drawPlan();
}

function triedSettings() {
  const keys = [...settingInputs().map((input) => input.name), "count_mode"];
  return Object.fromEntries(keys.map((key) => [key, plan.tried.plan[key]]));
}

function setUpPlan() {
  $("map").onclick = tryPair;
  $("map-modality").onchange = () => loadPlan({ modality: $("map-modality").value });
  $("map-voltage").onchange = () => loadPlan({ modality: $("map-modality").value, voltage_kv: $("map-voltage").value });
  $("tried-live").onclick = async () => {
    const settings = triedSettings();
    live.isEdited = true;
    showLiveSettings({ ...settings, exposure_s: Math.min(settings.exposure_s, 1) });
    if (await startLive()) $("viewer").scrollIntoView({ behavior: "smooth" });
  };
  $("tried-pin").onclick = () => {
    const { modality, flat_frames, sample_frames } = plan.tried.plan;
    command("pin", { settings: triedSettings(), modality, acquisition: { flat_frames, sample_frames } });
  };
  $("unpin").onclick = () => command("pin", { settings: null });
  new ResizeObserver(drawPlan).observe($("map"));
}
