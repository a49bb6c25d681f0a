// The line to the console: its socket, its queries and its commands.

const TOKEN = new URLSearchParams(location.search).get("token");
const STALE_MS = 2500;

const link = { socket: null, state: null, heardAt: 0, used: false, listeners: [] };

function address(name, parameters = {}) {
  return `/api/${name}?${new URLSearchParams(parameters)}`;
}

async function request(name, parameters, options = {}) {
  const headers = { Authorization: `Bearer ${TOKEN}`, "X-Page": link.state?.page ?? "" };
  const response = await fetch(address(name, parameters), { ...options, headers });
  if (!response.ok) {
    const refusal = await response.json().catch(() => ({ error: `The console answered ${response.status}.` }));
    throw Object.assign(new Error(refusal.error), refusal);
  }
  return response;
}

async function query(name, parameters) {
  return (await request(name, parameters)).json();
}

// A JSON header and float32 images. Null if there is nothing new.
async function queryImages(name, parameters) {
  const response = await request(name, parameters);
  if (response.status === 204) return null;
  const buffer = await response.arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  let offset = 4 + length;
  header.images = header.shapes.map(([rows, columns]) => {
    const values = new Float32Array(buffer, offset, rows * columns);
    offset += values.byteLength;
    return { rows, columns, values };
  });
  return header;
}

function post(name, body = {}) {
  return request(name, {}, { method: "POST", body: JSON.stringify(body) });
}

// Shows a refusal, and tells whether the command was taken.
async function command(name, body) {
  try {
    await post(name, body);
    return true;
  } catch (error) {
    showNotice(error.message, true);
    return false;
  }
}

function onState(listener) {
  link.listeners.push(listener);
}

function isLinked() {
  return link.state !== null && performance.now() - link.heardAt < STALE_MS;
}

function openSocket() {
  const socket = new WebSocket(`ws://${location.host}/socket?token=${encodeURIComponent(TOKEN)}`);
  socket.onmessage = (event) => {
    const previous = link.state;
    link.state = JSON.parse(event.data);
    link.heardAt = performance.now();
    for (const listener of link.listeners) listener(link.state, previous);
    // Answered last: a page that fails to show the state must count as silent.
    socket.send(link.used ? "used" : "here");
    link.used = false;
  };
  socket.onclose = () => {
    link.heardAt = -Infinity;
    showBeam();
    setTimeout(openSocket, 1000);
  };
  link.socket = socket;
}

// By both ways, since a browser queues requests behind slow ones.
function beamOff() {
  if (link.socket?.readyState === WebSocket.OPEN) link.socket.send("beam-off");
  post("beam-off").catch((error) => showNotice(`Beam-off was not confirmed: ${error.message} Check the X-ray lamp.`, true));
}
