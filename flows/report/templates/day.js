// Draws the chosen day from the page's own data. Users' text reaches the page only through textContent.
"use strict";
const days = JSON.parse(document.getElementById("days").textContent);
const daySelect = document.getElementById("day-choice");
const strategySelect = document.getElementById("strategy-choice");
const PANELS = JSON.parse(document.getElementById("panels").textContent);
const INK = "#1c2733";
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [1000, 165, 56, 8, 22];

function add(parent, tag, attributes = {}, text = "") {
  const isDrawing = tag === "svg" || parent instanceof SVGElement;
  const node = isDrawing ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const write = (value) => value.toLocaleString("en", { maximumFractionDigits: 2 }).replace("-", "−");

function roundTicks(values) {
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const rough = (high - low || 1) / 4;
  const gap = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
  const first = Math.floor(low / gap);
  return Array.from({ length: Math.max(2, Math.ceil(high / gap) - first + 1) }, (_, i) => (first + i) * gap + 0);
}

// A gap in the readings stays a gap in the line. A level belongs to the end of its step.
function outline(line, series, x, y) {
  const values = series[line.key];
  return values.map((value, step) => {
    if (value === null) return "";
    if (line.lower) return `M${x(step)},${y(value)}H${x(step + 1)}V${y(series[line.lower][step])}H${x(step)}Z`;
    const pen = step && values[step - 1] !== null ? "L" : "M";
    return line.level ? `${pen}${x(step + 1)},${y(value)}` : `${pen}${x(step)},${y(value)}H${x(step + 1)}`;
  }).join("");
}

// Returns a function that shows the values of one step in the legend.
function drawPanel(parent, title, lines, series, times, point) {
  const figure = add(parent, "figure");
  const legend = add(figure, "figcaption", { class: "legend" });
  const heading = add(legend, "strong", {}, title);
  const svg = add(figure, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title });
  const values = lines.flatMap((line) => [...series[line.key], ...(series[line.lower] ?? [])]);
  const ticks = roundTicks(values.filter((value) => value !== null));
  const x = (step) => LEFT + (step / times.length) * (WIDTH - LEFT);
  const y = (value) => TOP + ((ticks.at(-1) - value) / (ticks.at(-1) - ticks[0])) * (HEIGHT - TOP - BOTTOM);
  for (const tick of ticks) {
    add(svg, "path", { d: `M${LEFT},${y(tick)}H${WIDTH}`, stroke: tick ? "#e3e8ed" : "#aab5c0" });
    add(svg, "text", { x: LEFT - 8, y: y(tick) + 4, "text-anchor": "end" }, write(tick));
  }
  times.forEach((time, step) => {
    if (time.endsWith(":00") && parseInt(time, 10) % 3 === 0) {
      add(svg, "text", { x: x(step), y: HEIGHT - 4, "text-anchor": "middle" }, time);
    }
  });
  const cursor = add(svg, "rect", { y: TOP, height: HEIGHT - TOP - BOTTOM, width: 0, fill: INK, opacity: 0.08 });
  const readouts = lines.map((line) => {
    const look = line.lower
      ? { fill: line.colour, opacity: 0.16 }
      : { fill: "none", stroke: line.colour, "stroke-width": 1.8, "stroke-dasharray": line.dashed ? "6 4" : "none" };
    add(svg, "path", { d: outline(line, series, x, y), ...look });
    const entry = add(legend, "span");
    const stroke = line.lower ? `9px solid ${line.colour}30;margin-bottom:0` : `2px ${line.dashed ? "dashed" : "solid"} ${line.colour}`;
    add(entry, "i", { style: `border-top:${stroke}` });
    entry.append(line.label);
    return add(entry, "b");
  });
  svg.addEventListener("pointerleave", () => point(-1));
  svg.addEventListener("pointermove", (event) => {
    const box = svg.getBoundingClientRect();
    point(Math.floor(((((event.clientX - box.left) / box.width) * WIDTH - LEFT) / (WIDTH - LEFT)) * times.length));
  });
  return (step) => {
    const inside = step >= 0 && step < times.length;
    cursor.setAttribute("x", x(step));
    cursor.setAttribute("width", inside ? x(1) - x(0) : 0);
    heading.textContent = inside ? `${title}, at ${times[step]}` : title;
    lines.forEach((line, i) => {
      const shown = [line.lower, line.key].filter(Boolean).map((key) => series[key][step]);
      readouts[i].textContent = inside && !shown.includes(null) ? ` ${shown.map(write).join(" to ")}` : "";
    });
  };
}

function show() {
  const day = days[daySelect.value];
  const chosen = day.strategies[strategySelect.selectedIndex];
  const series = { ...day.series, ...chosen.series };
  const panels = document.getElementById("day-panels");
  panels.replaceChildren();
  const pointers = [];
  for (const [title, lines] of PANELS) {
    const present = lines.filter((line) => series[line.key]);
    const point = (step) => pointers.forEach((pointer) => pointer(step));
    if (present.length) pointers.push(drawPanel(panels, title, present, series, day.times, point));
  }
  document.getElementById("day-summary").textContent = chosen.summary;
  document.getElementById("earlier").disabled = daySelect.selectedIndex === 0;
  document.getElementById("later").disabled = daySelect.selectedIndex === daySelect.length - 1;
}

for (const [id, move] of [["earlier", -1], ["later", 1]]) {
  document.getElementById(id).addEventListener("click", () => { daySelect.selectedIndex += move; show(); });
}
for (const link of document.querySelectorAll("a[data-day]")) {
  link.addEventListener("click", () => { daySelect.value = link.dataset.day; show(); });
}
daySelect.addEventListener("change", show);
strategySelect.addEventListener("change", show);
show();
