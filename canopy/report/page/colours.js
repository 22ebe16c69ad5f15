// Colours for the crowns from any one column, with their key.

// Unlike the ramp of heights, over which it is drawn.
const VALUE_COLOURS = [[255, 240, 214], [254, 176, 120], [240, 96, 93], [183, 55, 121], [94, 23, 127]];
const NO_COLOUR = "#0000";

// Returns the function that gives a tree its colour, or null for no column.
function colourBy(name, trees) {
  find("#colour-key").replaceChildren();
  if (!name) return null;
  const values = trees.map((tree) => tree.get(name)).filter((value) => value != null);
  const [colourOf, key] = (typeof values[0] === "number" ? byNumber : byClass)(values, name);
  for (const row of [key, [MEANINGS.get(name) ?? ""]]) find("#colour-key").append(element("span", { className: "key" }, ...row));
  return (tree) => (tree.get(name) == null ? NO_COLOUR : colourOf(tree.get(name)));
}

function byNumber(values) {
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  const colourOf = (value) => {
    const place = ((value - low) / (high - low || 1)) * (VALUE_COLOURS.length - 1);
    const [below, above] = [Math.floor(place), Math.ceil(place)].map((stop) => VALUE_COLOURS[stop]);
    return `rgb(${below.map((part, i) => Math.round(part + (above[i] - part) * (place % 1)))})`;
  };
  const ramp = element("i", { className: "ramp" });
  ramp.style.background = `linear-gradient(to right, ${VALUE_COLOURS.map((colour) => `rgb(${colour})`)})`;
  return [colourOf, [textOf(low), ramp, textOf(high)]];
}

// The commonest classes get the colours. Species keep those of their table.
function byClass(values, name) {
  const counts = new Map();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  const ranked = [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a));
  const paired = name === "species" ? settings.speciesColours : ranked.map((value, i) => [value, settings.classColours[i]]);
  const colours = new Map(paired.filter(([, colour]) => colour && colour !== settings.otherColour));
  const entry = (text, colour) => {
    const swatch = element("i", { className: "swatch" });
    swatch.style.background = colour;
    return element("span", {}, swatch, ` ${text}`);
  };
  const key = [...colours].map(([value, colour]) => entry(textOf(value), colour));
  if (ranked.some((value) => !colours.has(value))) key.push(entry("Other", settings.otherColour));
  return [(value) => colours.get(value) ?? settings.otherColour, key];
}
