// Files for the user to keep.

export function save(blob, filename) {
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(blob),
    download: filename,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** The byte order mark tells Excel that the text is UTF-8. */
export function saveCsv(rows, filename) {
  const text = rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
  save(new Blob(["\ufeff", text], { type: "text/csv" }), filename);
}

function cell(value) {
  if (typeof value !== "string") return value ?? "";
  // A spreadsheet would take these for the start of a formula.
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return `"${text.replaceAll('"', '""')}"`;
}
