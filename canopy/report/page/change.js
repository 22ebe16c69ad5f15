// The map of a change: the earlier heights left of the swipe, and the later ones right of it.

const SWIPE_KEYS = { ArrowLeft: -0.05, ArrowRight: 0.05 };

class ChangeMap extends MapPanel {
  split = 0.5;

  constructor(layers) {
    super(layers);
    const swipe = find("#swipe");
    swipe.onpointerdown = (event) => swipe.setPointerCapture(event.pointerId);
    swipe.onpointermove = (event) => {
      const { left, width } = this.camera.canvas.getBoundingClientRect();
      if (swipe.hasPointerCapture(event.pointerId)) this.swipeTo((event.clientX - left) / width);
    };
    swipe.onkeydown = ({ key }) => this.swipeTo(this.split + (SWIPE_KEYS[key] ?? 0));
  }

  swipeTo(share) {
    this.split = Math.min(Math.max(share, 0), 1);
    this.redraw();
  }

  // Any tree answers a click, since the heights show it even when its outline is off.
  pickable() {
    return ["trees"];
  }

  describe({ feature }) {
    return [`Tree ${feature.get("tree_id")}`, valuesOf(feature)];
  }

  draw(painter) {
    const { layers, split, shown } = this, { pen, scale, size: [width, height] } = painter;
    find("#swipe").style.left = `${100 * split}%`;
    find("#swipe").ariaValueNow = Math.round(100 * split);
    for (const [date, from, to] of [[layers.before, 0, split], [layers.after, split, 1]]) {
      const side = new Path2D();
      side.rect(from * width, 0, (to - from) * width, height);
      pen.save();
      pen.clip(side);
      painter.pictures(date);
      pen.restore();
    }
    const features = painter.inSight([...layers.gaps, ...layers.trees]);
    for (const kind of Object.keys(shown)) {
      const ofKind = features.filter((one) => (one.get("status") ?? one.get("change")) === kind);
      painter.outline(ofKind, settings.colours[kind], Math.min(2, Math.max(1, scale / 2)));
    }
  }
}

new ChangeMap(await unpackLayers());
