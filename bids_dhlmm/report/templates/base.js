// On a phone a row becomes a card, in which each cell carries its column's heading.
for (const table of document.querySelectorAll("table.stack")) {
  const headings = [...table.querySelectorAll("th")].map(heading => heading.textContent);
  for (const cell of table.querySelectorAll("td")) cell.dataset.label = headings[cell.cellIndex];
}

// A box that holds more than it shows says so.
function showCues() {
  const boxes = [...document.querySelectorAll(".wide, .scroll")].filter(box => !box.closest("details:not([open])"));
  const cues = boxes.map(box => [
    box.scrollWidth > box.clientWidth + 2 && "sideways →",
    box.scrollHeight > box.clientHeight + 2 && "down ↓",
  ].filter(Boolean).join(" and "));
  boxes.forEach((box, k) => {
    if (box.nextElementSibling?.classList.contains("cue")) box.nextElementSibling.remove();
    if (cues[k]) box.insertAdjacentHTML("afterend", `<div class="cue screen">Scroll ${cues[k]}</div>`);
  });
}
for (const name of ["load", "resize", "toggle"]) addEventListener(name, showCues, true);

// On paper nothing is folded.
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach(details => { details.open = true; });
});
addEventListener("afterprint", () => folded.forEach(details => { details.open = false; }));
