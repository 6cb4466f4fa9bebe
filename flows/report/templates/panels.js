// Draws a day's series as panels of lines. Users' text reaches the page only through textContent.
"use strict";
const INK = "#1c2733";
// The height and the margins of a panel, in pixels. Its width is that of the page.
const HEIGHT = 160;
const LEFT = 46;
const TOP = 8;
const BOTTOM = 22;

function appendElement(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const node = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function formatNumber(value, digits = 0) {
  return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: 2 }).replace("-", "−");
}

// Returns about five ticks that span the values and zero, spaced at 1, 2 or 5 times a power of ten.
function roundTicks(values) {
  const low = Math.min(0, ...values);
  const high = Math.max(0, ...values);
  const rough = (high - low || 1) / 4;
  const magnitude = 10 ** Math.floor(Math.log10(rough));
  const spacing = [1, 2, 5, 10].map((factor) => factor * magnitude).find((candidate) => candidate >= rough);
  const first = Math.floor(low / spacing);
  const length = Math.max(2, Math.ceil(high / spacing) - first + 1);
  return Array.from({ length }, (_, i) => (first + i) * spacing + 0); // Adding zero turns -0 into 0.
}

// Returns the SVG path of a line or a band. Missing values leave a gap, and a level belongs to the end of its step.
function svgPath(line, series, x, y) {
  const values = series[line.key];
  return values.map((value, step) => {
    if (value === null) return "";
    if (line.lower) return `M${x(step)},${y(value)}H${x(step + 1)}V${y(series[line.lower][step])}H${x(step)}Z`;
    const command = step && values[step - 1] !== null ? "L" : "M";
    return line.level ? `${command}${x(step + 1)},${y(value)}` : `${command}${x(step)},${y(value)}H${x(step + 1)}`;
  }).join("");
}

// Draws a panel, and returns a function that highlights a step and shows its values in the legend.
// `onHover` is called with the step under the pointer, or -1 when the pointer leaves.
function drawPanel(parent, title, lines, series, times, onHover) {
  const figure = appendElement(parent, "figure");
  const legend = appendElement(figure, "figcaption", { class: "legend" });
  const heading = appendElement(legend, "strong", {}, title);
  const width = parent.clientWidth;
  const hoursPerLabel = width < 520 ? 6 : 3;
  const svg = appendElement(figure, "svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": title });
  const values = lines.flatMap((line) => [...series[line.key], ...(series[line.lower] ?? [])]);
  const ticks = roundTicks(values.filter((value) => value !== null));
  const x = (step) => LEFT + (step / times.length) * (width - LEFT);
  const y = (value) => TOP + ((ticks.at(-1) - value) / (ticks.at(-1) - ticks[0])) * (HEIGHT - TOP - BOTTOM);
  for (const tick of ticks) {
    appendElement(svg, "path", { d: `M${LEFT},${y(tick)}H${width}`, stroke: tick ? "#e3e8ed" : "#aab5c0" });
    appendElement(svg, "text", { x: LEFT - 8, y: y(tick) + 4, "text-anchor": "end" }, formatNumber(tick));
  }
  times.forEach((time, step) => {
    if (time.endsWith(":00") && parseInt(time, 10) % hoursPerLabel === 0) {
      appendElement(svg, "text", { x: x(step), y: HEIGHT - 4, "text-anchor": "middle" }, time);
    }
  });
  const cursor = appendElement(svg, "rect", { y: TOP, height: HEIGHT - TOP - BOTTOM, width: 0, fill: INK, opacity: 0.08 });
  const readouts = lines.map((line) => {
    const style = line.lower
      ? { fill: line.colour, opacity: 0.16 }
      : { fill: "none", stroke: line.colour, "stroke-width": 1.8, "stroke-dasharray": line.dashed ? "6 4" : "none" };
    appendElement(svg, "path", { d: svgPath(line, series, x, y), ...style });
    const entry = appendElement(legend, "span");
    const stroke = line.lower ? `9px solid ${line.colour}30;margin-bottom:0` : `2px ${line.dashed ? "dashed" : "solid"} ${line.colour}`;
    appendElement(entry, "i", { style: `border-top:${stroke}` });
    entry.append(line.label);
    return appendElement(entry, "b");
  });
  const point = (event) => {
    const box = svg.getBoundingClientRect();
    const pointerX = ((event.clientX - box.left) / box.width) * width;
    onHover(Math.floor(((pointerX - LEFT) / (width - LEFT)) * times.length));
  };
  svg.addEventListener("pointerdown", point);
  svg.addEventListener("pointermove", point);
  // A finger leaves as soon as it is lifted, and the values should stay to be read.
  svg.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && onHover(-1));
  return (step) => {
    const inside = step >= 0 && step < times.length;
    cursor.setAttribute("x", x(step));
    cursor.setAttribute("width", inside ? x(1) - x(0) : 0);
    heading.textContent = inside ? `${title}, at ${times[step]}` : title;
    lines.forEach((line, i) => {
      const shown = [line.lower, line.key].filter(Boolean).map((key) => series[key][step]);
      readouts[i].textContent = inside && !shown.includes(null) ? ` ${shown.map((value) => formatNumber(value)).join(" to ")}` : "";
    });
  };
}
