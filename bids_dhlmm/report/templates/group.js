for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody"), headings = [...box.querySelectorAll("th")];
  box.querySelector("input").addEventListener("input", event => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const row of body.rows) {
      const regions = `${row.cells[0].textContent} ${row.cells[1].textContent}`.toLowerCase();
      row.hidden = !words.every(word => regions.includes(word));
    }
    const found = [...body.rows].filter(row => !row.hidden).length, all = Number(box.dataset.of);
    const rest = all > body.rows.length
      ? ` The other ${(all - body.rows.length).toLocaleString("en")} are not on this page: search the table under "All edges".`
      : "";
    box.querySelector("[role=status]").textContent = event.target.value.trim()
      ? `${found || "None"} of the ${body.rows.length} edges listed here ${found === 1 ? "matches" : "match"}.${rest}`
      : "";
  });
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (a, b) => "value" in a.dataset
      ? a.dataset.value - b.dataset.value
      : a.textContent.localeCompare(b.textContent, undefined, {numeric: true});
    body.append(...[...body.rows].sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
  }));
}

const behind = JSON.parse(document.getElementById("behind").textContent);
const tip = document.getElementById("tip"), cursor = document.getElementById("cursor");

// The bytes are all the values' low halves, then their high halves, then the marks.
function cell(matrix, row, column) {
  const count = matrix.bytes.length / 3, low = Math.min(row, column), high = Math.max(row, column);
  const at = matrix.directed ? row * matrix.names.length + column : high * (high + 1) / 2 + low;
  const bits = matrix.bytes[at] | matrix.bytes[count + at] << 8;
  const exponent = bits >> 10 & 31, fraction = (bits & 1023) / 1024;
  const size = exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
  const value = exponent === 31 ? "n/a" : ((bits >> 15 ? -size : size) * matrix.scale).toPrecision(2);
  const mark = matrix.bytes[2 * count + at] ? ", significant" : "";
  const link = matrix.directed ? "→" : "–";
  return `${matrix.names[column]} ${link} ${matrix.names[row]}\n${matrix.label}: ${value}${mark}`;
}

function show(text, x, y) {
  tip.textContent = text;
  tip.hidden = false;
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(x + 12, innerWidth - tip.offsetWidth - 4))}px`;
  tip.style.top = `${Math.max(0, Math.min(y + 16, innerHeight - tip.offsetHeight - 4))}px`;
}

function hide() { tip.hidden = cursor.hidden = true; }

function point(event) {
  const frame = event.target.getBoundingClientRect();
  const x = (event.clientX - frame.left) / frame.width, y = (event.clientY - frame.top) / frame.height;
  hide();
  for (const matrix of behind[event.target.dataset.name]) {
    const [left, top, width, height] = matrix.box, size = matrix.names.length;
    const column = Math.floor((x - left) / width * size), row = Math.floor((y - top) / height * size);
    if (!matrix.bytes || Math.min(row, column) < 0 || Math.max(row, column) >= size) continue;
    show(cell(matrix, row, column), event.clientX, event.clientY);
  }
}

// Arrows move by a cell, or with Shift by ten. Past a matrix's side lies the next one.
const STEPS = {ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1]};
function step(event, place) {
  if (event.key === "Escape") hide();
  if (!(event.key in STEPS)) return;
  event.preventDefault();
  const matrices = behind[event.target.dataset.name], far = event.shiftKey ? 10 : 1;
  const [down, across] = STEPS[event.key], clamp = (n, size) => Math.max(0, Math.min(n, size - 1));
  place.row += far * down;
  place.column += far * across;
  if (place.column >= matrices[place.panel].names.length && place.panel + 1 < matrices.length) {
    place.panel += 1;
    place.column = 0;
  } else if (place.column < 0 && place.panel > 0) {
    place.panel -= 1;
    place.column = Infinity;
  }
  const matrix = matrices[place.panel], size = matrix.names.length;
  place.row = clamp(place.row, size);
  place.column = clamp(place.column, size);
  if (!matrix.bytes) return;
  const frame = event.target.getBoundingClientRect(), [left, top, width, height] = matrix.box;
  const x = frame.left + frame.width * (left + width * place.column / size);
  const y = frame.top + frame.height * (top + height * place.row / size);
  const side = `${frame.width * width / size}px`;
  Object.assign(cursor.style, {left: `${x}px`, top: `${y}px`, width: side, height: side});
  cursor.hidden = false;
  show(cell(matrix, place.row, place.column), x, y);
}

for (const image of document.querySelectorAll("img[data-name]")) {
  if (!(image.dataset.name in behind)) continue;
  const place = {panel: 0, row: 0, column: 0};
  for (const name of ["mousemove", "click"]) image.addEventListener(name, point);
  for (const name of ["mouseleave", "blur"]) image.addEventListener(name, hide);
  image.addEventListener("keydown", event => step(event, place));
}
addEventListener("scroll", hide);

// On a phone each cell carries its column's name; on paper every table of findings is open.
for (const table of document.querySelectorAll("table.stack")) {
  const names = [...table.querySelectorAll("th")].map(heading => heading.textContent);
  for (const each of table.querySelectorAll("td")) each.dataset.label = names[each.cellIndex];
}
let closed = [];
addEventListener("beforeprint", () => {
  closed = [...document.querySelectorAll("details:not([open])")];
  closed.forEach(details => { details.open = true; });
});
addEventListener("afterprint", () => closed.forEach(details => { details.open = false; }));

const unpacked = Promise.all(Object.values(behind).flat().map(async matrix => {
  const packed = Uint8Array.from(atob(matrix.data), letter => letter.charCodeAt(0));
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  matrix.bytes = new Uint8Array(await new Response(stream).arrayBuffer());
}));
