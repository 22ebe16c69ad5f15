// What every map does: redrawing, and showing what is picked. Users' text is only set as text.

const LABELS = new Map(Object.entries(settings.labels));
const MEANINGS = new Map(Object.entries(settings.meanings ?? {}));
const PROBE = document.createElement("canvas").getContext("2d");

const labelOf = (name) => LABELS.get(name) ?? name;
const textOf = (value) => (typeof value === "boolean" ? (value ? "yes" : "no") : String(value ?? ""));
const element = (tag, properties, ...children) => {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
};

function featureAt(place, features) {
  const holds = (feature) =>
    overlaps(feature.box, [...place, 0, 0]) &&
    PROBE.isPointInPath(feature.path, place[0] - feature.box[0], place[1] - feature.box[1], "evenodd");
  return features.findLast(holds);
}

function nearestTo(place, features) {
  const nearer = (a, b) => (apart(b.top, place) < apart(a.top, place) ? b : a);
  return features.length ? features.reduce(nearer) : undefined;
}

// A tree's labelled values, with these columns first.
function valuesOf(tree, first = []) {
  const names = [...new Set([...first, ...tree.columns.keys()])];
  const known = names.filter((name) => name !== "tree_id" && tree.get(name) != null);
  return known.map((name) => [labelOf(name), textOf(tree.get(name))]);
}

// A page's map says what it has: `draw(painter)` returns any notice, `pickable()` gives the names
// of the layers in sight, the first on top, and `describe(picked)` a heading and rows.
class MapPanel {
  picked = null;

  constructor(layers) {
    this.layers = layers;
    this.camera = new Camera(find("#frame canvas"), settings.box, () => this.redraw());
    followGestures(this.camera, (place) => this.click(place), () => this.pickNearest());
    find("#layers").addEventListener("change", () => this.redraw());
    find("#zoom-in").onclick = () => this.camera.zoom(2);
    find("#zoom-out").onclick = () => this.camera.zoom(0.5);
    find("#zoom-all").onclick = () => this.show(settings.box);
    find("#picked button").onclick = () => this.pick();
    addEventListener("keydown", ({ key }) => key === "Escape" && this.pick());
    new ResizeObserver(() => this.redraw()).observe(this.camera.canvas);
  }

  get shown() {
    return Object.fromEntries(new FormData(find("#layers")));
  }

  show(box) {
    this.pick();
    this.camera.fit(box);
  }

  click(place) {
    const found = this.pickable().map((layer) => [layer, this.featureAt(place, layer)]);
    this.pick(...(found.find(([, feature]) => feature) ?? []));
  }

  featureAt(place, layer) {
    return featureAt(place, this.layers[layer]);
  }

  pickNearest() {
    const { box, centre } = this.camera, [layer] = this.pickable();
    this.pick(layer, nearestTo(centre, (this.layers[layer] ?? []).filter((one) => overlaps(one.box, box))));
  }

  pick(layer, feature) {
    this.picked = feature ? { layer, feature } : null;
    const [heading, rows] = feature ? this.describe(this.picked) : ["", []];
    const card = find("#picked div");
    card.hidden = !feature;
    find("#picked p").hidden = Boolean(feature);
    find("#picked h3").textContent = heading;
    const cells = (row) => row.map((text) => element("td", {}, text));
    find("#picked table").replaceChildren(...rows.map((row) => element("tr", {}, ...cells(row))));
    if (feature) {
      card.scrollIntoView({ block: "nearest" });
      find("#picked h3").scrollIntoView({ block: "nearest" });
    }
    this.redraw();
  }

  redraw() {
    const { dataset } = find("#map");
    if (dataset.state === "moving") return;
    dataset.state = "moving";
    requestAnimationFrame(() => {
      const { layer, feature } = this.picked ?? {};
      if (feature && !(this.pickable().includes(layer) && overlaps(feature.box, this.camera.box))) this.pick();
      const painter = new Painter(this.camera), notice = this.draw(painter) ?? "";
      if (this.picked) painter.highlight(feature);
      Object.assign(find("#notice"), { textContent: notice, hidden: !notice });
      Object.assign(dataset, { scale: painter.scaleBar(), state: "drawn" });
    });
  }
}
