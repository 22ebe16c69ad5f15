// Unpacks the map's parts. Positions are metres east and south of the survey's north-west corner.

const STEPS_A_METRE = 100;
const find = (selector) => document.querySelector(selector);
const settings = JSON.parse(find("#map").dataset.settings);

// Each layer's pictures or features, from all the parts.
async function unpackLayers() {
  const layers = {};
  for (const part of await Promise.all([...document.querySelectorAll("script.view")].map(unzip))) {
    for (const [name, packed] of Object.entries(part)) {
      const more = packed.source ? [await unpackPicture(packed)] : unpackFeatures(packed);
      layers[name] = (layers[name] ?? []).concat(more);
    }
  }
  return layers;
}

function unzip(element) {
  const text = atob(element.textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

async function unpackPicture({ box, source, coarse }) {
  const picture = new Image();
  await new Promise((onload, onerror) => Object.assign(picture, { onload, onerror, src: source }));
  return { box, picture, coarse };
}

function unpackFeatures({ rings, corners, steps, columns }) {
  const points = new Float64Array(steps.length), cells = new Map(columns), sums = [0, 0];
  steps.forEach((step, i) => (points[i] = (sums[i % 2] += step) / STEPS_A_METRE));
  let ring = 0, at = 0;
  return rings.map((count, row) => {
    const sizes = corners.slice(ring, (ring += count));
    const end = sizes.reduce((sum, size) => sum + 2 * size, at);
    return new Feature(points.subarray(at, (at = end)), sizes, cells, row);
  });
}

class Feature {
  #path;

  constructor(points, ringSizes, columns, row) {
    Object.assign(this, { points, ringSizes, columns, row });
    const least = [Infinity, Infinity], most = [-Infinity, -Infinity];
    points.forEach((metres, i) => {
      least[i % 2] = Math.min(least[i % 2], metres);
      most[i % 2] = Math.max(most[i % 2], metres);
    });
    this.box = [...least, most[0] - least[0], most[1] - least[1]];
    const { corner, metresPerUnit } = settings;
    const [x, y] = [this.get("x") * metresPerUnit, this.get("y") * metresPerUnit];
    this.top = Number.isNaN(x) ? middleOf(this.box) : [x - corner[0], corner[1] - y];
  }

  get(name) {
    return this.columns.get(name)?.[this.row];
  }

  // From the corner of its own box: a canvas has too few digits for places far from its origin.
  get path() {
    if (this.#path) return this.#path;
    const { points, box } = this, path = (this.#path = new Path2D());
    let at = 0;
    for (const size of this.ringSizes) {
      path.moveTo(points[at] - box[0], points[at + 1] - box[1]);
      for (const end = at + 2 * size; at < end; at += 2) path.lineTo(points[at] - box[0], points[at + 1] - box[1]);
    }
    return path;
  }
}

function middleOf([left, top, width, height]) {
  return [left + width / 2, top + height / 2];
}

function apart(a, b) {
  return Math.hypot(a[0] - b[0], a[1] - b[1]);
}

function overlaps(a, b) {
  return a[0] <= b[0] + b[2] && b[0] <= a[0] + a[2] && a[1] <= b[1] + b[3] && b[1] <= a[1] + a[3];
}
