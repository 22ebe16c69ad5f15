// Joins the map to the page's controls. Users' text is only ever set as `textContent`.

const FIRST_COLUMNS = [
  "height_m", "crown_diameter_m", "crown_area_m2", "ground_elevation", "on_edge", "species", "species_probability",
];
const KINDS = { crowns: "Tree", valley_crowns: "Valley crown", stands: "Stand" };
const settings = JSON.parse(find("#map").dataset.settings);
const LABELS = new Map(Object.entries(settings.labels));

function offerLayers(views) {
  const has = (layer) => views.some((view) => view[layer]);
  const present = {
    treetops: has("crowns"),
    species: views.some((view) => view.crowns?.some((crown) => crown.species)),
  };
  for (const input of find("#layers").elements) {
    const layer = input.type === "radio" ? input.value : input.name;
    input.disabled = input.parentElement.hidden = !(present[layer] ?? has(layer));
    input.parentElement.querySelector(".swatch")?.style.setProperty("background", COLOURS[layer]);
  }
  find(`#layers [value=${views[0].image ? "image" : "chm"}]`).checked = true;
}

function showValues(kind, feature) {
  const values = new Map(feature?.values() ?? []);
  const idName = kind === "stands" ? "stand_id" : "tree_id";
  const text = (value) => (typeof value === "boolean" ? (value ? "yes" : "no") : value);
  find("#picked h3").textContent = feature ? `${KINDS[kind]} ${values.get(idName) ?? ""}` : "";
  find("#picked p").hidden = Boolean(feature);
  find("#picked table").replaceChildren();
  for (const name of new Set([...FIRST_COLUMNS, ...values.keys()])) {
    if (values.get(name) == null || name === idName) continue;
    const row = find("#picked table").insertRow();
    row.insertCell().textContent = LABELS.get(name) ?? name;
    row.insertCell().textContent = text(values.get(name));
  }
}

function notify(message) {
  Object.assign(find("#notice"), { textContent: message, hidden: !message });
}

function featureAt(place, { views, shown }) {
  const pen = document.createElement("canvas").getContext("2d");
  const holds = ({ box, path }) =>
    overlaps(box, [...place, 0, 0]) && pen.isPointInPath(path, ...place, "evenodd");
  const onlyValleys = shown.valley_crowns && !shown.crowns;
  for (const kind of Object.keys(KINDS)) {
    const pickable = kind === "crowns" ? !onlyValleys : shown[kind];
    const feature = pickable && views.flatMap((view) => view[kind] ?? []).find(holds);
    if (feature) return [kind, feature];
  }
  return [];
}

async function start() {
  const elements = [...document.querySelectorAll("script.view")];
  const views = await Promise.all(elements.map((element) => unpackView(element, settings)));
  const widths = Float32Array.from(views.flatMap((view) => view.crowns ?? []), ({ box }) => box[2]);
  const colours = new Map(settings.speciesColours);
  const state = {
    views,
    usualCrown: widths.sort()[widths.length >> 1] ?? 0,
    colourOf: (species) => colours.get(species) ?? settings.otherColour,
    get shown() {
      return Object.fromEntries(new FormData(find("#layers")));
    },
  };
  const redraw = () => {
    if (find("#map").dataset.state === "moving") return;
    find("#map").dataset.state = "moving";
    requestAnimationFrame(() => {
      notify(drawMap(camera, state) ? "Zoom in to see the crowns." : "");
      showScale(camera.scale);
      find("#map").dataset.state = "drawn";
    });
  };
  const camera = new Camera(find("canvas"), views[0].box, redraw);
  const goTo = (index) => {
    if (find("#go-to")) find("#go-to").selectedIndex = index;
    camera.fit(views[index].box);
  };

  offerLayers(views);
  followGestures(camera, (place) => {
    const under = (box) => overlaps(box, [...place, 0, 0]);
    const isFar = (box) => camera.scale < camera.scaleFor(box) / 2;
    const entered = views.findIndex(
      ({ box }, index) => index && isFar(box) && (under(box) || under(windowTag(box, camera.scale))),
    );
    if (entered > 0) return goTo(entered);
    const [kind, feature] = featureAt(place, state);
    showValues(kind, (state.picked = feature));
    redraw();
  });
  find("#layers").onchange = redraw;
  find("#zoom-in").onclick = () => camera.zoom(2);
  find("#zoom-out").onclick = () => camera.zoom(0.5);
  find("#zoom-all").onclick = () => goTo(0);
  find("#go-to")?.addEventListener("change", (event) => goTo(event.target.selectedIndex));
  new ResizeObserver(redraw).observe(camera.canvas);
}

start().catch((error) => {
  notify("This browser cannot draw the map. Use one from 2023 or later.");
  throw error;
});
