import numpy as np
import shapely

from canopy.kernels.boxes import likeliest_boxes, most_overlapped, outwardness, within_own_boxes

RANDOM = np.random.default_rng(0)
ROWS, COLS = np.sort(RANDOM.integers(0, 40, 30)), RANDOM.integers(0, 50, 30)
SIDES = WEST, NORTH, EAST, SOUTH = RANDOM.uniform(0.5, 7, (4, 30))


def every_outwardness():
    rows, cols = np.indices((40, 50))[..., None]
    y = (2 * (rows - ROWS) - SOUTH + NORTH) / (NORTH + SOUTH)
    x = (2 * (cols - COLS) - EAST + WEST) / (WEST + EAST)
    return np.cbrt(abs(x) ** 3 + abs(y) ** 3)


def test_overlaps_are_shapelys_and_count_against_the_lower_score():
    scores = np.random.default_rng(1).random(30)
    boxes = shapely.box(COLS - WEST, ROWS - NORTH, COLS + EAST, ROWS + SOUTH)
    shared = shapely.area(shapely.intersection(boxes[:, None], boxes))
    shares = shared / np.minimum.outer(shapely.area(boxes), shapely.area(boxes))
    expected = (shares * (scores > scores[:, None])).max(axis=1)
    np.testing.assert_allclose(most_overlapped(ROWS, COLS, SIDES, scores), expected, atol=1e-12)


def test_outwardness_is_the_least_of_all_boxes():
    each = every_outwardness()
    outward, owners = outwardness((40, 50), ROWS, COLS, SIDES, 1.25)
    np.testing.assert_allclose(outward, each.min(axis=2).clip(0, 1.25), rtol=1e-5)
    np.testing.assert_array_equal(owners, (each.argmin(axis=2) + 1) * (each.min(axis=2) < 1.25))


def test_cells_stay_only_in_their_own_box():
    labels = np.random.default_rng(2).integers(0, 31, (40, 50))
    own = np.take_along_axis(every_outwardness(), labels[..., None] - 1, axis=2)[..., 0]
    found = within_own_boxes(labels, ROWS, COLS, SIDES, 2.0)
    np.testing.assert_array_equal(found, labels * (own < 2))


def test_costs_are_those_of_plain_numpy():
    random = np.random.default_rng(0)
    values = random.uniform(5, 9, (30, 40)).astype(np.float32)
    values[:, 22:] += 10
    values[3:6] = np.nan
    rows, cols = random.integers(0, 30, 12), random.integers(0, 40, 12)
    sides = random.uniform(2, 7, (4, 12))
    down, across = np.indices(values.shape)
    slopes, middle = np.zeros(values.shape), values[1:-1, 1:-1]
    for one, other in (values[:-2, 1:-1], values[2:, 1:-1]), (values[1:-1, :-2], values[1:-1, 2:]):
        steady = np.minimum(abs(middle - one), abs(other - middle))
        steady[~((middle - one) * (other - middle) > 0)] = 0
        slopes[1:-1, 1:-1] = np.maximum(slopes[1:-1, 1:-1], steady)
    layers = [np.full(values.shape, 1.1)]
    for row, col, (west, north, east, south) in zip(rows, cols, sides.T / 2, strict=True):
        y, x = down - row - south + north, across - col - east + west
        out = np.hypot(y / (north + south), x / (west + east))
        core = values[(out < 0.65) & ~np.isnan(values)].astype(float)
        mean, deviation = (core.mean(), core.std()) if len(core) else (np.nan, 1)
        flank = 0.2 * min(north + south, west + east) * slopes
        unlikeness = (abs(values - mean) / np.maximum(deviation + 0.04 * mean, flank)).clip(max=4)
        unlikeness -= 1.5
        layers.append(out + 0.15 * out.clip(max=1) * np.nan_to_num(unlikeness))
    costs, owners = likeliest_boxes(values, rows, cols, sides, 1.1)
    np.testing.assert_allclose(costs, np.min(layers, axis=0), atol=1e-5)
    np.testing.assert_array_equal(owners, np.argmin(layers, axis=0))
