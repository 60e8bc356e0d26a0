// The fitted model in the browser. It must give the same means as model_core.predictor.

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

class Predictor {
  constructor(model) {
    const arrays = Object.entries(model.arrays).map(([name, array]) => [name, decodeArray(array)]);
    Object.assign(this, model, Object.fromEntries(arrays));
    this.inverseLink = INVERSE_LINKS[model.family];
    // Tubes are sorted by cell, so those of one edge follow its first.
    this.firstTube = new Int32Array(model.nNodes ** 2);
    for (let tube = this.tubeCells.length - 1; tube >= 0; tube--) this.firstTube[this.tubeCells[tube]] = tube;
  }

  // A function (row, column) -> mean. `design` is a row of X, or null for the baseline.
  at(time, design) {
    const { nNodes, nBasis, width, rank, source, target, firstTube, tubeCells, tubeColumns, tubes, directed } = this;
    const phi = this.phi.subarray(time * width, (time + 1) * width);
    const start = this.phiStarts[time];
    const loadings = this.loadings.subarray(time * rank, (time + 1) * rank);
    const scaled = this.center.map((center, l) => (design ? (design[l] - center) / this.scale[l] : 0));
    const x = [...scaled, 1]; // a baseline without factors is stored as one more column of tubes
    return (row, column) => {
      if (row === column) return 0;
      if (!directed && row > column) [row, column] = [column, row];
      let eta = 0;
      for (let r = 0; r < rank; r++) eta += loadings[r] * source[row * rank + r] * target[column * rank + r];
      const cell = row * nNodes + column;
      for (let tube = firstTube[cell]; tubeCells[tube] === cell; tube++) {
        for (let k = 0; k < width; k++) eta += x[tubeColumns[tube]] * tubes[tube * nBasis + start + k] * phi[k];
      }
      return this.inverseLink(eta);
    };
  }
}
