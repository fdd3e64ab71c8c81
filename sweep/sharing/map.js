// The map, which pales the scenarios that the filter leaves out.
const [across, up, ...further] = data.axes;
const canvas = document.getElementById("map");
const pen = canvas.getContext("2d");
const chooser = document.getElementById("variable");
const readout = document.getElementById("readout");
const plot = { left: 150, top: 20, width: 1060, height: 900 };
const cell = { width: plot.width / across.values.length, height: plot.height / up.values.length };

const sliders = further.map((axis) => {
  const row = document.createElement("label");
  const slider = Object.assign(document.createElement("input"), { type: "range", min: 0, max: axis.values.length - 1 });
  const shown = document.createElement("output");
  const update = () => (shown.textContent = written(axis.values[slider.value]));
  slider.value = axis.start;
  slider.addEventListener("input", () => (update(), draw()));
  update();
  row.append(axis.label, slider, shown);
  document.getElementById("sliders").append(row);
  return slider;
});

function place(column, row) {
  const indices = [column, row, ...sliders.map((slider) => Number(slider.value))];
  return indices.reduce((flat, index, k) => flat * data.axes[k].values.length + index, 0);
}

function colour(layer, value) {
  if (layer.categories) return layer.colours[value];
  const above = layer.levels.findIndex((level) => level >= value);
  return layer.colours.at(above); // -1, past the top, is the last
}

function text(words, x, y, align, room) {
  pen.fillStyle = "#1c1c1c";
  pen.textAlign = align;
  pen.fillText(words, x, y, room);
}

function drawCells(layer) {
  const line = new Path2D();
  const crosses = new Path2D();
  const pale = new Path2D();
  const differ = (a, b) => !flags[a] && !flags[b] && layer.values[a] < 1 !== layer.values[b] < 1;
  across.values.forEach((_, column) =>
    up.values.forEach((_, row) => {
      const at = place(column, row);
      const x = plot.left + column * cell.width;
      const y = plot.top + plot.height - (row + 1) * cell.height;
      pen.fillStyle = flags[at] ? "#c8c8c8" : Number.isNaN(layer.values[at]) ? "white" : colour(layer, layer.values[at]);
      pen.fillRect(Math.floor(x), Math.floor(y), Math.ceil(cell.width) + 1, Math.ceil(cell.height) + 1);
      if (meets && !meets[at]) pale.rect(x, y, cell.width, cell.height);
      if (flags[at]) crosses.addPath(new Path2D(`M${x} ${y}l${cell.width} ${cell.height}m0 ${-cell.height}L${x} ${y + cell.height}`));
      if (layer.isR0 && column > 0 && differ(at, place(column - 1, row))) line.addPath(new Path2D(`M${x} ${y}v${cell.height}`));
      if (layer.isR0 && row > 0 && differ(at, place(column, row - 1))) line.addPath(new Path2D(`M${x} ${y + cell.height}h${cell.width}`));
    }),
  );
  pen.fillStyle = "rgba(255, 255, 255, 0.85)";
  pen.fill(pale);
  pen.lineWidth = 1;
  pen.stroke(crosses);
  pen.strokeRect(plot.left, plot.top, plot.width, plot.height);
  pen.lineWidth = 4;
  pen.stroke(line);
}

function drawAxes() {
  const ticks = (axis) => [...axis.values.keys()].filter((k) => k % Math.ceil(axis.values.length / 7) === 0);
  const bottom = plot.top + plot.height;
  for (const k of ticks(across)) text(written(across.values[k], 3), plot.left + (k + 0.5) * cell.width, bottom + 28, "center", 150);
  for (const k of ticks(up)) text(written(up.values[k], 3), plot.left - 10, bottom - (k + 0.5) * cell.height, "right", 100);
  text(across.label, plot.left + plot.width / 2, bottom + 80, "center", plot.width);
  pen.save();
  pen.rotate(-Math.PI / 2);
  text(up.label, -plot.top - plot.height / 2, 22, "center", plot.height);
  pen.restore();
}

function drawKey(layer) {
  const x = plot.left + plot.width + 30;
  const beyond = (k) => {
    if (k === layer.levels.length - 1 && layer.most > layer.levels[k]) return ` to ${written(layer.most, 3)}`;
    return k === 0 && layer.least < layer.levels[0] ? ` to ${written(layer.least, 3)}` : "";
  };
  const height = layer.categories ? 50 : plot.height / layer.colours.length;
  layer.colours.forEach((shade, k) => {
    const y = plot.top + plot.height - (k + 1) * height;
    pen.fillStyle = shade;
    pen.fillRect(x, y, 36, height + 1);
    if (layer.categories || k % 16 === 0) text(layer.categories?.[k] ?? written(layer.levels[k], 3) + beyond(k), x + 48, y + height / 2, "left", 225);
  });
}

function draw() {
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.font = "28px system-ui, sans-serif";
  pen.textBaseline = "middle";
  drawCells(layers[chooser.selectedIndex]);
  drawAxes();
  drawKey(layers[chooser.selectedIndex]);
}

function read(event) {
  const zoom = canvas.width / canvas.clientWidth;
  const column = Math.floor((event.offsetX * zoom - plot.left) / cell.width);
  const row = Math.floor((plot.top + plot.height - event.offsetY * zoom) / cell.height);
  if (!(column in across.values && row in up.values)) return;
  const layer = layers[chooser.selectedIndex];
  const at = place(column, row);
  const value = Number.isNaN(layer.values[at]) ? "no value" : (layer.categories?.[layer.values[at]] ?? written(layer.values[at]));
  const where = `${across.label} = ${written(across.values[column])}, ${up.label} = ${written(up.values[row])}`;
  readout.textContent = `${layer.label}: ${value}${flags[at] ? ` (${data.meanings[flags[at]]})` : ""} at ${where}`;
}

chooser.append(...layers.map((layer) => new Option(layer.label)));
chooser.addEventListener("change", draw);
canvas.addEventListener("pointermove", read);
canvas.addEventListener("pointerdown", read);
document.getElementById("where").addEventListener("input", draw);
draw();
