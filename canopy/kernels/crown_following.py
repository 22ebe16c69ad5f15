"""Valleys of shade, and the rule-based follower of the outlines in them (Gougeon 1998)."""

import numpy as np

from canopy.kernels.runtime import Int, in_bands, kernel

# Erased cells are crown but cannot be bridged again, so that every walk ends.
_CROWN, _ERASED, _CLOSED, _SHADE = 0, 1, 2, 3
_EAST = 2
_RIGHT_ANGLE, _LEVEL_3, _LEVEL_5 = 2, -2, -4
_BRIDGE_TURNS = (0, 1, 2, -1, -2)
_FIRST_LAP = 64
_FRAME = 2

_LIT, _FLOOR, _SEED, _FOLLOWED = 0, 1, 2, 3
_VALLEY_FRAME = 3


# The rule-based outline follower (Gougeon 1998).
# The follower walks on shaded material with the crown on its right, and always takes the turn
# furthest to the right. The sharper the left turn it is forced into, the harder it first looks
# for a gap to bridge:
#     level 1   ahead or to the right   move
#     level 2   45 degrees left         move
#     level 3   90 degrees left         bridge one cell, ahead or to the right; else move
#     level 4   135 degrees left        bridge up to the jump, ahead or to the right; else move
#     level 5   a dead end              bridge up to the jump, on any side; else erase the inlet
# Headings count eighths of a turn clockwise from north. Cells are indices into a flat bitmap.


def follow_crowns(shade: np.ndarray, jump_cells: np.ndarray | int) -> np.ndarray:
    """Int32 labels of the closed outlines that hold a block of 2 by 2 cells.

    `jump_cells` is the widest gap that levels 4 and 5 may bridge, for all cells or for each.
    """
    inner = (slice(_FRAME, -_FRAME),) * 2
    cells = np.full(np.add(shade.shape, 2 * _FRAME), _SHADE, np.uint8)
    cells[inner] = shade * np.uint8(_SHADE)
    jumps = np.zeros(cells.shape, np.uint8)
    jumps[inner] = jump_cells
    labels = np.zeros(cells.shape, np.int32)
    width = shade.shape[1] + 2 * _FRAME
    steps = np.array([-width, 1 - width, 1, width + 1, width, width - 1, -1, -width - 1], np.int64)
    bridges, queue = np.zeros(cells.size, np.int32), np.empty(cells.size, np.int32)
    _scan(cells.ravel(), jumps.ravel(), steps, bridges, queue, labels.ravel())
    return np.ascontiguousarray(labels[inner])


@kernel
def _is_block(cells: np.ndarray, at: Int, width: int) -> bool:
    return (cells[at] | cells[at + 1] | cells[at + width] | cells[at + width + 1]) <= _ERASED


@kernel
def _scan(
    cells: np.ndarray,
    jumps: np.ndarray,
    steps: np.ndarray,
    bridges: np.ndarray,
    queue: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Start from the left of each free block, and then from the far side of each bridge.

    `bridges` is a stack whose first item is its size.
    """
    width, label = steps[4], np.int64(1)
    for block in range(len(cells) - width - 1):
        while bridges[0] or _is_block(cells, block, width):
            from_block = bridges[0] == 0
            if from_block:
                at, side = np.int64(block), np.int64(_EAST)
                while cells[at] <= _ERASED:
                    at -= 1
            else:
                at, side = np.int64(bridges[bridges[0]]), np.int64(0)
                while side < 8 and cells[at + steps[side]] > _ERASED:
                    side += 2
                if side == 8 or cells[at] != _SHADE:
                    bridges[0] -= 1
                    continue
            pending = bridges[0]
            inside = _follow(cells, jumps, steps, bridges, at, side)
            if inside:
                label += _close(cells, steps, queue, labels, inside, label)
            elif bridges[0] == pending and from_block:
                cells[at] = _ERASED  # A speck of shade within the crown: its edge is further left.
            elif bridges[0] == pending:
                bridges[0] -= 1


@kernel
def _rightmost_turn(cells: np.ndarray, steps: np.ndarray, at: Int, heading: Int) -> int:
    """The first turn that leads to shade, from 90 degrees right; -6 if there is none."""
    turn = _RIGHT_ANGLE
    while turn > -6 and cells[at + steps[(heading + turn) & 7]] <= _ERASED:
        turn -= 1
    return turn


@kernel
def _follow(
    cells: np.ndarray, jumps: np.ndarray, steps: np.ndarray, bridges: np.ndarray, at: Int, side: Int
) -> int:
    """Walk until a whole lap needs no change. `side` points from `at` to the crown.

    Returns a cell inside the outline, or 0 if the lap went anticlockwise, round an island.
    """
    heading, arrived = (side - _RIGHT_ANGLE) & 7, False
    lap_start: Int = 0
    lap_heading: Int = 0
    lap_turns, moves_left, lap_limit = 0, 0, _FIRST_LAP
    while True:
        turn = _rightmost_turn(cells, steps, at, heading)
        if turn == -6:
            return 0
        if arrived and turn <= _LEVEL_3:
            if _bridge(cells, steps, bridges, at, heading, turn, jumps[at]):
                arrived, moves_left, lap_limit = False, 0, _FIRST_LAP
                continue
            if turn == _LEVEL_5:
                at, side = _erase_inlet(cells, steps, at)
                heading = (side - _RIGHT_ANGLE) & 7
                arrived, moves_left, lap_limit = False, 0, _FIRST_LAP
                continue
        heading = (heading + turn) & 7
        at += steps[heading]
        arrived = True
        lap_turns += turn
        if moves_left == 0:
            # A change can cut the starting cell off, so the lap starts afresh (Brent's method).
            lap_start, lap_heading, lap_turns, moves_left = at, heading, 0, lap_limit
            lap_limit *= 4
        elif at == lap_start and heading == lap_heading:
            return at + steps[(heading + _RIGHT_ANGLE + (heading & 1)) & 7] if lap_turns > 0 else 0
        moves_left -= 1


@kernel
def _bridge(
    cells: np.ndarray,
    steps: np.ndarray,
    bridges: np.ndarray,
    at: Int,
    heading: Int,
    turn: int,
    jump: int,
) -> bool:
    """Shade the shortest gap that the level of this turn allows, if there is one."""
    shortest, best_step = (min(jump, 1) if turn == _LEVEL_3 else jump) + 1, 0
    for choice in range(5 if turn == _LEVEL_5 else 3):
        way = (heading + _BRIDGE_TURNS[choice]) & 7
        # A diagonal bridge also lands on the two cells beside the corner that it points at.
        left, right = steps[(way - (way & 1)) & 7], steps[(way + (way & 1)) & 7]
        for gap in range(1, shortest):
            end = at + gap * steps[way]
            if cells[end] != _CROWN:
                break
            if max(cells[end + steps[way]], cells[end + left], cells[end + right]) == _SHADE:
                shortest, best_step = gap, steps[way]
                break
    if best_step == 0:
        return False
    for gap in range(1, shortest + 1):
        cells[at + gap * best_step] = _SHADE
    bridges[0] += 1
    bridges[bridges[0]] = at + best_step
    return True


@kernel
def _erase_inlet(cells: np.ndarray, steps: np.ndarray, at: Int) -> tuple[Int, Int]:
    """Erase from a dead end back to its mouth. Returns the mouth, and the side of the crown."""
    side = 0
    while True:
        exits, way_out = 0, 0
        for way in range(8):
            if cells[at + steps[way]] > _ERASED:
                exits, way_out = exits + 1, way
        if exits != 1:
            return at, side
        cells[at] = _ERASED
        at, side = at + steps[way_out], (way_out + 4) & 7


@kernel
def _close(
    cells: np.ndarray,
    steps: np.ndarray,
    queue: np.ndarray,
    labels: np.ndarray,
    inside: int,
    label: Int,
) -> bool:
    """Fill an outline, and label it if it holds a block."""
    cells[inside], labels[inside] = _CLOSED, label
    queue[0], done, size = inside, 0, 1
    while done < size:
        for way in range(0, 8, 2):
            at = queue[done] + steps[way]
            if cells[at] <= _ERASED:
                cells[at], labels[at] = _CLOSED, label
                queue[size] = at
                size += 1
        done += 1
    for index in range(size):
        at = queue[index]
        if labels[at + 1] == labels[at + steps[3]] == labels[at + steps[4]] == label:
            return True
    for index in range(size):
        labels[queue[index]] = 0
    return False


def fill_enclosed(labels: np.ndarray, widest: int) -> None:
    """In place, label each gap that meets one crown, within `widest` cells, on all four sides."""
    _fill_enclosed(labels, widest)


@kernel
def _fill_enclosed(labels: np.ndarray, widest: int) -> None:
    for row in range(1, len(labels) - 1):
        line, west = labels[row], 0
        for east in range(1, len(line)):
            label = line[east]
            if (1 < east - west <= widest + 1) & (label != 0) & (label == line[west]):
                for col in range(west + 1, east):
                    north, south = row - 1, row + 1
                    while labels[north, col] == 0 and north > max(row - widest, 0):
                        north -= 1
                    while labels[south, col] == 0 and south < min(row + widest, len(labels) - 1):
                        south += 1
                    if labels[north, col] == label and labels[south, col] == label:
                        line[col] = label
            west = east if label else west


def follow_valleys(
    brightness: np.ndarray, shaded: np.ndarray, upper: float, depth: float
) -> np.ndarray:
    """The bitmap of shaded material: `shaded`, local minima, and the valleys that join them.

    A valley cell is the lowest of a floor one to three cells wide, along a row, column or
    diagonal, whose two banks are more than `depth` above it. No valley is brighter than `upper`.
    """
    light = np.pad(brightness.astype(np.float32, copy=False), _VALLEY_FRAME, constant_values=np.nan)
    states = np.zeros(light.shape, np.uint8)
    flat, width = states.ravel(), light.shape[1]
    limits = np.float32(upper), np.float32(depth)
    in_bands(_mark_floors, len(brightness), light.ravel(), width, *limits, flat)
    inner = states[_VALLEY_FRAME:-_VALLEY_FRAME, _VALLEY_FRAME:-_VALLEY_FRAME]
    np.maximum(inner, shaded * np.uint8(_SEED), out=inner)
    _follow_valleys(flat, width, np.empty(flat.size, np.int32))
    return inner >= _SEED


@kernel
def _mark_floors(
    start: int,
    stop: int,
    light: np.ndarray,
    width: int,
    upper: float,
    depth: float,
    states: np.ndarray,
) -> None:
    """Mark valley floors, and as seeds those that no neighbour is below.

    The inner loops have no branches and index views from 0, so that they vectorise.
    """
    for row in range(start + _VALLEY_FRAME, stop + _VALLEY_FRAME):
        at, count = row * width + _VALLEY_FRAME, width - 2 * _VALLEY_FRAME
        line, marks = light[at:], states[at:]
        for step in (1, width, width + 1, width - 1):
            left_1, left_2, left_3 = (
                light[at - step :],
                light[at - 2 * step :],
                light[at - 3 * step :],
            )
            right_1, right_2, right_3 = line[step:], line[2 * step :], line[3 * step :]
            for col in range(count):
                low, bank = line[col], line[col] + depth
                dip = (left_1[col] >= low) & (right_1[col] >= low)
                # Whether the bank on each side is within one, two and three cells.
                left, right = left_1[col] > bank, right_1[col] > bank
                near_left, near_right = left | (left_2[col] > bank), right | (right_2[col] > bank)
                far_left = near_left | ((left_2[col] >= low) & (left_3[col] > bank))
                far_right = near_right | ((right_2[col] >= low) & (right_3[col] > bank))
                banked = (left & far_right) | (far_left & right) | (near_left & near_right)
                marks[col] |= np.uint8(dip & banked) | np.uint8(not dip) << 1
        for col in range(count):
            is_floor = (marks[col] & 1 == 1) & (line[col] <= upper)
            marks[col] = is_floor * (_FLOOR if marks[col] & 2 else _SEED)


@kernel
def _follow_valleys(states: np.ndarray, width: int, stack: np.ndarray) -> None:
    steps = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)
    for start in range(len(states)):
        if states[start] != _FLOOR:
            continue
        joined = False
        for step in steps:
            joined |= states[start + step] == _SEED
        if not joined:
            continue
        states[start] = _FOLLOWED
        stack[0], size = start, 1
        while size:
            size -= 1
            at = stack[size]
            for step in steps:
                if states[at + step] == _FLOOR:
                    states[at + step] = _FOLLOWED
                    stack[size] = at + step
                    size += 1
