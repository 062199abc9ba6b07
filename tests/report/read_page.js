// Sets the title to what a reader is shown: words, counts, their rows, and the marks' pixels.
addEventListener("load", async () => {
  await unpacked;
  const text = node => node.textContent.replace(/\s+/g, " ").trim();
  const first = document.querySelector("img"), words = {before: 0, shown: 0};
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode, parent = node.parentElement;
    if (!parent.checkVisibility() || parent.closest("table")) continue;
    const count = (node.data.match(/[\p{L}\d]\S*/gu) || []).length;
    words.shown += count;
    if (first.compareDocumentPosition(node) & Node.DOCUMENT_POSITION_PRECEDING) words.before += count;
  }
  const top_ = first.getBoundingClientRect().top;
  document.getElementById("unfold").click();
  showCues();

  // The darkest channel of the pixels at a place, with the picture at the size that it is shown.
  const canvases = {};
  function darkest(image, across, down, reach) {
    const {width, height} = image.getBoundingClientRect();
    if (!canvases[image.dataset.name]) {
      const context = new OffscreenCanvas(width, height).getContext("2d", {willReadFrequently: true});
      context.imageSmoothingQuality = "high";
      context.drawImage(image, 0, 0, width, height);
      canvases[image.dataset.name] = context;
    }
    return Math.min(...canvases[image.dataset.name].getImageData(across * width - reach, down * height - reach, 2 * reach + 1, 2 * reach + 1).data.filter((_, k) => k % 4 < 3));
  }
  function pointedAt(image, across, down) {
    const frame = image.getBoundingClientRect();
    image.dispatchEvent(new MouseEvent("mousemove", {
      clientX: Math.round(frame.left + across * frame.width + 0.6), clientY: Math.round(frame.top + down * frame.height + 0.6),
    }));
    return tip.hidden ? "" : tip.textContent;
  }
  function markOfRow(image, row) {
    const {matrices, spots} = behind[image.dataset.name], [a, b] = [...row.cells].map(text);
    const isPair = text(row.closest("table").querySelectorAll("th")[1]).match(/^(With|To)$/);
    let place = spots.find(spot => spot[2] === a && spot[3]), strength = 2;
    if (isPair) {
      const [matrix] = matrices, ends = [a, b].map(name => matrix.names.indexOf(name));
      const [column, line] = matrix.directed ? ends : [Math.max(...ends), Math.min(...ends)];
      const [left, upper, width, height] = matrix.box, size = matrix.names.length;
      strength = markOf(matrix, line, column);
      place = strength && [left + width * (column + 0.5) / size, upper + height * (line + 0.5) / size];
    }
    const reach = isPair && !matrices[0].directed && !row.closest(".listing").id.endsWith("networks") ? 2 : 6;  // Rings and stars are hollow.
    const names = isPair ? [a, b] : [a];
    return place ? {names, strength, ink: darkest(image, place[0], place[1], reach), tip: pointedAt(image, place[0], place[1])} : {names};
  }
  const counts = [...document.querySelectorAll("a.count")].map(link => {
    const listing = document.getElementById(link.getAttribute("href").slice(1)), {kind, count} = link.dataset;
    const image = document.querySelector(`img[data-name="${listing.dataset.figure}"]`);
    const rows = [...listing.querySelector("tbody").rows].filter(row => !kind || row.classList.contains(kind));
    return {listing: listing.id, kind, count: Number(count), text: text(link), marks: rows.map(row => markOfRow(image, row))};
  });

  const sections = {};
  for (const heading of document.querySelectorAll("h2")) sections[heading.id] = text(heading.closest("details"));
  const boxes = [...document.querySelectorAll(".wide, .scroll")];
  const hidden = boxes.filter(box => box.scrollWidth > box.clientWidth + 2 || box.scrollHeight > box.clientHeight + 2);
  const firstCells = [...document.querySelectorAll(".stack tbody td:first-child")].slice(0, 300);
  document.title = JSON.stringify({
    words, counts, sections, top: top_,
    screen: text(document.getElementById("summary")),
    labels: [...document.querySelectorAll("#summary dt")].map(text),
    overflow: document.documentElement.scrollWidth - innerWidth,
    uncued: hidden.filter(box => !box.nextElementSibling?.classList.contains("cue")).length,
    unlabelled: firstCells.filter(cell => getComputedStyle(cell, "::before").content === "none").length,
    lost: [...document.querySelectorAll("a[href^='#']")].filter(a => !document.getElementById(a.getAttribute("href").slice(1))).length,
  });
});
