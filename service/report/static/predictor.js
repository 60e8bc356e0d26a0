// The fitted model in the browser. It must give the same means as model_core.results.predictor.

const INVERSE_LINKS = {
  bernoulli: (eta) => 1 / (1 + Math.exp(-eta)),
  gaussian: (eta) => eta,
  poisson: (eta) => Math.exp(Math.min(eta, 700)),
};

function decodeArray({ type, data }) {
  const bytes = Uint8Array.from(atob(data), (character) => character.charCodeAt(0));
  const View = { int32: Int32Array, float32: Float32Array, float64: Float64Array }[type];
  return new View(bytes.buffer);
}

// As in model_core.design.terms: the line, then cubic functions that are straight beyond the outer knots.
function naturalSpline(z, knots, index) {
  if (index === 0) return z;
  const last = knots.at(-1);
  const slope = (knot) => (Math.max(z - knot, 0) ** 3 - Math.max(z - last, 0) ** 3) / (last - knot);
  return (slope(knots[index - 1]) - slope(knots.at(-2))) / (last - knots[0]);
}

function factorValue({ kept, center, power, knots, shift, scale }, value) {
  if (!power) return Number(value === kept) - center;
  const z = (value - shift) / scale;
  return (knots.length ? naturalSpline(z, knots, kept) : z ** power) - center;
}

class Predictor {
  constructor(model) {
    const arrays = Object.entries(model.arrays).map(([name, array]) => [name, decodeArray(array)]);
    Object.assign(this, model, Object.fromEntries(arrays));
    this.inverseLink = INVERSE_LINKS[model.family];
    // Tubes are sorted by cell, so those of one edge follow its first.
    this.firstTube = new Int32Array(model.nNodes ** 2);
    for (let tube = this.tubeCells.length - 1; tube >= 0; tube--) this.firstTube[this.tubeCells[tube]] = tube;
  }

  // The scaled row of X for each variable's number or level's position; with null, that of the baseline.
  design(values) {
    const x = new Float64Array(this.nColumns + 1);
    x[this.nColumns] = 1; // a baseline without factors is stored as one more column of tubes
    for (const [column, { factors, constant, center, scale }] of values ? this.recipes : []) {
      const raw = factors.reduce((product, factor) => product * factorValue(factor, values[factor.input]), constant);
      x[column] = (raw - center) / scale;
    }
    return x;
  }

  // A function (row, column) -> mean.
  at(time, x) {
    const { nNodes, nBasis, width, rank, source, target, firstTube, tubeCells, tubeColumns, tubes, directed } = this;
    const phi = this.phi.subarray(time * width, (time + 1) * width);
    const start = this.phiStarts[time];
    const loadings = this.loadings.subarray(time * rank, (time + 1) * rank);
    const { layerColumns, layerCurves, layerMaps } = this;
    const nLayers = layerColumns.length;
    const weights = Array.from(layerColumns, (column, l) => x[column] * layerCurves[time * nLayers + l]);
    return (row, column) => {
      if (row === column) return 0;
      if (!directed && row > column) [row, column] = [column, row];
      let eta = 0;
      for (let r = 0; r < rank; r++) eta += loadings[r] * source[row * rank + r] * target[column * rank + r];
      const cell = row * nNodes + column;
      for (let tube = firstTube[cell]; tubeCells[tube] === cell; tube++) {
        for (let k = 0; k < width; k++) eta += x[tubeColumns[tube]] * tubes[tube * nBasis + start + k] * phi[k];
      }
      const edge = directed ? cell - row - (column > row) : (column * (column - 1)) / 2 + row;
      for (let l = 0; l < nLayers; l++) eta += weights[l] * layerMaps[edge * nLayers + l];
      return this.inverseLink(eta);
    };
  }
}
