// Sorting and filtering the edge table.

const edgeTable = document.querySelector("#edges table");
const edgeRows = [...edgeTable.tBodies[0].rows];
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading) {
  const ascending = heading.ariaSort !== "ascending";
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = ascending ? "ascending" : "descending";
  const compare = heading.classList.contains("number")
    ? (a, b) => a.dataset.value - b.dataset.value
    : (a, b) => collator.compare(a.textContent, b.textContent);
  const sorted = edgeRows.toSorted((first, second) => {
    const [a, b] = [first.cells[heading.cellIndex], second.cells[heading.cellIndex]];
    if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent; // empty cells go last
    return ascending ? compare(a, b) : compare(b, a);
  });
  edgeTable.tBodies[0].append(...sorted);
}

for (const heading of edgeTable.tHead.rows[0].cells) heading.addEventListener("click", () => sortBy(heading));

document.getElementById("edge-filter").addEventListener("input", (event) => {
  const words = event.target.value.toLowerCase().split(/\s+/);
  for (const row of edgeRows) {
    const names = [...row.querySelectorAll("td:not(.number)")].map((cell) => cell.textContent.toLowerCase());
    row.hidden = !words.every((word) => names.some((name) => name.includes(word)));
  }
});
