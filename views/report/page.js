"use strict";
// Names and descriptions are the user's text, so they enter the page as text nodes only.

const data = JSON.parse(document.getElementById("data").textContent);
const chooser = document.getElementById("part");
const filter = document.getElementById("filter");
const SVG = "http://www.w3.org/2000/svg";
const CHART = { width: 360, height: 150, left: 52, right: 346, top: 8, bottom: 130 };
const AT_FIRST = { curves: 24, rows: 16 };

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children) node.append(child);
  return node;
}
const element = (tag, attributes = {}, children = []) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes = {}, children = []) => filled(document.createElementNS(SVG, tag), attributes, children);

function spelt(number, digits) {
  const rounded = Number(number.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e6) ? rounded.toExponential() : String(rounded);
}

// The range of some values, round numbers inside it, and the place of a value between two ends of the chart.
function scale(values, from, to) {
  const numbers = values.filter((value) => value !== null);
  let [low, high] = numbers.length ? [Math.min(...numbers), Math.max(...numbers)] : [0, 1];
  if (high - low <= 1e-7 * Math.abs(high)) [low, high] = [low - (Math.abs(low) / 20 || 1), high + (Math.abs(high) / 20 || 1)];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => (high - low) / each <= 5.5);
  const first = Math.ceil(low / step - 1e-9);
  const ticks = Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, k) => (first + k) * step);
  return { ticks, place: (value) => from + ((value - low) / (high - low)) * (to - from) };
}

function chart(curve) {
  const [time, values] = [data.lists[curve.time], data.lists[curve.values]];
  const { width, height, left, right, top, bottom } = CHART;
  const [x, y] = [scale(time, left, right), scale(values, bottom, top)];
  const across = y.ticks.flatMap((tick) => [
    shape("line", { x1: left, x2: right, y1: y.place(tick), y2: y.place(tick) }),
    shape("text", { x: left - 5, y: y.place(tick) + 3, "text-anchor": "end" }, [spelt(tick, 10)]),
  ]);
  const upright = x.ticks.flatMap((tick, k) => [
    shape("line", { x1: x.place(tick), x2: x.place(tick), y1: top, y2: bottom }),
    shape("text", { x: x.place(tick), y: bottom + 14, "text-anchor": "middle" }, [
      spelt(tick, 10) + (k === x.ticks.length - 1 ? ` ${data.time_unit}` : ""),
    ]),
  ]);
  const moves = values.map((value, k) => {
    if (value === null) return "";
    const [a, b] = [x.place(time[k]).toFixed(1), y.place(value).toFixed(1)];
    return k === 0 || values[k - 1] === null ? `M${a},${b}` : curve.stepped ? `H${a}V${b}` : `L${a},${b}`;
  });
  const [dot, reading] = [shape("circle"), element("output")];
  const picture = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": curve.name }, [
    ...across, ...upright, shape("path", { d: moves.join("") }), dot,
  ]);

  function read(k) {
    const known = values[k] !== null;
    reading.textContent = `${known ? spelt(values[k], 5) : "undefined"} at ${spelt(time[k], 5)} ${data.time_unit}`;
    filled(dot, { cx: x.place(time[k]), cy: y.place(values[k]), r: known ? 2.5 : 0 }, []);
  }
  picture.addEventListener("pointermove", (event) => {
    const box = picture.getBoundingClientRect();
    const distances = time.map((each) => Math.abs(x.place(each) - ((event.clientX - box.left) * width) / box.width));
    read(distances.indexOf(Math.min(...distances)));
  });
  picture.addEventListener("pointerleave", () => read(time.length - 1));
  read(time.length - 1);
  const caption = [element("b", {}, [curve.name]), element("span", {}, [curve.unit]), reading];
  return element("figure", { class: "chart" }, [element("figcaption", { title: curve.doc }, caption), picture]);
}

const tableRow = (row) => element("tr", {}, [row.name, row.value, row.unit, row.doc].map((text) => element("td", {}, [text])));
const equation = (line) => element("code", { title: line.source }, [line.text]);

// A holder with the first items in it, and a button for the others.
function listed(holder, items, make, most) {
  filled(holder, {}, items.slice(0, most).map(make));
  if (items.length <= most) return items.length ? [holder] : [];
  const more = element("button", {}, [`Show all ${items.length}`]);
  more.addEventListener("click", () => {
    filled(holder, {}, items.slice(most).map(make));
    more.remove();
  });
  return [holder, more];
}

function fill(id, children) {
  document.getElementById(id).replaceChildren(...(children.length ? children : [element("p", {}, ["None."])]));
}

function show() {
  const part = data.parts[chooser.selectedIndex];
  const fits = (item) => (item.name ?? item.text).toLowerCase().includes(filter.value.trim().toLowerCase());
  const curves = part.curves.filter(fits);
  const constants = listed(element("table"), curves.filter((each) => "value" in each), tableRow, AT_FIRST.rows);
  document.getElementById("about").textContent = part.about;
  fill("curves", [
    ...listed(element("div", { class: "charts" }), curves.filter((each) => "values" in each), chart, AT_FIRST.curves),
    ...(constants.length ? [element("h2", {}, ["Constant in this run"]), ...constants] : []),
    ...(data.left_out ? [element("p", {}, [`The run is large, so ${data.left_out} variables are left out.`])] : []),
    ...(data.caution ? [element("p", {}, [data.caution])] : []),
  ]);
  fill("parameters", listed(element("table"), part.parameters.filter(fits), tableRow, AT_FIRST.rows));
  fill("equations", listed(element("div"), part.equations.filter(fits), equation, AT_FIRST.rows));
  for (const symbol of document.querySelectorAll("#flowsheet [data-path]")) {
    symbol.classList.toggle("chosen", symbol.dataset.path === part.path);
  }
}

function choose(path) {
  chooser.selectedIndex = Math.max(data.parts.findIndex((part) => part.path === path), 0);
  filter.value = "";
  show();
}

for (const part of data.parts) {
  chooser.append(element("option", {}, [part.path ? `${part.path} (${part.kind})` : `${part.kind} (the whole plant)`]));
}
for (const symbol of document.querySelectorAll("#flowsheet [data-path]")) {
  const { x, y, width, height } = symbol.getBBox();
  const margin = symbol.classList.contains("part") ? 5 : 0;
  const size = { x: x - margin, y: y - margin, width: width + 2 * margin, height: height + 2 * margin };
  filled(symbol, { tabindex: 0, role: "button" }, [shape("rect", { class: "halo", rx: margin, ...size })]);
  symbol.addEventListener("keydown", (event) => event.key === "Enter" && choose(symbol.dataset.path));
}
document.querySelector("#flowsheet svg")?.setAttribute("role", "group");
document.getElementById("flowsheet").addEventListener("click", (event) => {
  choose(event.target.closest("[data-path]")?.dataset.path ?? "");
});
chooser.addEventListener("change", () => choose(data.parts[chooser.selectedIndex].path));
filter.addEventListener("input", show);
choose("");
