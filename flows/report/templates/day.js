
// The day view: keeps the selection in the page's address, and shows the portfolio, a home or a device.
const byId = (id) => document.getElementById(id);
const DAYS = JSON.parse(byId("days").textContent);
const SETTINGS = JSON.parse(byId("settings").textContent);
const selects = {
  day: byId("day-choice"),
  strategy: byId("strategy-choice"),
  home: byId("home-choice"),
  device: byId("device-choice"),
};
const view = byId("day-panels");
let latestDrawing = 0;
let drawnWidth = 0;

// Returns a home's day, as home_days.py has packed it.
async function unpack(packed) {
  const bytes = Uint8Array.from(atob(packed), (character) => character.charCodeAt(0));
  const text = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).text();
  return JSON.parse(text, (_, value) => (typeof value === "number" ? value / SETTINGS.scale : value));
}

// Draws panels that share one cursor. Returns a function that adds panels.
function panelGroup(times) {
  const highlighters = [];
  const onHover = (step) => highlighters.forEach((highlight) => highlight(step));
  return (parent, panels, series) => {
    for (const [title, lines] of panels) {
      const present = lines.filter((line) => series[line.key]);
      if (present.length) highlighters.push(drawPanel(parent, title, present, series, times, onHover));
    }
  };
}

// Tabulates a device's day, with a row for each run of steps that share a reason.
function drawReasons(parent, series, day) {
  const fixed = (value, digits) => (Number.isFinite(value) ? formatNumber(+value.toFixed(digits) + 0, digits) : "–");
  const table = appendElement(appendElement(parent, "div", { class: "scroll long" }), "table", { class: "reasons stacked" });
  const headings = appendElement(appendElement(table, "thead"), "tr");
  const labels = ["Energy, kWh", "Import price", "Export price"];
  for (const label of ["Time", "Why"]) appendElement(headings, "th", { class: "words" }, label);
  for (const label of labels) appendElement(headings, "th", {}, label);
  const body = appendElement(table, "tbody");
  let first = 0;
  series.reason.forEach((reason, step) => {
    if (series.reason[step + 1] === reason) return;
    const sum = (key) => series[key]?.slice(first, step + 1).reduce((total, value) => total + value, 0);
    const steps = step + 1 - first;
    const row = appendElement(body, "tr");
    appendElement(row, "td", { class: "words" }, `${day.times[first]}–${day.times[step + 1] ?? day.end}`);
    appendElement(row, "td", { class: "words" }, SETTINGS.reasons[reason] ?? "No result.");
    const figures = [
      fixed(sum("power") * day.stepHours, 1),
      fixed(sum("import_price") / steps, 0),
      fixed(sum("export_price") / steps, 0),
    ];
    figures.forEach((figure, i) => appendElement(row, "td", { "data-label": labels[i] }, figure));
    first = step + 1;
  });
}

function drawHome(home, content, day) {
  const strategy = selects.strategy.value;
  const results = content?.strategies[SETTINGS.homeStrategies.indexOf(strategy)];
  if (!content) return appendElement(view, "p", { class: "caveat" }, `${home.id} has no results on this day.`);
  if (!results) {
    const text = `To keep this page small, it holds single homes only under ${SETTINGS.homeStrategies.join(" and ")}. `
      + `For ${strategy}, run flexbid report with --homes.`;
    return appendElement(view, "p", { class: "caveat" }, text);
  }
  const addPanels = panelGroup(day.times);
  const series = { price: day.series.price, ...content.series, ...results.series };
  appendElement(view, "h3", {}, `Home ${home.id}`);
  addPanels(view, SETTINGS.homePanels, series);

  const seriesOf = new Map(results.devices);
  for (const device of home.devices.filter(({ id }) => [id, ""].includes(selects.device.value))) {
    const part = appendElement(view, "div", { class: "device" });
    appendElement(part, "h3", {}, `${device.id} (${device.kind})`);
    const own = seriesOf.get(device.id);
    if (own?.power) {
      addPanels(part, SETTINGS.devicePanels, own);
      drawReasons(part, { ...series, ...own }, day);
    } else {
      appendElement(part, "p", { class: "note" }, "It has no results on this day.");
    }
  }
}

async function draw() {
  const drawing = ++latestDrawing;
  const day = DAYS[selects.day.value];
  const chosen = day.strategies[selects.strategy.selectedIndex];
  const homeIndex = selects.home.selectedIndex - 1;
  const home = SETTINGS.homes[homeIndex];
  view.setAttribute("aria-busy", "true");
  const content = home && day.homes[homeIndex] && await unpack(day.homes[homeIndex]);
  if (drawing !== latestDrawing) return; // The selection has changed meanwhile.

  // Hold the height while drawing, or the browser would scroll up to fit the emptied page.
  view.style.minHeight = `${view.offsetHeight}px`;
  view.replaceChildren();
  drawnWidth = view.clientWidth;
  if (home) drawHome(home, content, day);
  else panelGroup(day.times)(view, SETTINGS.portfolioPanels, { ...day.series, ...chosen.series });
  view.style.minHeight = "";
  byId("day-summary").textContent = chosen.summary;
  byId("day-summary").hidden = Boolean(home);
  byId("reasons-note").hidden = !home?.devices.length;
  byId("earlier").disabled = selects.day.selectedIndex === 0;
  byId("later").disabled = selects.day.selectedIndex === selects.day.length - 1;
  view.setAttribute("aria-busy", "false");
}

// Lists the chosen home's devices.
function listDevices() {
  const devices = SETTINGS.homes[selects.home.selectedIndex - 1]?.devices ?? [];
  selects.device.replaceChildren(new Option("All devices", ""));
  for (const { id, kind } of devices) selects.device.add(new Option(`${id} (${kind})`, id));
  selects.device.disabled = !devices.length;
}

// Writes the selection into the address. `section` is where a link to it should open, if not at the day view.
function storeSelection(section) {
  const entries = Object.entries(selects).map(([name, select]) => [name, select.value]);
  const parameters = new URLSearchParams([...entries, ["section", section]].filter(([, value]) => value));
  history.replaceState(null, "", `#${parameters}`);
}

// Applies the choices that the address names, and keeps the others. A full address, which has a strategy, sets all.
function applyChoices(parameters) {
  const owner = SETTINGS.homes.find((home) => home.devices.some(({ id }) => id === parameters.get("device")));
  if (!parameters.has("home") && (owner || parameters.has("strategy"))) parameters.set("home", owner?.id ?? "");
  const missing = [];
  for (const [name, select] of Object.entries(selects)) {
    const value = parameters.get(name);
    if (value === null) continue;
    if ([...select.options].some((option) => option.value === value)) select.value = value;
    else missing.push(`${name} ${value}`);
    if (name === "home") listDevices();
  }
  byId("link-warning").textContent = `This report does not hold what the link asks for: ${missing.join(", ")}.`;
  byId("link-warning").hidden = !missing.length;
}

async function followAddress() {
  const address = location.hash.slice(1);
  const parameters = new URLSearchParams(address.includes("=") ? address : { section: address });
  const section = byId(parameters.get("section") ?? "day");
  applyChoices(parameters);
  if (section) storeSelection(parameters.get("section"));
  await draw();
  section?.scrollIntoView();
}

function onChoice() {
  byId("link-warning").hidden = true;
  storeSelection();
  draw();
}

for (const [id, move] of [["earlier", -1], ["later", 1]]) {
  byId(id).addEventListener("click", () => {
    selects.day.selectedIndex = Math.min(Math.max(selects.day.selectedIndex + move, 0), selects.day.length - 1);
    onChoice();
  });
}
selects.home.addEventListener("change", listDevices);
for (const select of Object.values(selects)) select.addEventListener("change", onChoice);
addEventListener("hashchange", followAddress);
addEventListener("resize", () => view.clientWidth !== drawnWidth && draw());
listDevices();
followAddress();
