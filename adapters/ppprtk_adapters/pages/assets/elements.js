// Elements and words. Text enters a page only as text nodes, never as markup.

const DATA = JSON.parse(document.getElementById("data").textContent);
const STATUSES = ["none", "single", "float", "fixed"];
const FIXED = STATUSES.indexOf("fixed");

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

// html("p.note.wide", {title: "a"}, child, ...). The attributes may be left out, and so are children that are not there.
function html(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  return filled(element, children[0]?.constructor === Object ? children.shift() : {}, children);
}

function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function refill(element, ...children) {
  element.replaceChildren();
  return filled(element, {}, children);
}

function card(title, ...children) {
  return html("section.card", { "aria-label": title }, html("h3", title), children);
}

function wide(element) {
  element.classList.add("wide");
  return element;
}

function note(...children) {
  return html("p.note", children);
}

function key(kind, text = kind) {
  return html("span.key", html(`i.${kind}`), text);
}

function figure(name, value) {
  return html("div.figure", html("b", value ?? "–"), html("span", name));
}

function table(headings, rows) {
  const head = html("tr", headings.map((heading) => html("th", heading)));
  const body = rows.map((row) => html("tr", row.map((cell) => html("td", cell ?? "–"))));
  return html("div.scroll", html("table", html("thead", head), html("tbody", body)));
}

// The unit that suits a length, and its size in metres.
function unitFor(size_m) {
  return size_m < 1 ? ["cm", 0.01] : size_m < 2000 ? ["m", 1] : ["km", 1000];
}

function length(value_m) {
  if (value_m == null) return "–";
  const [unit, size_m] = unitFor(Math.abs(value_m));
  return `${(value_m / size_m).toFixed(unit === "cm" ? 1 : 2)} ${unit}`;
}

function duration(seconds) {
  if (seconds == null) return "–";
  const [unit, size] = seconds < 120 ? ["s", 1] : seconds < 7200 ? ["min", 60] : seconds < 172800 ? ["h", 3600] : ["d", 86400];
  return `${+(seconds / size).toFixed(1)} ${unit}`;
}

function count(number) {
  return number.toLocaleString("en");
}

// Only all is 100%, and only none is 0%.
function share(part, whole) {
  const percent = part > 0 && part < whole ? Math.min(Math.max((100 * part) / whole, 0.1), 99.9) : 100 * (part > 0);
  return `${+percent.toFixed(1)}%`;
}

function utc(unix_s) {
  return new Date(1000 * unix_s).toISOString().slice(0, 19).replace("T", " ");
}

function words(name) {
  return name?.replaceAll("_", " ");
}

function place([lat, lon, height_m]) {
  return `${lat.toFixed(8)}°, ${lon.toFixed(8)}°, ${height_m.toFixed(3)}\u00a0m`;
}
