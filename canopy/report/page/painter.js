// Draws on a camera's canvas. Widths are in pixels, whatever the zoom.

const INK = "#1e2428";
// Beyond this size of its cells, an overview would show canopy where there is none.
const MOST_COARSE_PIXELS = 3;

class Painter {
  constructor(camera) {
    const { canvas, scale, box, size } = camera;
    [canvas.width, canvas.height] = size.map((side) => Math.round(side * devicePixelRatio));
    Object.assign(this, { scale, box, size, pen: canvas.getContext("2d") });
    this.pen.lineJoin = "round";
    this.#inPixels();
  }

  inSight(things = []) {
    return things.filter(({ box }) => overlaps(box, this.box));
  }

  at(place) {
    return [(place[0] - this.box[0]) * this.scale, (place[1] - this.box[1]) * this.scale];
  }

  rectangle(box) {
    return [...this.at(box), box[2] * this.scale, box[3] * this.scale];
  }

  // Returns whether an overview was left out for being too coarse.
  pictures(pictures) {
    let isLeftOut = false;
    for (const { picture, box, coarse } of this.inSight(pictures)) {
      const cellPixels = (box[2] * this.scale) / picture.width;
      this.pen.imageSmoothingEnabled = cellPixels < 3;
      if (coarse && cellPixels > MOST_COARSE_PIXELS) isLeftOut = true;
      else this.pen.drawImage(picture, ...this.rectangle(box));
    }
    return isLeftOut;
  }

  outline(features, colour, pixels) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: pixels / this.scale });
    this.#each(features, ({ path }) => this.pen.stroke(path));
  }

  highlight(feature) {
    this.outline([feature], "#000", 5);
    this.outline([feature], "#fff", 3);
  }

  fill(features, colourOf) {
    this.pen.globalAlpha = 0.8;
    this.#each(features, (feature) => {
      this.pen.fillStyle = colourOf(feature);
      this.pen.fill(feature.path, "evenodd");
    });
    this.pen.globalAlpha = 1;
  }

  // For crowns that are too small to show their shape.
  specks(features, colourOf) {
    for (const feature of features) {
      const [x, y] = this.at(feature.top), side = Math.max(1.5, 0.8 * feature.box[2] * this.scale);
      this.pen.fillStyle = colourOf(feature);
      this.pen.fillRect(x - side / 2, y - side / 2, side, side);
    }
  }

  dots(features, colour, radius) {
    Object.assign(this.pen, { fillStyle: colour, strokeStyle: "#fff", lineWidth: radius / 3 });
    for (const { top } of features) {
      this.pen.beginPath();
      this.pen.arc(...this.at(top), radius, 0, 2 * Math.PI);
      this.pen.fill();
      this.pen.stroke();
    }
  }

  frame(box) {
    Object.assign(this.pen, { strokeStyle: INK, lineWidth: 1.5 });
    this.pen.strokeRect(...this.rectangle(box));
  }

  // The rectangle that a tag would fill, in pixels, if it were centred on this one.
  tagBox(text, [x, y]) {
    this.pen.font = "600 12px system-ui, sans-serif";
    const width = this.pen.measureText(text).width + 10;
    return [x - width / 2, y - 9, width, 18];
  }

  tag(text, box, paper, ink) {
    Object.assign(this.pen, { fillStyle: paper, textAlign: "center", textBaseline: "middle" });
    this.pen.fillRect(...box);
    this.pen.fillStyle = ink;
    this.pen.fillText(text, ...middleOf(box));
  }

  // On the canvas, so that it stays true when the page is printed. Returns its label.
  scaleBar() {
    const most = 120 / this.scale, power = 10 ** Math.floor(Math.log10(most));
    const metres = [5, 2, 1].find((step) => step * power <= most) * power;
    const label = metres >= 1000 ? `${metres / 1000} km` : `${metres} m`;
    const length = metres * this.scale, top = this.size[1] - 38;
    this.pen.font = "12px system-ui, sans-serif";
    this.tag(label, [10, top, length + 16, 28], "#ffffffe0", INK);
    this.pen.fillRect(18, top + 22, length, 3);
    return label;
  }

  #each(features, draw) {
    const scale = this.scale * devicePixelRatio;
    for (const feature of features) {
      const [x, y] = this.at(feature.box);
      this.pen.setTransform(scale, 0, 0, scale, x * devicePixelRatio, y * devicePixelRatio);
      draw(feature);
    }
    this.#inPixels();
  }

  #inPixels() {
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  }
}
