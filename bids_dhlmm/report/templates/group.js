for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody"), headings = [...box.querySelectorAll("th")];
  box.querySelector("input").addEventListener("input", event => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const row of body.rows) {
      const regions = `${row.cells[0].textContent} ${row.cells[1].textContent}`.toLowerCase();
      row.hidden = !words.every(word => regions.includes(word));
    }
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
const tip = document.getElementById("tip");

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

function point(event) {
  const frame = event.target.getBoundingClientRect();
  const x = (event.clientX - frame.left) / frame.width, y = (event.clientY - frame.top) / frame.height;
  tip.hidden = true;
  for (const matrix of behind[event.target.dataset.name]) {
    const [left, top, width, height] = matrix.box, size = matrix.names.length;
    const column = Math.floor((x - left) / width * size), row = Math.floor((y - top) / height * size);
    if (!matrix.bytes || Math.min(row, column) < 0 || Math.max(row, column) >= size) continue;
    tip.textContent = cell(matrix, row, column);
    tip.hidden = false;
    tip.style.left = "0";
    tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 4))}px`;
    tip.style.top = `${event.clientY + 16}px`;
  }
}

for (const image of document.querySelectorAll("img[data-name]")) {
  if (!(image.dataset.name in behind)) continue;
  for (const name of ["mousemove", "click"]) image.addEventListener(name, point);
  image.addEventListener("mouseleave", () => { tip.hidden = true; });
}
addEventListener("scroll", () => { tip.hidden = true; });
const unpacked = Promise.all(Object.values(behind).flat().map(async matrix => {
  const packed = Uint8Array.from(atob(matrix.data), letter => letter.charCodeAt(0));
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  matrix.bytes = new Uint8Array(await new Response(stream).arrayBuffer());
}));
