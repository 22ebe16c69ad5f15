// What part of the map the canvas shows, and the mouse, touch and key gestures that move it.

const MOST_PIXELS_A_METRE = 200;
const CLICK_PIXELS = 6;
const KEY_PANS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const KEY_ZOOMS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

class Camera {
  constructor(canvas, whole, onMove) {
    Object.assign(this, { canvas, whole, onMove });
    this.fit(whole);
  }

  get size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  get box() {
    return [...this.onMap(0, 0), ...this.size.map((pixels) => pixels / this.scale)];
  }

  onMap(...pixel) {
    return this.size.map((side, i) => this.centre[i] + (pixel[i] - side / 2) / this.scale);
  }

  onScreen(place) {
    return this.size.map((side, i) => (place[i] - this.centre[i]) * this.scale + side / 2);
  }

  scaleFor([, , width, height]) {
    return 0.94 * Math.min(this.size[0] / width, this.size[1] / height);
  }

  fit(box) {
    this.scale = this.scaleFor(box);
    this.centre = middleOf(box);
    this.onMove();
  }

  pan(...pixels) {
    const [, , ...sides] = this.whole;
    const moved = this.centre.map((metres, i) => metres - pixels[i] / this.scale);
    this.centre = moved.map((metres, i) => Math.min(Math.max(metres, 0), sides[i]));
    this.onMove();
  }

  // The place under `pixel` stays where it is.
  zoom(factor, pixel = this.size.map((side) => side / 2)) {
    const before = this.onMap(...pixel);
    const least = this.scaleFor(this.whole) / 2;
    this.scale = Math.max(Math.min(this.scale * factor, MOST_PIXELS_A_METRE), least);
    this.pan(...this.onMap(...pixel).map((metres, i) => (metres - before[i]) * this.scale));
  }
}

function followGestures(camera, onClick, onEnter) {
  const { canvas } = camera;
  const held = new Map();
  const at = (event) => [event.offsetX, event.offsetY];
  let travel = 0;

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    travel = held.size ? Infinity : 0;
    held.set(event.pointerId, at(event));
  };
  canvas.onpointermove = (event) => {
    const from = held.get(event.pointerId), to = at(event);
    if (!from) return;
    const other = [...held.values()].find((place) => place !== from);
    if (other) camera.zoom((apart(to, other) + 1) / (apart(from, other) + 1), other);
    else camera.pan(to[0] - from[0], to[1] - from[1]);
    travel += apart(from, to);
    held.set(event.pointerId, to);
  };
  canvas.onpointerup = (event) => {
    if (held.delete(event.pointerId) && travel < CLICK_PIXELS) onClick(camera.onMap(...at(event)));
  };
  canvas.onpointercancel = (event) => held.delete(event.pointerId);
  canvas.ondblclick = (event) => camera.zoom(2, at(event));
  canvas.onwheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    camera.zoom(2 ** (-pixels / 300), at(event));
  };
  canvas.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in KEY_PANS) camera.pan(...KEY_PANS[event.key].map((sign) => sign * 80));
    else if (event.key in KEY_ZOOMS) camera.zoom(KEY_ZOOMS[event.key]);
    else if (event.key === "Enter" || event.key === " ") onEnter();
    else return;
    event.preventDefault();
  };
}
