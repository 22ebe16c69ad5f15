"""The corrections of all lines together, from their crowns and their sidelap.

The sidelap shows the same trees twice, so what differs there is light and view angle, never the
forest. It cannot show a trend that all lines share, and there the crowns decide.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.sparse.csgraph import connected_components

from canopy.correction.flight_line import Line
from canopy.correction.sidelap import Sidelap, difference
from canopy.correction.view_angle import Correction, CrownMeans, Form, ViewCurves

_STRIPS = 12
_MOST_STRIPS_APART = 6
_DARKEST_SHARE = 0.01
_ROBUST_ROUNDS = 12
# A wrong offset bends spectra and a wrong gain hardly does, so an offset must fit clearly better.
_OFFSET_EVIDENCE = 2.0
_TINY = 1e-12

# The errors and sizes below are shares of a band's mean.
_SIDELAP_ERROR, _LEAST_FOREST_ERROR = 0.002, 0.002
# Lines that differ by less than this agree.
_AGREEMENT = 0.01
# Of each power of the position in swath widths, for each unit of difference in the sidelap.
_BRIGHTNESS_TERMS, _COLOUR_TERMS = np.array([[1.0, 3, 4, 4], [0.3, 1.5, 2, 2]])
# With no sidelap, the differences that are assumed.
_USUAL_BRIGHTNESS, _USUAL_COLOUR = 0.3, 0.04
# Each strip is in several steps, and neighbouring strips are alike, so a step counts for less.
_STEP_WEIGHT = 0.06
# Lines that are flown in one direction have nearly the same curve.
_SHARED_VARIANCE = 0.95


class _Differences(NamedTuple):
    """Observed `values` (row, band), which the effects explain as `terms` (row, line, power)."""

    terms: np.ndarray
    values: np.ndarray


def leckies_corrections(lines: Sequence[Line], normalize: bool) -> list[Correction]:
    """Each line's own additive curve, and one level at nadir (Leckie et al. 2005)."""
    corrections = [Correction("additive", line.curves) for line in lines]
    level = np.mean([line.curves.at_nadir for line in lines], axis=0)
    return [c.shifted(-level if normalize else -c.effect.at_nadir) for c in corrections]


def fit_corrections(
    lines: Sequence[Line], sidelaps: Sequence[Sidelap], form: Form | None, normalize: bool
) -> list[Correction]:
    """Unless a form is given, that which leaves the least difference in the sidelap."""
    if not sidelaps:
        form = form or _likelier_form(lines)
        if form == "additive":
            return leckies_corrections(lines, normalize)
    forms: tuple[Form, ...] = (form,) if form else ("gain", "additive")
    corrections = min(
        (_adjusted(lines, sidelaps, each) for each in forms),
        key=lambda fitted: sum(difference(sidelap, fitted) for sidelap in sidelaps),
    )
    return corrections if normalize else [c.shifted(-c.effect.at_nadir) for c in corrections]


def _likelier_form(lines: Sequence[Line]) -> Form:
    """A gain keeps the ratios of bands, and of sun to shade. An offset keeps their differences."""
    misfits = np.zeros(2)
    for line in lines:
        from_nadir_m, contrast = _strip_means(line, line.contrasts)
        curves = line.curves.at(from_nadir_m)
        level, brightness = curves.mean(), curves.mean(axis=0)
        kept = np.vstack([contrast.T / (contrast.mean() + _TINY), (curves - brightness) / level])
        weights = np.append(1, np.full(len(curves), 1 / len(curves)))
        misfits += (kept * level / brightness).var(axis=1) @ weights, kept.var(axis=1) @ weights
    return "gain" if misfits[0] < _OFFSET_EVIDENCE * misfits[1] else "additive"


def _adjusted(lines: Sequence[Line], sidelaps: Sequence[Sidelap], form: Form) -> list[Correction]:
    """Lines that sidelap joins are fitted as one block, and blocks are levelled by their crowns."""
    joined = np.eye(len(lines))
    for first, second in sidelaps:
        joined[first.line, second.line] = 1
    count, block_of = connected_components(joined, directed=False)
    corrections: dict[int, Correction] = {}
    levels = []
    for block in range(count):
        members = {n: line for n, line in enumerate(lines) if block_of[n] == block}
        own = [sidelap for sidelap in sidelaps if sidelap[0].line in members]
        corrections |= _block_corrections(members, own, form)
        levels.append(np.mean([crown_level(lines[n], corrections[n]) for n in members], axis=0))
    excess = _relative(np.array(levels), np.mean(levels, axis=0), form)
    excess *= _units(np.mean(levels, axis=0), form)
    return [corrections[n].shifted((excess - excess.mean(0))[b]) for n, b in enumerate(block_of)]


def crown_level(line: Line, correction: Correction) -> np.ndarray:
    """The mean of a line's crowns in each band, once corrected."""
    from_nadir_m = line.curves.track.from_nadir_m(line.means.x, line.means.y)
    return np.average(correction.applied(line.means.values.T, from_nadir_m), 1, line.means.cells)


def _block_corrections(
    lines: dict[int, Line], sidelaps: Sequence[Sidelap], form: Form
) -> dict[int, Correction]:
    level = np.mean([line.curves.at_nadir for line in lines.values()], axis=0)
    degree = max(line.curves.degree for line in lines.values())
    curves = {number: _widened(line.curves, number, sidelaps) for number, line in lines.items()}

    def terms(number: int, from_nadir_m: np.ndarray) -> np.ndarray:
        powers = polynomial.polyvander(curves[number].position(from_nadir_m), degree)
        return powers[:, None] * (np.array(list(lines)) == number)[:, None]

    steps, seams = [], []
    for number, line in lines.items():
        from_nadir_m, means = _strip_means(line, line.means)
        strips = terms(number, from_nadir_m), _relative(means, level, form)
        for apart in range(1, _MOST_STRIPS_APART + 1):
            steps.append(_Differences(*(part[apart:] - part[:-apart] for part in strips)))
    for sidelap in sidelaps:
        first, second = (_relative(view.values.T, level, form) for view in sidelap)
        blocks = np.subtract(*(terms(view.line, view.from_nadir_m) for view in sidelap))
        for strip in np.array_split(np.argsort(sidelap[0].from_nadir_m, kind="stable"), _STRIPS):
            # The median ignores a cloud or a vehicle that only one line shows.
            usual = np.median(first[strip] - second[strip], axis=0, keepdims=True)
            seams.append(_Differences(blocks[strip].mean(axis=0, keepdims=True), usual))
    azimuths_deg = np.array([each.track.azimuth_deg for each in curves.values()])
    fitted = _fit_effects(steps, seams, azimuths_deg, _units(level, "additive"))
    fitted *= _units(level, form)
    return {
        number: Correction(form, replace(curves[number], coefficients=coefficients))
        for number, coefficients in zip(lines, fitted, strict=True)
    }


def _widened(curves: ViewCurves, number: int, sidelaps: Sequence[Sidelap]) -> ViewCurves:
    """Trusted across the line's sidelap too, where it may have no crowns."""
    seen = [view.from_nadir_m for sidelap in sidelaps for view in sidelap if view.line == number]
    from_nadir_m = np.concatenate([curves.span_m, *seen])
    return replace(curves, span_m=(from_nadir_m.min(), from_nadir_m.max()))


def _strip_means(line: Line, parts: CrownMeans) -> tuple[np.ndarray, np.ndarray]:
    """The position and the mean values of crowns or blocks, in strips along the line."""
    from_nadir_m = line.curves.track.from_nadir_m(parts.x, parts.y)
    table = np.column_stack([from_nadir_m, parts.values])
    strips = np.array_split(np.argsort(from_nadir_m, kind="stable"), min(_STRIPS, len(table)))
    means = np.array([np.average(table[strip], 0, parts.cells[strip]) for strip in strips])
    return means[:, 0], means[:, 1:]


def _relative(values: np.ndarray, level: np.ndarray, form: Form) -> np.ndarray:
    """Values (row, band) on the scale where this form of effect adds, in shares of the level."""
    shares = values / _units(level, "additive")
    return np.log(shares.clip(_DARKEST_SHARE)) if form == "gain" else shares


def _units(level: np.ndarray, form: Form) -> np.ndarray:
    return np.ones_like(level) if form == "gain" else level.clip(_DARKEST_SHARE * level.max())


def _fit_effects(
    steps: list[_Differences],
    seams: list[_Differences],
    azimuths_deg: np.ndarray,
    level: np.ndarray,
) -> np.ndarray:
    """Coefficients (line, power, band). Brightness and colour are apart, so that one may stay.

    An effect is expected to be about as large as the difference that it leaves in the sidelap.
    """
    terms, values = map(np.concatenate, zip(*steps, *seams, strict=True))
    is_seam = np.arange(len(values)) >= len(values) - len(seams)
    shares = np.sqrt(level) / np.sqrt(level).sum()  # The darkest bands are the noisiest.
    brightness = values @ shares[:, None] * np.ones_like(shares)
    fitted = np.zeros((*terms.shape[1:], len(level)))
    for part, usual, term_sizes in (
        (brightness, _USUAL_BRIGHTNESS, _BRIGHTNESS_TERMS),
        (values - brightness, _USUAL_COLOUR, _COLOUR_TERMS),
    ):
        size = np.sqrt(np.mean(part[is_seam] ** 2 @ shares)) if seams else usual
        if size > _AGREEMENT:
            prior = _prior_precision(azimuths_deg, size * term_sizes[: terms.shape[2]])
            found = _solve(terms.reshape(len(terms), -1), part, is_seam, shares, prior)
            fitted += found.reshape(fitted.shape)
    return fitted


def _solve(
    terms: np.ndarray,
    values: np.ndarray,
    is_seam: np.ndarray,
    shares: np.ndarray,
    prior: np.ndarray,
) -> np.ndarray:
    """Reweighted least squares, in which a large step, as at a stand's border, counts for little.

    All bands share the weights, or their errors would differ and make spectra ragged.
    """
    fitted = np.zeros((terms.shape[1], len(shares)))
    for _ in range(_ROBUST_ROUNDS):
        squares = (values - terms @ fitted) ** 2 @ shares
        variances = 4 * np.quantile(squares[~is_seam], 0.25) + squares + _LEAST_FOREST_ERROR**2
        weighted = terms.T * np.where(is_seam, _SIDELAP_ERROR**-2, _STEP_WEIGHT / variances)
        fitted = np.linalg.solve(prior + weighted @ terms, weighted @ values)
    return fitted


def _prior_precision(azimuths_deg: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each line has a level of its own. A line flown the other way has its curve mirrored."""
    alike, own = np.cos(np.radians(azimuths_deg[:, None] - azimuths_deg)), np.eye(len(azimuths_deg))
    covariance = np.zeros((len(own), len(sizes)) * 2)
    for power, size in enumerate(sizes):
        shared = _SHARED_VARIANCE if power else 0.0
        between_lines = shared * alike**power + (1 - shared) * own
        covariance[:, power, :, power] = size**2 * between_lines
    return np.linalg.inv(covariance.reshape(len(own) * len(sizes), -1))
