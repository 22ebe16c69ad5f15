// The map of trees, with its stands, plots and windows.

const COLOURS = { crowns: "#ffd60a", treetops: "#e63946", valley_crowns: "#00c8ff", stands: "#d9b3ff" };
const KINDS = { crowns: "Tree", valley_crowns: "Valley crown", treetops: "Tree", stands: "Stand" };
// Under these sizes of a usual crown, outlines and then dots would only hide the backdrop.
const LEAST_OUTLINED_PIXELS = 5;
const LEAST_DOTTED_PIXELS = 14;
const DOT_REACH_PIXELS = 8;
const MOST_THUMBNAILS = 96;
const LONGEST_TAG = 40;

class TreeMap extends MapPanel {
  constructor(layers) {
    super({ ...layers, treetops: layers.crowns });
    const trees = layers.crowns ?? [];
    this.usualCrown = Float32Array.from(trees, ({ box }) => box[2]).sort()[trees.length >> 1] ?? 0;
    this.offerLayers();
    this.offerTrees(trees);
    this.offerPlaces();
  }

  offerLayers() {
    for (const input of document.querySelectorAll("#layers input")) {
      const layer = input.type === "radio" ? input.value : input.name;
      input.disabled = input.parentElement.hidden = !this.layers[layer]?.length;
      if (layer in COLOURS) input.nextElementSibling.style.background = COLOURS[layer];
    }
    const hasOverview = this.layers.chm?.some(({ coarse }) => coarse);
    find(`#layers [value=${this.layers.image && !hasOverview ? "image" : "chm"}]`).checked = true;
  }

  offerTrees(trees) {
    const hasValues = (name) => trees.some((tree) => tree.get(name) != null);
    const columns = [...(trees[0]?.columns.keys() ?? [])].filter(hasValues), choice = find("#colour-by");
    choice.append(...columns.map((name) => new Option(labelOf(name), name, false, name === "species")));
    if (find("#trees")) this.table = new TreeTable(trees, columns, (tree) => this.choose(tree));
    choice.onchange = () => {
      this.colourOf = colourBy(choice.value, trees);
      this.table?.writeHead();
    };
    choice.onchange();
  }

  offerPlaces() {
    find("#go-to")?.addEventListener("change", ({ target }) => this.goTo(settings.places[target.selectedIndex - 1]));
    document.querySelectorAll(".area").forEach((button, index) => {
      const [left, top, width, height] = settings.areas[index];
      button.onclick = () => this.reveal([left - width, top - height, 3 * width, 3 * height]);
    });
    const plots = settings.places.filter((place) => place.is_plot);
    if (plots.length > MOST_THUMBNAILS) find("#plots span").textContent = `These are the first ${MOST_THUMBNAILS}.`;
    this.thumbnails = plots.slice(0, MOST_THUMBNAILS).map((plot, index) => {
      const canvas = element("canvas");
      find(".gallery").append(element("button", { onclick: () => this.reveal(plot.box) }, canvas, `${index + 1}. ${plot.name}`));
      return { canvas, box: plot.box };
    });
    find("#layers").addEventListener("change", () => this.drawThumbnails());
    this.drawThumbnails();
  }

  drawThumbnails() {
    const cameras = this.thumbnails.map(({ canvas, box }) => new Camera(canvas, box, () => {}));
    for (const camera of cameras) this.drawLand(new Painter(camera));
  }

  goTo(place) {
    this.show(place?.box ?? settings.box);
  }

  show(box) {
    if (find("#go-to")) find("#go-to").selectedIndex = settings.places.findIndex((place) => place.box === box) + 1;
    super.show(box);
  }

  reveal(box) {
    this.show(box);
    find("#frame").scrollIntoView({ block: "nearest" });
  }

  // From the table: the tree comes to the middle of the map, with land around it.
  choose(tree) {
    const side = Math.max(2 * tree.box[2], 2 * tree.box[3], 8 * this.usualCrown);
    find("[name=crowns]").checked = true;
    this.reveal([tree.top[0] - side / 2, tree.top[1] - side / 2, side, side]);
    this.pick("crowns", tree);
  }

  // Only what is drawn can be picked.
  drawnAt(scale) {
    const { shown } = this, pixels = this.usualCrown * scale;
    const least = { crowns: LEAST_OUTLINED_PIXELS, valley_crowns: LEAST_OUTLINED_PIXELS, treetops: LEAST_DOTTED_PIXELS, stands: 0 };
    return Object.keys(KINDS).filter((layer) => shown[layer] && pixels >= least[layer]);
  }

  pickable() {
    return this.drawnAt(this.camera.scale);
  }

  featureAt(place, layer) {
    if (layer !== "treetops") return super.featureAt(place, layer);
    const tree = nearestTo(place, this.layers.crowns);
    return apart(tree.top, place) * this.camera.scale <= DOT_REACH_PIXELS && tree;
  }

  click(place) {
    const pixel = [...this.camera.onScreen(place), 0, 0];
    const isFar = ({ box }) => this.camera.scale < this.camera.scaleFor(box) / 4;
    const isUnder = (one) => overlaps(one.box, [...place, 0, 0]) || (one.tag && overlaps(one.tag, pixel));
    const entered = settings.places.findLast((one) => isFar(one) && isUnder(one));
    if (entered) this.goTo(entered);
    else super.click(place);
  }

  pickNearest() {
    const { centre } = this.camera, hasTrees = this.pickable().some((layer) => layer !== "stands");
    const places = settings.places.map(({ box }) => ({ box, top: middleOf(box) }));
    if (!hasTrees && this.shown.crowns && places.length) this.show(nearestTo(centre, places).box);
    else super.pickNearest();
  }

  pick(layer, feature) {
    super.pick(layer, feature);
    this.table?.follow(KINDS[layer] === "Tree" ? feature : undefined);
  }

  describe({ layer, feature }) {
    if (layer === "stands") return [standTitle(feature), feature.get("figures")];
    return [`${KINDS[layer]} ${feature.get("tree_id") ?? ""}`, valuesOf(feature, [...MAIN_COLUMNS, "species_probability"])];
  }

  draw(painter) {
    const notice = this.drawLand(painter);
    if (this.shown.stands) this.drawStands(painter);
    settings.places.forEach((place, index) => this.drawPlace(painter, place, index));
    return notice;
  }

  drawLand(painter) {
    const { layers, shown } = this, drawn = this.drawnAt(painter.scale), pixels = this.usualCrown * painter.scale;
    const under = shown.backdrop?.startsWith("step") ? undefined : (layers.chm ?? layers.image);
    let isCoarse = painter.pictures(under);
    // The squares of the verdict reach beyond the land that was mapped.
    if (shown.backdrop === "quality") painter.pen.globalCompositeOperation = "source-atop";
    if (layers[shown.backdrop] !== under) isCoarse = painter.pictures(layers[shown.backdrop]) || isCoarse;
    painter.pen.globalCompositeOperation = "source-over";
    const crowns = painter.inSight(layers.crowns);
    if (this.colourOf && shown.crowns) painter[drawn.includes("crowns") ? "fill" : "specks"](crowns, this.colourOf);
    for (const layer of ["crowns", "valley_crowns"].filter((name) => drawn.includes(name))) {
      const features = layer === "crowns" ? crowns : painter.inSight(layers[layer]), width = Math.min(1.5, pixels / 20);
      // A dark casing keeps the line clear on bright grass.
      if (pixels >= LEAST_DOTTED_PIXELS) painter.outline(features, "#0006", width * 2.4);
      painter.outline(features, COLOURS[layer], width);
    }
    if (drawn.includes("treetops")) painter.dots(crowns, COLOURS.treetops, Math.min(4, 1 + pixels / 30));
    if (isCoarse) return "At this scale, only the numbered places have a picture.";
    if (crowns.length && pixels < LEAST_OUTLINED_PIXELS) {
      return settings.places.length ? "Click a number, or zoom in, to see the crowns." : "Zoom in to see the crowns.";
    }
  }

  // The names of the larger stands come first, and none covers another.
  drawStands(painter) {
    const stands = painter.inSight(this.layers.stands), taken = [];
    painter.outline(stands, INK, 4);
    painter.outline(stands, COLOURS.stands, 2);
    for (const stand of stands.sort((a, b) => b.box[2] - a.box[2])) {
      if (stand.box[2] * painter.scale < 20) break;
      const name = stand.get("name").slice(0, LONGEST_TAG), box = painter.tagBox(name, painter.at(stand.top));
      if (taken.some((other) => overlaps(other, box))) continue;
      taken.push(box);
      painter.tag(name, box, "#f0e2ff", INK);
    }
  }

  // A place has its number, and its name once there is room for it.
  drawPlace(painter, place, index) {
    place.tag = null;
    if (!overlaps(place.box, painter.box)) return;
    const [left, top, width] = painter.rectangle(place.box), number = place.is_plot ? `${index + 1}` : place.name.split(" ")[1];
    const text = place.is_plot && width > 120 ? `${number}. ${place.name}` : number;
    painter.frame(place.box);
    place.tag = painter.tagBox(text, [left + width / 2, Math.max(top - 11, 9)]);
    painter.tag(text, place.tag, INK, "#fff");
  }
}

const standTitle = (stand) => (/^\d+$/.test(stand.get("name")) ? "Stand " : "") + stand.get("name");

new TreeMap(await unpackLayers());
