// Saving a chart as a picture, and its numbers or a table as CSV.

const PICTURE = { margin: 14, line: 17, pixelsPerUnit: 3 };
// A spreadsheet runs a cell that starts like this.
const FORMULA = /^'*(\s*[=+\-@]|[\t\r])/;
const NOT_IN_XML = /[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]/g;

/** Where the decimal sign is a comma, spreadsheets expect semicolons between the cells. */
function asCsv(rows) {
  const { decimal } = data.language;
  const cell = (value) => {
    if (typeof value !== "string")
      return value === null ? "" : String(Number(value.toPrecision(10))).replace(".", decimal);
    const text = FORMULA.test(value) && !/^-\d+([.,]\d+)?$/.test(value) ? `'${value}` : value;
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const lines = rows.map((row) => `${row.map(cell).join(decimal === "," ? ";" : ",")}\r\n`);
  return new Blob(["\ufeff", ...lines], { type: "text/csv;charset=utf-8" });
}

/** A copy of a chart that stands on its own, with its styles, its title and its source. */
function standalone(chart, title, subtitle, note) {
  const { width, height } = chart.viewBox.baseVal;
  const picture = svg("svg", { class: "chart" }, svg("style", {}, byId("chart-style").textContent));
  const paper = picture.appendChild(svg("rect", { fill: "white" }));
  let y = PICTURE.margin;
  const write = (text, kind, size) => {
    for (const line of wrapped(text, width, size))
      picture.append(label(PICTURE.margin, (y += PICTURE.line) - 4, line, "start", kind));
  };
  write(title, "title", 16);
  write(subtitle, "");
  picture.append(fill(chart.cloneNode(true), { x: PICTURE.margin, y: y + 6, width, height }, []));
  y += height + 12;
  for (const text of [note, byId("source-line").textContent].filter(Boolean)) write(text, "small", 11);
  const size = { width: width + 2 * PICTURE.margin, height: Math.ceil(y + PICTURE.margin) };
  fill(paper, size, []);
  return fill(picture, { ...size, viewBox: `0 0 ${size.width} ${size.height}` }, []);
}

const markup = (picture) => new XMLSerializer().serializeToString(picture).replace(NOT_IN_XML, "\ufffd");
const asSvg = (picture) => new Blob([markup(picture)], { type: "image/svg+xml" });

async function asPng(picture) {
  const image = new Image();
  image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(markup(picture))}`;
  await image.decode();
  const [width, height] = ["width", "height"].map((side) => picture.getAttribute(side) * PICTURE.pixelsPerUnit);
  const canvas = html("canvas", { width, height });
  canvas.getContext("2d").drawImage(image, 0, 0, width, height);
  return new Promise((resolve) => canvas.toBlob(resolve));
}

/** The file is named after its section too, as a map and a ranking may have one title. */
function save(blob, button, title, format) {
  const section = button.closest("section").querySelector("h2").textContent;
  const words = withoutAccents(title.startsWith(section) ? title : joined(section, title));
  const name = words
    .replace(/[^a-z0-9]+/g, "-")
    .slice(0, 140)
    .replace(/^-|-$/g, "");
  const link = html("a", { href: URL.createObjectURL(blob), download: `${name}.${format.toLowerCase()}` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** A button for each format, whose function makes the file. */
function downloads(title, formats) {
  const buttons = Object.entries(formats).map(([format, make]) => {
    const purpose = say(_("Download as {format}: {title}"), { format, title });
    const button = html("button", { type: "button", "aria-label": purpose, "data-format": format }, format);
    button.addEventListener("click", async () => save(await make(), button, title, format));
    return button;
  });
  return html("div", { class: "downloads" }, html("span", {}, _("Download")), ...buttons);
}

/** The rows of a table that the page came with. A number's cell has its value in data-value. */
function tableRows(table) {
  const value = (cell) =>
    "value" in cell.dataset ? Number(cell.dataset.value) : (cell.dataset.text ?? cell.textContent);
  return [...table.rows].map((row) => [...row.cells].map(value));
}

for (const table of document.querySelectorAll("table.fixed")) {
  const card = table.closest(".card");
  card.append(downloads(card.querySelector("h3").textContent, { CSV: () => asCsv(tableRows(table)) }));
}
