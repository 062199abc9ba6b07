const behind = JSON.parse(document.getElementById("behind").textContent);
const tip = document.getElementById("tip"), cursor = document.getElementById("cursor");

// The bytes are all the values' low halves, then their high halves, then the marks.
function position(matrix, row, column) {
  const low = Math.min(row, column), high = Math.max(row, column);
  return matrix.directed ? row * matrix.names.length + column : high * (high + 1) / 2 + low;
}

function markOf(matrix, row, column) {
  return matrix.bytes[matrix.bytes.length / 3 * 2 + position(matrix, row, column)];
}

function cell(matrix, row, column) {
  const count = matrix.bytes.length / 3, at = position(matrix, row, column);
  const bits = matrix.bytes[at] | matrix.bytes[count + at] << 8;
  const exponent = bits >> 10 & 31, fraction = (bits & 1023) / 1024;
  const size = exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
  const value = exponent === 31 ? "n/a" : ((bits >> 15 ? -size : size) * matrix.scale).toPrecision(2);
  const mark = ["", ", small dot", ", marked"][markOf(matrix, row, column)];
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

// A mark may be far larger than its cell, so one within so many pixels is what is pointed at.
const REACH = 5;
function point(event) {
  const frame = event.target.getBoundingClientRect(), {matrices, spots} = behind[event.target.dataset.name];
  const x = event.clientX - frame.left, y = event.clientY - frame.top, near = [];
  let under = "";
  for (const [across, down, name, marked] of spots) {
    const distance = Math.hypot(across * frame.width - x, down * frame.height - y);
    near.push({distance, rank: marked ? 2 : 0, text: name + (marked ? ", marked" : "")});
  }
  for (const matrix of matrices.filter(matrix => matrix.bytes)) {
    const [left, top, width, height] = matrix.box, size = matrix.names.length;
    const side = frame.width * width / size, span = Math.ceil(REACH / side);
    const across = (x - left * frame.width) / side, down = (y - top * frame.height) / (frame.height * height / size);
    const inside = k => k >= 0 && k < size;
    for (let row = Math.floor(down) - span; row <= down + span; row++) {
      for (let column = Math.floor(across) - span; column <= across + span; column++) {
        if (!inside(row) || !inside(column) || !markOf(matrix, row, column)) continue;
        const distance = side * Math.hypot(column + 0.5 - across, row + 0.5 - down);
        near.push({distance, rank: markOf(matrix, row, column), text: cell(matrix, row, column)});
      }
    }
    if (inside(across) && inside(down)) under = cell(matrix, Math.floor(down), Math.floor(across));
  }
  const best = near.filter(mark => mark.distance <= (mark.rank === 1 ? REACH / 2 : REACH))
    .sort((a, b) => b.rank - a.rank || a.distance - b.distance)[0];
  hide();
  if (best || under) show(best ? best.text : under, event.clientX, event.clientY);
}

// Arrows move by a cell, or with Shift by ten. Past a matrix's side lies the next one.
const STEPS = {ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1]};
function step(event, place) {
  if (event.key === "Escape") hide();
  if (!(event.key in STEPS)) return;
  event.preventDefault();
  const {matrices} = behind[event.target.dataset.name], far = event.shiftKey ? 10 : 1;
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

const unpacked = Promise.all(Object.values(behind).flatMap(picture => picture.matrices).map(async matrix => {
  const packed = Uint8Array.from(atob(matrix.data), letter => letter.charCodeAt(0));
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  matrix.bytes = new Uint8Array(await new Response(stream).arrayBuffer());
}));
