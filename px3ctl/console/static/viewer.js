// The image with its zoom, contrast, histogram, profile and regions. One viewer moves from tab to tab.

const viewer = {
  name: "transmission",
  tool: "pan",
  frame: null, // the header of the latest image
  image: null,
  sorted: null,
  picture: null,
  contrast: [0, 1],
  zoom: null, // null fits the image
  line: null,
  regions: {}, // by material, as the experiment file writes them
  drag: null,
  caption: "",
};

function placement() {
  const { clientWidth: width, clientHeight: height } = $("image");
  const { rows, columns } = viewer.image;
  const scale = Math.min(width / columns, height / rows);
  return viewer.zoom ?? { scale, left: (width - scale * columns) / 2, top: (height - scale * rows) / 2 };
}

function toPixel(event) {
  const { scale, left, top } = placement();
  return { column: (event.offsetX - left) / scale, row: (event.offsetY - top) / scale };
}

function valueAt(row, column) {
  const { rows, columns, values } = viewer.image;
  const isInside = row >= 0 && row < rows && column >= 0 && column < columns;
  return isInside ? values[Math.floor(row) * columns + Math.floor(column)] : NaN;
}

function zoomBy(factor, x = $("image").clientWidth / 2, y = $("image").clientHeight / 2) {
  if (!viewer.image) return;
  const { scale, left, top } = placement();
  const change = Math.min(Math.max(scale * factor, 0.1), 64) / scale;
  viewer.zoom = { scale: scale * change, left: x - (x - left) * change, top: y - (y - top) * change };
  drawImage();
}

function drawRegion(context, name, text, toX, toY, scale) {
  let corner;
  context.beginPath();
  for (const part of text.split("+")) {
    const numbers = part.match(/\d+(\.\d+)?/g).map(Number);
    if (part.startsWith("circle:")) {
      const [row, column, radius] = numbers;
      context.moveTo(toX(column + 0.5 + radius), toY(row + 0.5));
      context.arc(toX(column + 0.5), toY(row + 0.5), radius * scale, 0, 2 * Math.PI);
      corner ??= [toX(column + 0.5 + radius), toY(row - radius)];
    } else {
      const [top, bottom, left, right] = numbers;
      context.rect(toX(left), toY(top), (right - left) * scale, (bottom - top) * scale);
      corner ??= [toX(right), toY(top)];
    }
  }
  Object.assign(context, { strokeStyle: "#ffd400", lineWidth: 1.5, fillStyle: "#ffd400" });
  context.stroke();
  const words = name.slice(0, 30);
  context.fillRect(corner[0] + 2, corner[1], context.measureText(words).width + 6, 15);
  label(context, words, corner[0] + 5, corner[1] + 11, "left", "black");
}

function drawImage() {
  const area = surface($("image"));
  if (!area) return;
  const { context, width, height } = area;
  if (!viewer.image) {
    context.font = "14px system-ui, sans-serif";
    label(context, "No image yet. Start the live view.", width / 2, height / 2, "center", "#d0d7de");
    return;
  }
  const { scale, left, top } = placement();
  const toX = (column) => left + column * scale;
  const toY = (row) => top + row * scale;
  const { rows, columns } = viewer.image;
  context.imageSmoothingEnabled = scale < 1.5;
  context.drawImage(viewer.picture, left, top, columns * scale, rows * scale);
  if (!$("align").hidden) stroke(context, [[toX(columns / 2), toY(0)], [toX(columns / 2), toY(rows)]], "#ff7b72", 1, [6, 4]);
  if (viewer.line) stroke(context, viewer.line.map(({ row, column }) => [toX(column), toY(row)]), "#56d4dd", 1.5);
  for (const [name, text] of Object.entries(viewer.regions)) drawRegion(context, name, text, toX, toY, scale);
  scaleBar(context, width, height, viewer.frame.pixel_um / scale);
}

function drawHistogram() {
  if (!viewer.image) return void surface($("histogram"));
  const [least, most] = autoContrast(viewer.sorted, 0.001);
  const margin = 0.05 * (most - least);
  const range = [Math.min(least, viewer.contrast[0]) - margin, Math.max(most, viewer.contrast[1]) + margin];
  const bins = new Array(96).fill(0);
  const step = (range[1] - range[0]) / bins.length;
  for (const value of viewer.sorted) {
    const index = Math.floor((value - range[0]) / step);
    if (index >= 0 && index < bins.length) bins[index] += 100 / viewer.sorted.length;
  }
  const plot = axes($("histogram"), { x: range, y: [0, Math.max(...bins, 1e-9)], yLabel: "% of pixels" });
  if (!plot) return;
  const { context, box, toX, toY } = plot;
  context.fillStyle = "#57606a";
  bins.forEach((share, index) => {
    const left = toX(range[0] + index * step);
    context.fillRect(left, toY(share), toX(range[0] + (index + 1) * step) - left + 0.3, box.bottom - toY(share));
  });
  for (const level of viewer.contrast) stroke(context, [[toX(level), box.top], [toX(level), box.bottom]], "#0969da");
}

function drawProfile() {
  if (!viewer.image) return void surface($("profile"));
  const { rows, columns } = viewer.image;
  const [from, to] = viewer.line ?? [{ row: rows / 2, column: 0 }, { row: rows / 2, column: columns }];
  const length = Math.max(Math.hypot(to.row - from.row, to.column - from.column), 1);
  const values = Array.from({ length: Math.min(Math.ceil(length), 8192) }, (_, step) =>
    valueAt(from.row + ((to.row - from.row) * step) / length, from.column + ((to.column - from.column) * step) / length));
  const millimetres = viewer.frame.pixel_um / 1000;
  $("profile-title").textContent = `Profile along ${viewer.line ? "the line" : "the middle row"}, mm`;
  const plot = axes($("profile"), { x: [0, length * millimetres], y: autoContrast(sortedSample(values), 0) });
  if (plot) stroke(plot.context, values.map((value, step) => [plot.toX(step * millimetres), plot.toY(value)]), "#0969da");
}

function drawViewer() {
  if (viewer.image && $("contrast-auto").checked) {
    viewer.contrast = autoContrast(viewer.sorted);
    [$("contrast-low").value, $("contrast-high").value] = viewer.contrast.map(short);
  }
  viewer.picture = viewer.image && greyPicture(viewer.image, viewer.contrast);
  drawImage();
  drawHistogram();
  drawProfile();
}

function showFrame(frame) {
  viewer.frame = frame;
  viewer.image = frame.images[0];
  viewer.sorted = sortedSample(viewer.image.values);
  const angle = frame.angle_deg === null ? "" : `, ${frame.angle_deg.toFixed(1)}°`;
  const average = frame.averaged > 1 ? `, mean of ${frame.averaged}` : "";
  const instead = frame.lacks_flats ? "low bin, as there are no flats for " : "";
  viewer.caption = `${instead}${frame.kind === "flat" ? "flat at " : ""}${frame.settings}${angle}${average}`;
  showCaption();
  showFacts($("exposure"), frame.facts);
  showWarnings($("exposure-warnings"), frame.warnings);
  drawViewer();
  $("image").dataset.number = frame.number;
}

function showCaption() {
  if (viewer.frame) $("image-caption").textContent = (link.state?.beam === "on" ? "" : "Last image: ") + viewer.caption;
}

// The page asks for an image only when it has drawn the last, so it never falls behind.
async function followImages() {
  let shownName = null;
  for (;;) {
    if (document.hidden || !$("image").clientWidth || !isLinked()) {
      await sleep(100);
      continue;
    }
    const name = viewer.name;
    const isNew = name !== shownName || link.state.frame !== viewer.frame?.number || link.state.beam === "on";
    if (!isNew || !link.state.frame) {
      await sleep(50);
      continue;
    }
    try {
      const frame = await queryImages("image", { name, after: name === shownName ? viewer.frame.number : "" });
      if (frame) {
        shownName = name;
        showFrame(frame);
      }
    } catch {
      await sleep(1000);
    }
  }
}

async function followCnr() {
  let measured = "";
  for (; ; await sleep(link.state?.activity?.recorded ? 3000 : 700)) {
    const pair = editor.state?.contrast ?? editor.contrast ?? [];
    const [first, second] = pair.map((name) => viewer.regions[name]);
    $("regions-row").hidden = !Object.keys(viewer.regions).length;
    const key = JSON.stringify([first, second, viewer.frame?.number]);
    if (key === measured || viewer.drag || document.hidden || !$("image").clientWidth) continue;
    measured = key;
    $("regions-cnr").textContent = await describeCnr(pair, first, second);
  }
}

function isFromFile(name) {
  return viewer.regions[name] === editor.state?.regions?.[name];
}

function regionKey(side, name) {
  return isFromFile(name) ? { [`${side}_of`]: name } : { [side]: viewer.regions[name] };
}

async function describeCnr(pair, first, second) {
  if (!first || !second) return `For a CNR, draw a region for each of ${pair.join(" and ")}.`;
  if (!viewer.frame) return "The regions are from the experiment.";
  try {
    const { frames, cnr } = await query("cnr", { ...regionKey("first", pair[0]), ...regionKey("second", pair[1]) });
    if (!cnr.length) return "A CNR needs flats.";
    const values = cnr.map(([modality, value]) => `${modality} ${value}`).join(" · ");
    return `CNR of ${pair.join(" against ")} in ${frames} frame${frames > 1 ? "s" : ""}: ${values}`;
  } catch (error) {
    return error.message;
  }
}

function drawnRegion(from, to) {
  const { rows, columns } = viewer.image;
  const within = (value, size) => Math.min(Math.max(Math.round(value), 0), size);
  if (viewer.tool === "circle") {
    const [row, column] = [within(from.row - 0.5, rows - 1), within(from.column - 0.5, columns - 1)];
    const room = Math.min(row, column, rows - 1 - row, columns - 1 - column);
    const radius = Math.min(Math.round(Math.hypot(to.row - from.row, to.column - from.column)), room);
    return radius >= 1 ? circleText(row, column, radius) : null;
  }
  const [top, bottom] = [from.row, to.row].map((row) => within(row, rows)).sort((a, b) => a - b);
  const [left, right] = [from.column, to.column].map((column) => within(column, columns)).sort((a, b) => a - b);
  return top < bottom && left < right ? `${top}:${bottom},${left}:${right}` : null;
}

function circleText(row, column, radius) {
  return `circle:${row},${column},${radius}`;
}

function dragTo(event) {
  const { from, start, x, y } = viewer.drag;
  const to = toPixel(event);
  if (viewer.tool === "pan") {
    viewer.zoom = { scale: start.scale, left: start.left + event.offsetX - x, top: start.top + event.offsetY - y };
  } else if (viewer.tool === "line") {
    viewer.line = [from, to];
    drawProfile();
  } else if ($("region-name").value && link.state?.role === "controls") {
    const region = drawnRegion(from, to);
    if (region) viewer.regions = { ...viewer.regions, [$("region-name").value]: region };
    viewer.drag.hasDrawn ||= region !== null;
  }
  drawImage();
}

function endDrag() {
  const hasDrawn = viewer.drag?.hasDrawn;
  viewer.drag = null;
  if (!hasDrawn) return;
  const missing = (editor.contrast ?? []).find((name) => !viewer.regions[name]);
  if (missing) {
    $("region-name").value = missing; // the experiment takes regions only for the whole pair
  } else {
    const regions = Object.entries(viewer.regions).map(([name, text]) => [name, isFromFile(name) ? null : text]);
    command("regions", { regions: Object.fromEntries(regions) });
  }
}

function chooseTool(tool) {
  viewer.tool = tool;
  press($("tools").children, (button) => button.dataset.tool === tool);
  $("region-name").hidden = tool === "pan" || tool === "line";
}

function chooseImage(name) {
  viewer.name = name;
  $("contrast-auto").checked = true;
  press($("image-names").children, (button) => button.dataset.image === name);
}

function setUpViewer() {
  const canvas = $("image");
  canvas.onpointerdown = (event) => {
    if (!viewer.image) return;
    canvas.setPointerCapture(event.pointerId);
    viewer.drag = { from: toPixel(event), start: placement(), x: event.offsetX, y: event.offsetY };
  };
  canvas.onpointermove = (event) => {
    if (!viewer.image) return;
    const { row, column } = toPixel(event);
    $("pixel").textContent = `row ${Math.floor(row)}, column ${Math.floor(column)}: ${short(valueAt(row, column))}`;
    if (viewer.drag) dragTo(event);
  };
  canvas.onpointerup = canvas.onpointercancel = endDrag;
  canvas.onpointerleave = () => ($("pixel").textContent = "");
  canvas.onwheel = (event) => {
    if (!$("plan").hidden && !event.ctrlKey) return; // there the wheel scrolls the page
    event.preventDefault();
    zoomBy(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
  };
  $("zoom-in").onclick = () => zoomBy(1.5);
  $("zoom-out").onclick = () => zoomBy(1 / 1.5);
  $("zoom-fit").onclick = () => {
    viewer.zoom = null;
    drawImage();
  };
  $("contrast-low").onfocus = $("contrast-high").onfocus = () => ($("contrast-auto").checked = false);
  $("contrast-low").onchange = $("contrast-high").onchange = () => {
    const levels = [$("contrast-low"), $("contrast-high")].map((input) => Number(input.value.replace(",", ".")));
    if (levels[0] < levels[1]) viewer.contrast = levels;
    drawViewer();
  };
  $("contrast-auto").onchange = drawViewer;
  $("regions-clear").onclick = () => {
    viewer.regions = {};
    drawImage();
    command("regions", { regions: {} });
  };
  for (const button of $("tools").children) button.onclick = () => chooseTool(button.dataset.tool);
  for (const button of $("image-names").children) button.onclick = () => chooseImage(button.dataset.image);
  chooseTool("pan");
  chooseImage(viewer.name);
  new ResizeObserver(drawViewer).observe(canvas);
  onState(showCaption);
  followImages();
  followCnr();
}
