// The Align tab: moving the sample, and the centring check.

const AXES = [
  { key: "angle_deg", name: "Rotation", unit: "°", step: 10, digits: 2 },
  { key: "vertical_mm", name: "Vertical", unit: " mm", step: 0.1, digits: 3 },
  { key: "centring_x_mm", name: "Centring x", unit: " mm", step: 0.1, digits: 3 },
  { key: "centring_y_mm", name: "Centring y", unit: " mm", step: 0.1, digits: 3 },
];

function moveAxis(axis, amount, relative) {
  const target = axis.key === "angle_deg" ? { angle_deg: amount } : { positions_mm: { [axis.key.replace(/_mm$/, "")]: amount } };
  command("move", { ...target, relative });
}

function moveButton(text, description, move) {
  const button = element("button", { onclick: move, title: description, ariaLabel: description }, text);
  button.dataset.needs = "live-or-idle";
  return button;
}

function axisRow(axis) {
  const amount = element("input", { value: axis.step, ariaLabel: `${axis.name}: step or target`, inputMode: "decimal" });
  const value = () => Number(amount.value.replace(",", ".").trim() || NaN);
  const move = (sign, relative) => () =>
    Number.isFinite(value()) ? moveAxis(axis, sign * value(), relative) : showNotice(`${axis.name}: give a number.`, true);
  const cells = [
    element("span", { id: `at-${axis.key}` }),
    moveButton("−", `${axis.name} down by the step`, move(-1, true)),
    amount,
    moveButton("+", `${axis.name} up by the step`, move(1, true)),
    moveButton("Go", `${axis.name} to this position`, move(1, false)),
  ];
  return element("tr", {}, element("th", {}, axis.name), ...cells.map((cell) => element("td", {}, cell)));
}

function showStage(stage) {
  const present = AXES.filter((axis) => typeof stage[axis.key] === "number");
  showOnce($("axes"), present, () => present.map(axisRow));
  for (const axis of present) $(`at-${axis.key}`).textContent = stage[axis.key].toFixed(axis.digits) + axis.unit;
  $("sample-place").textContent = stage.error ?? { in: "in the beam", out: "out of the beam", unknown: "neither in nor out" }[stage.sample] ?? "";
}

function setUpAlign() {
  $("move-in").onclick = () => command("move", { into_beam: true });
  $("move-out").onclick = () => command("move", { into_beam: false });
  $("stop-stage").onclick = () => command("stop-stage");
  for (const angle of [0, 90, 180, 270]) {
    $("quarter-turns").append(moveButton(`${angle}°`, `Turn to ${angle}°`, () => moveAxis(AXES[0], angle, false)));
  }
  $("check-centring").onclick = async () => (await endLiveView()) && command("check-centring", { settings: liveSettings() });
  $("apply-centring").onclick = async () => {
    if (await command("apply-centring")) showNotice("Making the moves. Check again to confirm them.", false);
  };
  onState((state) => {
    showStage(state.readings.stage ?? {});
    showFacts($("centring"), state.centring?.facts ?? []);
    showWarnings($("centring-advice"), state.centring?.advice ?? []);
    $("apply-centring").disabled = !(state.centring?.can_apply && isAllowed("live-or-idle"));
  });
}
