// The Run tab: starting a procedure, and watching it grow.

const recording = { growth: null, isOutEdited: false, isStale: true };

function suggestFolder() {
  const now = new Date(Date.now() - 60000 * new Date().getTimezoneOffset()).toISOString();
  const sample = (editor.state?.sample ?? "").replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "").slice(0, 40);
  if (!recording.isOutEdited) $("out").value = `${now.slice(0, 10)}/${now.slice(11, 19).replaceAll(":", "")}-${sample}`;
}

async function startProcedure() {
  const [procedure, strategy] = $("procedure").value.split(" ");
  if (await endLiveView()) command("start", { procedure, strategy, out: $("out").value.trim() });
}

function drawGrey(canvas, image, { stretch, pixelUm }) {
  const area = surface(canvas);
  if (!area || !image) return;
  const { context, width, height } = area;
  const side = Math.min(width, height);
  const [left, shownWidth] = stretch ? [0, width] : [(width - side) / 2, side];
  const shownHeight = stretch ? height : side;
  context.drawImage(greyPicture(image, autoContrast(sortedSample(image.values))), left, 0, shownWidth, shownHeight);
  scaleBar(context, left + shownWidth, shownHeight, (pixelUm * image.columns) / shownWidth);
}

function drawScreening({ points, threshold_kev: thresholds, modality }) {
  const voltage = (points.findLast((point) => point.is_done) ?? points.at(-1))?.voltage_kv;
  const shown = new Map(points.filter((point) => point.voltage_kv === voltage).map((point) => [`${point.low_kev} ${point.high_kev}`, point]));
  const highest = points.reduce((most, point) => Math.max(most, point.cnr), 0) || 1;
  const cell = (low, high) => {
    const point = shown.get(`${thresholds[low]} ${thresholds[high]}`);
    return point ? (point.cnr ?? "#8c959f") : null;
  };
  $("growth-left-title").textContent = `Measured ${modality} CNR${voltage ? ` at ${voltage} kV` : ""}; dark grey has only its flats so far`;
  thresholdMap($("growth-left"), thresholds, cell, highest);
}

function drawGrowth() {
  const growth = recording.growth;
  $("growth").hidden = !growth?.kind;
  $("growth-right-card").hidden = growth?.kind !== "scan";
  if (growth?.kind === "screen") drawScreening(growth);
  if (growth?.kind !== "scan") return;
  $("growth-left-title").textContent = `Sinogram of ${growth.views} views`;
  $("growth-right-title").textContent = `Central slice, with the axis ${growth.axis_offset_px === null ? "taken as centred" : "as checked"}`;
  drawGrey($("growth-left"), growth.images[0], { stretch: true, pixelUm: growth.voxel_um });
  drawGrey($("growth-right"), growth.images[1], { stretch: false, pixelUm: growth.voxel_um });
}

async function followGrowth() {
  for (; ; await sleep(2000)) {
    const isRecording = link.state?.activity?.recorded;
    if ($("run").hidden || document.hidden || !(isRecording || recording.isStale)) continue;
    recording.isStale = isRecording;
    recording.growth = await queryImages("growth").catch(() => recording.growth);
    drawGrowth();
  }
}

async function showLatest(file) {
  const latest = file && (await query("runs", { file })).runs[0];
  recording.latest = latest;
  $("open-latest").hidden = !latest;
  $("resume-latest").hidden = !latest || !canResume(latest);
  $("progress-text").textContent = latest ? `${latest.file}: ${latest.state}` : "Nothing is being recorded.";
  $("progress").value = latest?.state === "complete" ? 1 : 0;
  $("time-left").textContent = "";
}

function showProgress(activity) {
  const { task, done, total } = activity.progress ?? {};
  const isTaken = activity.share !== undefined && link.state.beam !== "on" && done === total && task;
  $("progress-text").textContent = `The ${activity.kind}: ${task ? `${task}, ${done} of ${total}` : "preparing"}`;
  $("progress").value = activity.share ?? 0;
  $("time-left").textContent = isTaken ? "computing…" : activity.left_s === undefined ? "" : `about ${duration(activity.left_s)} left`;
  $("open-latest").hidden = $("resume-latest").hidden = true;
}

function setUpRun() {
  $("out").oninput = () => (recording.isOutEdited = $("out").value !== "");
  $("start").onclick = startProcedure;
  $("cancel").onclick = () => command("cancel");
  $("resume-latest").onclick = () => command("resume", { file: recording.latest.file });
  $("open-latest").onclick = () => {
    showTab("results");
    openRun(recording.latest);
  };
  new ResizeObserver(drawGrowth).observe($("growth-left"));
  onState((state, previous) => {
    const isRecording = Boolean(state.activity?.recorded);
    $("cancel").disabled = !(isRecording && state.role === "controls");
    $("resume-latest").disabled = !isAllowed("idle");
    if (isRecording) return showProgress(state.activity);
    if (previous && !previous.activity?.recorded && state.notice.number === previous.notice.number) return;
    recording.isStale = true;
    suggestFolder();
    showLatest(state.file);
  });
  followGrowth();
}
