// The map of a change: the earlier heights left of the swipe, and the later ones right of it.

const settings = JSON.parse(find("#map").dataset.settings);

function drawChange(camera, view, split, picked) {
  const { canvas, scale, box } = camera;
  [canvas.width, canvas.height] = camera.size.map((side) => Math.round(side * devicePixelRatio));
  const pen = canvas.getContext("2d");
  pen.scale(scale * devicePixelRatio, scale * devicePixelRatio);
  pen.translate(-box[0], -box[1]);
  const [left, top, width, height] = box;
  for (const [date, from, to] of [[view.before, 0, split], [view.after, split, 1]]) {
    const side = new Path2D();
    side.rect(left + from * width, top, (to - from) * width, height);
    pen.save();
    pen.clip(side);
    drawPicture(pen, date, scale);
    pen.restore();
  }
  const shown = new FormData(find("#layers"));
  pen.lineWidth = Math.min(2, Math.max(1, scale / 2)) / scale;
  for (const feature of [...view.gaps, ...view.trees]) {
    if (!shown.has(feature.kind) || !overlaps(feature.box, box)) continue;
    pen.strokeStyle = settings.colours[feature.kind];
    pen.stroke(feature.path);
  }
  Object.assign(pen, { strokeStyle: "#fff", lineWidth: 3 / scale });
  if (picked) pen.stroke(picked.path);
}

function showTree(tree) {
  const values = tree?.values() ?? [];
  find("#picked h3").textContent = tree ? `Tree ${values[0][1]}` : "";
  find("#picked p").hidden = Boolean(tree);
  find("#picked table").replaceChildren();
  for (const [name, value] of values.slice(1).filter(([, value]) => value != null)) {
    const row = find("#picked table").insertRow();
    row.insertCell().textContent = settings.labels[name] ?? name;
    row.insertCell().textContent = typeof value === "boolean" ? (value ? "yes" : "no") : value;
  }
}

async function start() {
  const view = await unpackView(find("script.view"), settings);
  for (const feature of [...view.gaps, ...view.trees]) {
    const values = new Map(feature.values());
    feature.kind = values.get("status") ?? values.get("change");
  }
  const swipe = find("#swipe");
  let split = 0.5, picked;
  const redraw = () => {
    if (find("#map").dataset.state === "moving") return;
    find("#map").dataset.state = "moving";
    requestAnimationFrame(() => {
      swipe.style.left = `${100 * split}%`;
      swipe.ariaValueNow = Math.round(100 * split);
      drawChange(camera, view, split, picked);
      showScale(camera.scale);
      find("#map").dataset.state = "drawn";
    });
  };
  const swipeTo = (share) => {
    split = Math.min(Math.max(share, 0), 1);
    redraw();
  };
  const camera = new Camera(find("canvas"), view.box, redraw);

  followGestures(camera, (place) => {
    const pen = document.createElement("canvas").getContext("2d");
    picked = view.trees.findLast(({ path }) => pen.isPointInPath(path, ...place, "evenodd"));
    showTree(picked);
    redraw();
  });
  swipe.onpointerdown = (event) => swipe.setPointerCapture(event.pointerId);
  swipe.onpointermove = (event) => {
    const { left, width } = camera.canvas.getBoundingClientRect();
    if (swipe.hasPointerCapture(event.pointerId)) swipeTo((event.clientX - left) / width);
  };
  swipe.onkeydown = ({ key }) => swipeTo(split + ({ ArrowLeft: -0.05, ArrowRight: 0.05 }[key] ?? 0));
  find("#layers").onchange = redraw;
  find("#zoom-in").onclick = () => camera.zoom(2);
  find("#zoom-out").onclick = () => camera.zoom(0.5);
  find("#zoom-all").onclick = () => camera.fit(view.box);
  new ResizeObserver(redraw).observe(camera.canvas);
  find("#notice").hidden = true;
}

start();
