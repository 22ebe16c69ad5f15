import numpy as np
import pytest
from hypothesis import given
from scipy import ndimage

from canopy.kernels.regions import zonal_argmax, zonal_bbox, zonal_count, zonal_max, zonal_mean
from tests.kernels.grids import (
    and_awkward_labels,
    and_awkward_surfaces,
    label_grids,
    noise_like,
    surfaces,
)


@given(label_grids())
@and_awkward_labels()
def test_counts_and_boxes_agree_with_numpy_and_scipy(labels):
    assert zonal_count(labels, 2).tolist() == [np.sum(labels == 1), np.sum(labels == 2)]
    expected = [
        [box[0].start, box[1].start, box[0].stop, box[1].stop] if box else [0, 0, 0, 0]
        for box in ndimage.find_objects(labels, 4)
    ]
    assert zonal_bbox(labels, 4).tolist() == expected


@given(surfaces())
@and_awkward_surfaces()
def test_statistics_agree_with_numpy(values):
    labels = (5 * noise_like(values)).astype(np.int32)
    means, highest, where = (f(labels, values, 3) for f in (zonal_mean, zonal_max, zonal_argmax))
    for zone in range(3):
        own = np.where(labels == zone + 1, values, np.nan)
        if np.isnan(own).all():
            assert np.isnan([means[zone], highest[zone]]).all()
            assert where[zone] in (np.flatnonzero(labels == zone + 1).tolist() or [-1])
        else:
            assert means[zone] == pytest.approx(np.nanmean(own), abs=1e-4)
            assert highest[zone] == own.flat[where[zone]] == np.nanmax(own)
            tied = np.argwhere(own == highest[zone])
            chosen = np.unravel_index(where[zone], own.shape)
            nearest = np.hypot(*(tied - tied.mean(axis=0)).T).min()
            assert np.hypot(*(chosen - tied.mean(axis=0))) == pytest.approx(nearest)


def test_grids_of_two_shapes_are_refused():
    with pytest.raises(ValueError, match="broadcast"):
        zonal_mean(np.ones((2, 3), np.int32), np.ones((3, 2)), 1)
