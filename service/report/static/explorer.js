// The predicted network, redrawn whenever the time or a covariate changes.

const CHORDS = 100;
const element = (id) => document.getElementById(id);
const explorer = JSON.parse(element("explorer-data").textContent);
const predictor = new Predictor(explorer.model);
const covariateInputs = [...document.querySelectorAll("#explorer [data-covariate]")];
const { nNodes, directed } = predictor;

const rounded = (value) => String(Number(value.toPrecision(4))).replace("-", "−");

const baselineDesign = predictor.design(null);
const readValue = (input) => (input.type === "number" ? input.valueAsNumber : input.selectedIndex);

function cautionFor(input) {
  if (input.type !== "number") return "";
  const { covariate, least, most } = input.dataset;
  if (Number.isNaN(input.valueAsNumber)) return `Enter a number for ${covariate}. `;
  const inside = input.valueAsNumber >= Number(least) && input.valueAsNumber <= Number(most);
  return inside ? "" : `${covariate} is outside the fitted range: this is an extrapolation. `;
}

function colourOf(scale, value) {
  const share = Math.min(1, Math.max(0, (value - scale.low) / (scale.high - scale.low))) ** scale.gamma;
  return scale.colours[Math.round(share * (scale.colours.length - 1))];
}

function drawMatrix(values, scale) {
  const canvas = Object.assign(document.createElement("canvas"), { width: nNodes, height: nNodes });
  const image = new ImageData(nNodes, nNodes);
  values.forEach((value, cell) => {
    if (cell % (nNodes + 1) === 0 || (value === 0 && scale.zeroIsBlank)) return;
    image.data.set(colourOf(scale, value), 4 * cell);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  element("matrix").setAttribute("href", canvas.toDataURL());
}

function strongestCells(values) {
  const cells = [];
  for (let row = 0; row < nNodes; row++) {
    for (let column = directed ? 0 : row + 1; column < nNodes; column++) {
      if (values[row * nNodes + column] !== 0) cells.push(row * nNodes + column);
    }
  }
  return cells.sort((a, b) => Math.abs(values[a]) - Math.abs(values[b])).slice(-CHORDS);
}

function drawChords(values, scale) {
  const chords = strongestCells(values).map((cell) => {
    const [x1, y1] = explorer.ring[Math.floor(cell / nNodes)];
    const [x2, y2] = explorer.ring[cell % nNodes];
    const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
    path.setAttribute("d", `M${x1} ${y1}Q${0.22 * (x1 + x2)} ${0.22 * (y1 + y2)} ${x2} ${y2}`);
    if (scale.low < 0) path.setAttribute("stroke", values[cell] > 0 ? explorer.positive : explorer.negative);
    return path;
  });
  element("chords").replaceChildren(...chords);
}

// The chosen edge over time, for this subject and for the baseline.
function drawEdge(time, design) {
  const [row, column] = [element("source").selectedIndex, element("target").selectedIndex];
  const [own, baseline] = [design, baselineDesign].map((x) => explorer.times.map((_, t) => predictor.at(t, x)(row, column)));
  const low = Math.min(0, ...own, ...baseline);
  const high = predictor.family === "bernoulli" ? 1 : Math.max(...own, ...baseline, low + 1e-9);
  const { width, height } = element("edge-box").getBBox();
  const point = (mean, t) => [width * explorer.times[t].share, (height * (high - mean)) / (high - low)];
  element("edge-own").setAttribute("points", own.map(point).join(" "));
  element("edge-baseline").setAttribute("points", baseline.map(point).join(" "));
  element("edge-now").setAttribute("transform", `translate(${point(own[time], time)})`);
  element("edge-low").textContent = rounded(Number(low.toPrecision(2)));
  element("edge-high").textContent = rounded(Number(high.toPrecision(2)));
  element("edge-name").textContent = `${explorer.names[row]} ${directed ? "→" : "–"} ${explorer.names[column]}`;
  element("picked").setAttribute("transform", `translate(${column + 0.5} ${row + 0.5})`);
  element("mu").value = `μ = ${rounded(own[time])}`;
  element("mu").dataset.exact = own[time];
}

function redraw() {
  element("caution").textContent = covariateInputs.map(cautionFor).join("");
  const entered = covariateInputs.map(readValue);
  if (entered.some(Number.isNaN)) return;
  const design = predictor.design(entered);
  const time = element("time").valueAsNumber;
  const view = element("view").value;
  const [own, baseline] = [predictor.at(time, design), predictor.at(time, baselineDesign)];
  const shown = view === "mean" ? own : (row, column) => own(row, column) - baseline(row, column);
  const values = new Float64Array(nNodes ** 2).map((_, cell) => shown(Math.floor(cell / nNodes), cell % nNodes));
  drawMatrix(values, explorer.scales[view]);
  drawChords(values, explorer.scales[view]);
  drawEdge(time, design);
  for (const part of document.querySelectorAll("#explorer [data-view]")) {
    part.setAttribute("display", part.dataset.view === view ? "inline" : "none");
  }
  const { name } = explorer.times[time];
  element("time-name").value = name;
  const settings = covariateInputs.map((input) => `${input.dataset.covariate} = ${input.value}`);
  element("subject").textContent = (explorer.times.length > 1 ? [name, ...settings] : settings).join(", ");
}

element("matrix").addEventListener("click", (event) => {
  const box = event.target.getBoundingClientRect();
  const node = (share) => Math.min(nNodes - 1, Math.max(0, Math.floor(share * nNodes)));
  element("source").selectedIndex = node((event.clientY - box.top) / box.height);
  element("target").selectedIndex = node((event.clientX - box.left) / box.width);
  redraw();
});
element("explorer").addEventListener("input", redraw);
redraw();
