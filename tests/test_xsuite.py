"""Pins what xmcmillan/_xsuite/ assumes of Xsuite's private names."""

import numpy as np
import pytest
import xtrack as xt
from rings import fodo_ring

from xmcmillan._xsuite.lines import placed_elements
from xmcmillan._xsuite.series import SeriesTracker, series_classes
from xmcmillan.maps import series
from xmcmillan.maps.polynomial import basis


def test_series_classes():
    classes = series_classes()
    assert {xt.Bend, xt.ThinSliceBendEntry, xt.DriftSlice, xt.Cavity} <= classes
    assert not {xt.DipoleEdge, xt.LineSegmentMap, xt.LimitRectEllipse} & classes


def test_small_descriptor_and_record_equal_the_public_route():
    line, terms = fodo_ring(), basis(2, 3)
    line.slice_thick_elements([xt.Strategy(xt.Teapot(2))])
    tracker = SeriesTracker(*placed_elements(line), {"p0c": 2e9, "delta": 1e-3})
    coordinates, record = tracker.prepare(series.descriptor(terms), series.positions(terms))
    for coordinate, p in zip(coordinates, terms.linear(np.eye(4, 2)), strict=True):
        series.assign(coordinate, p, terms)
    assert tracker.track(0, 40) is None

    public = xt.ParticlesTpsa(order=3, p0c=2e9, delta=1e-3)
    line.track(public, num_elements=39)
    expected = public.coefficient("px", np.pad(terms.exponents, ((0, 0), (0, 4))))
    np.testing.assert_allclose(record[39, 1], expected, rtol=1e-12)


def test_a_missing_name_gives_a_clear_message(monkeypatch):
    tracker = SeriesTracker([xt.Marker()], {}, {"p0c": 1e9})
    monkeypatch.delattr(xt.ParticlesTpsa, "_build_xobject")
    with pytest.raises(RuntimeError, match="Install the versions"):
        tracker.prepare(series.descriptor(basis(2, 1)), [0])
