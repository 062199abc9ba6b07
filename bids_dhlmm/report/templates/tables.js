for (const box of document.querySelectorAll(".listing")) {
  const body = box.querySelector("tbody"), headings = [...box.querySelectorAll("th")];
  box.querySelector("input")?.addEventListener("input", event => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const row of body.rows) {
      const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every(word => text.includes(word));
    }
    const matches = [...body.rows].filter(row => !row.hidden).length;
    const rest = Number(box.dataset.total) > body.rows.length ? " The file has further rows." : "";
    box.querySelector("[role=status]").textContent = event.target.value.trim()
      ? `${matches || "None"} of the ${body.rows.length} findings listed here ${matches === 1 ? "matches" : "match"}.${rest}`
      : "";
    showCues();
  });
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (a, b) =>
      parseFloat(a) - parseFloat(b) || a.localeCompare(b, undefined, {numeric: true});
    const text = row => row.cells[column].textContent;
    body.append(...[...body.rows].sort((a, b) => sign * compare(text(a), text(b))));
  }));
  box.querySelector("thead").addEventListener("keydown", event => {
    if (event.key === "Enter") event.target.click();
  });
}

// A link into a folded part unfolds it.
function unfoldAround(id) {
  const target = document.getElementById(id);
  for (let node = target; node; node = node.parentElement) {
    if (node.tagName === "DETAILS") node.open = true;
  }
  target?.scrollIntoView();
}
addEventListener("click", event => {
  const address = event.target.closest?.("a[href^='#']")?.getAttribute("href");
  if (address) unfoldAround(address.slice(1));
});
unfoldAround(decodeURIComponent(location.hash.slice(1)));
document.getElementById("unfold").addEventListener("click", () => {
  for (const details of document.querySelectorAll("details")) details.open = true;
});

