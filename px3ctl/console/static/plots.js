// Axes, curves, maps and grey images on a canvas.

const CURVE_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#7a5c00", "#56b4e9"];
const MAP_COLOURS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MASKED = 0xff1e26b3; // as little-endian RGBA

// A cleared context in CSS pixels, or null while the canvas is not shown.
function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  if (!width || !height) return null;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  return { context, width, height };
}

// The largest of 1, 2 and 5 times a power of ten that is at most `value`.
function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [5, 2, 1].find((factor) => factor * power <= value * (1 + 1e-9));
}

function ticks([low, high], count) {
  if (!(high > low)) return [];
  const step = roundDown((2 * (high - low)) / count);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function label(context, text, x, y, align = "left", colour = "#57606a") {
  context.textAlign = align;
  context.fillStyle = colour;
  context.fillText(text, x, y);
}

function stroke(context, points, colour, width = 1, dashes = []) {
  context.beginPath();
  let isDown = false;
  for (const [x, y] of points) {
    const isPoint = Number.isFinite(x + y);
    if (isPoint) isDown ? context.lineTo(x, y) : context.moveTo(x, y);
    isDown = isPoint;
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.setLineDash(dashes);
  context.stroke();
  context.setLineDash([]);
}

// Draws the frame, and returns the mappings between values and the canvas.
function axes(canvas, { x, y, xLabel = "", yLabel = "", right = 10, top = 6 }) {
  const area = surface(canvas);
  if (!area) return null;
  const { context } = area;
  const box = { left: yLabel ? 52 : 44, top, right: area.width - right, bottom: area.height - (xLabel ? 32 : 17) };
  const toX = (value) => box.left + ((value - x[0]) / (x[1] - x[0])) * (box.right - box.left);
  const toY = (value) => box.bottom - ((value - y[0]) / (y[1] - y[0])) * (box.bottom - box.top);
  stroke(context, [[box.left, box.top], [box.left, box.bottom], [box.right, box.bottom]], "#8c959f");
  for (const tick of ticks(x, (box.right - box.left) / 55)) label(context, short(tick), toX(tick), box.bottom + 13, "center");
  for (const tick of ticks(y, (box.bottom - box.top) / 26)) label(context, short(tick), box.left - 4, toY(tick) + 4, "right");
  label(context, xLabel, (box.left + box.right) / 2, area.height - 4, "center");
  context.save();
  context.rotate(-Math.PI / 2);
  label(context, yLabel, -(box.top + box.bottom) / 2, 11, "center");
  context.restore();
  const fromX = (position) => x[0] + ((position - box.left) / (box.right - box.left)) * (x[1] - x[0]);
  const fromY = (position) => y[0] + ((box.bottom - position) / (box.bottom - box.top)) * (y[1] - y[0]);
  return { context, box, toX, toY, fromX, fromY };
}

function mapColour(share) {
  const position = Math.min(Math.max(share, 0), 1) * (MAP_COLOURS.length - 1);
  const index = Math.min(Math.floor(position), MAP_COLOURS.length - 2);
  const mix = (low, channel) => Math.round(low + (MAP_COLOURS[index + 1][channel] - low) * (position - index));
  return `rgb(${MAP_COLOURS[index].map(mix)})`;
}

// `cell(low, high)` gives, for two indices, a CNR, a colour, or nothing.
function thresholdMap(canvas, thresholds, cell, highest) {
  const middles = thresholds.slice(1).map((value, index) => (value + thresholds[index]) / 2);
  const limits = [2 * thresholds[0] - middles[0], ...middles, 2 * thresholds.at(-1) - middles.at(-1)];
  const range = [limits[0], limits.at(-1)];
  const plot = axes(canvas, { x: range, y: range, xLabel: "low threshold, keV", yLabel: "high threshold, keV", right: 56 });
  if (!plot) return null;
  const { context, box, toX, toY } = plot;
  for (let low = 0; low < thresholds.length; low++) {
    for (let high = low + 1; high < thresholds.length; high++) {
      const value = cell(low, high);
      context.fillStyle = typeof value === "number" ? mapColour(value / highest) : (value ?? "#e3e8ed");
      const [left, top] = [toX(limits[low]), toY(limits[high + 1])];
      context.fillRect(left, top, toX(limits[low + 1]) - left + 0.5, toY(limits[high]) - top + 0.5);
    }
  }
  for (let y = box.top; y < box.bottom; y++) {
    context.fillStyle = mapColour((box.bottom - y) / (box.bottom - box.top));
    context.fillRect(box.right + 8, y, 10, 1.5);
  }
  for (const tick of ticks([0, highest], 5)) {
    label(context, short(tick), box.right + 22, box.bottom - (tick / highest) * (box.bottom - box.top) + 4);
  }
  return plot;
}

// About 20 000 finite values of an image, in order.
function sortedSample(values) {
  const stride = Math.floor(values.length / 20000) | 1;
  const sample = [];
  for (let index = 0; index < values.length; index += stride) {
    if (Number.isFinite(values[index])) sample.push(values[index]);
  }
  return Float32Array.from(sample).sort();
}

function autoContrast(sorted, tail = 0.005) {
  if (!sorted.length) return [0, 1];
  const low = sorted[Math.floor(tail * (sorted.length - 1))];
  const high = sorted[Math.ceil((1 - tail) * (sorted.length - 1))];
  return [low, high > low ? high : low + 1];
}

function greyPicture({ rows, columns, values }, [low, high]) {
  const picture = new OffscreenCanvas(columns, rows);
  const data = new ImageData(columns, rows);
  const pixels = new Uint32Array(data.data.buffer);
  const scale = 255 / (high - low);
  for (let index = 0; index < values.length; index++) {
    const level = (values[index] - low) * scale;
    pixels[index] = level === level ? 0xff000000 | (Math.min(Math.max(level, 0), 255) | 0) * 0x010101 : MASKED;
  }
  picture.getContext("2d").putImageData(data, 0, 0);
  return picture;
}

function scaleBar(context, right, bottom, micrometresPerPoint) {
  const length = roundDown(140 * micrometresPerPoint);
  const width = length / micrometresPerPoint;
  context.fillStyle = "#000000aa";
  context.fillRect(right - width - 20, bottom - 34, width + 14, 28);
  context.fillStyle = "white";
  context.fillRect(right - width - 13, bottom - 14, width, 3);
  const text = length >= 1000 ? `${short(length / 1000)} mm` : `${short(length)} µm`;
  label(context, text, right - width / 2 - 13, bottom - 19, "center", "white");
}
