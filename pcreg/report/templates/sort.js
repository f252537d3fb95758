"use strict";
const collator = new Intl.Collator("en", { numeric: true });

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const numeric = heading.classList.contains("number");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const rows = Array.from(body.rows, (row) => {
    const text = row.cells[heading.cellIndex].textContent;
    const value = numeric ? parseFloat(text.replaceAll(",", "").replace("−", "-")) : text;
    return { row, value, missing: value === "" || Number.isNaN(value) };
  });
  // Missing values go last in either direction.
  rows.sort((a, b) =>
    a.missing || b.missing
      ? a.missing - b.missing
      : sign * (numeric ? a.value - b.value : collator.compare(a.value, b.value)));
  body.replaceChildren();
  for (const { row } of rows) body.append(row);
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
