// The choices that the whole page follows.

/** List the areas level by level. A name that is used twice in a level comes with its parent's. */
function offerAreas(select) {
  const [levels, uses] = [new Map(), new Map()];
  const key = ({ level, name }) => `${level}\n${name}`;
  for (const area of data.areas) uses.set(key(area), (uses.get(key(area)) ?? 0) + 1);
  if (choice.area === null) select.append(html("option", { value: "" }, nameOf(null)));
  data.areas.forEach((area, i) => {
    if (!levels.has(area.level)) levels.set(area.level, select.appendChild(html("optgroup", { label: area.level })));
    levels.get(area.level).append(html("option", { value: i }, uses.get(key(area)) > 1 ? placeName(i) : area.name));
  });
  select.value = choice.area ?? "";
}

function drawPage() {
  const [time, group, area] = ["time", "group", "area"].map((id) =>
    byId(id).value === "" ? null : Number(byId(id).value),
  );
  Object.assign(choice, { time: data.times[time], group, area });
  drawHeadlines();
  for (const one of parts) one.redraw();
  drawTable();
}

let drawnWidth = null;

/** A phone also resizes the window when it hides its address bar, which changes no chart. */
function fitToWindow() {
  if (drawnWidth === innerWidth || matchMedia("print").matches) return;
  drawnWidth = innerWidth;
  measureParts();
  drawPage();
}

offerAreas(byId("area"));
for (const id of ["time", "group", "area"]) byId(id).addEventListener("change", drawPage);
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(fitToWindow, 150);
});
// Paper cannot be clicked.
addEventListener("beforeprint", () =>
  document.querySelectorAll("#verdict details, #about details").forEach((details) => (details.open = true)),
);
fitToWindow();
