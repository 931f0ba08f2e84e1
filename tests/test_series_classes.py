"""Every class that we trust to its series kernel, against tracking."""

import warnings

import numpy as np
import pytest
import xtrack as xt
from rings import fodo_ring

import xmcmillan as xm
from xmcmillan._xsuite.classes import role_of, series_classes
from xmcmillan._xsuite.lines import placed_elements
from xmcmillan.algebra.links import AXES
from xmcmillan.algebra.polynomial import basis
from xmcmillan.expansion.inventory import Inventory
from xmcmillan.expansion.kinds import Kind, expand
from xmcmillan.ring.ring import Ring

EDGES = {"edge_entry_active": True, "edge_exit_active": True}
FACES = {"edge_entry_model": "full", "edge_exit_model": "full", "edge_entry_angle": 0.1}
FACES |= {"edge_exit_angle": -0.05, "edge_entry_fint": 0.5, "edge_entry_hgap": 0.02}
ERRORS = {"knl": [1e-4, 0, 0.3], "ksl": [0, 1e-3]}
REFERENCE = {"mass0": xt.PROTON_MASS_EV, "p0c": 2e9, "chi": 0.9, "charge_ratio": 1.0, "delta": 0.02}


def thick():
    return [
        xt.Bend(length=0.3, angle=0.03, k1=0.2, k2=0.5, **FACES, **ERRORS),
        xt.RBend(length_straight=0.3, angle=0.03, k1=0.1, **FACES),
        xt.Quadrupole(length=0.2, k1=0.5, **EDGES, **ERRORS),
        xt.Sextupole(length=0.2, k2=3, **EDGES),
        xt.Octupole(length=0.2, k3=300, **EDGES),
        xt.Multipole(length=0.2, isthick=True, **ERRORS),
        xt.Cavity(length=0.2, voltage=1e5, frequency=1e7, phase=0.3),
    ]


def sliced(elements, mode):
    line = xt.Line(elements)
    line.slice_thick_elements([xt.Strategy(xt.Teapot(2, mode=mode))])
    return line


def every_class():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some are deprecated
        whole = [
            *(xt.Drift(length=0.3), xt.DriftExact(length=0.3), xt.Device(length=0.3)),
            xt.Magnet(length=0.2, k1=0.03, k3=20),
            xt.MagnetEdge(model="full", kn=[0.1, 0.5], ks=[0, 0], face_angle=0.1, length=1),
            xt.MultipoleEdge(kn=[0, 0.5], ks=[0, 0.1], order=1),
            xt.DipoleEdge(k=0.3, e1=0.2, e1_fd=0.01, hgap=0.02, fint=0.5, rot_s_rad=0.1),
            xt.DipoleEdge(k=0.3, e1=0.2, hgap=0.02, fint=0.5, model="full"),
            xt.DipoleEdge(k=0.3, e1=0.2, hgap=0.02, fint=0.5, model="full", side="exit"),
            xt.DipoleEdge(k=0.3, e1=0.2, model="suppressed"),
            xt.Wedge(angle=0.1, k=0.2, k1=0.3),
            xt.UniformSolenoid(length=0.3, ks=0.4),
            xt.Translation(shift_x=1e-3, shift_y=2e-3),
            xt.Rotation(rot_x_rad=0.01, rot_y_rad=0.02, rot_s_rad=0.3),
            xt.XYShift(dx=1e-3, dy=2e-3),
            *(cls(angle=1.0) for cls in (xt.SRotation, xt.XRotation, xt.YRotation)),
            *(xt.ReferenceEnergyIncrease(Delta_p0c=1e7), xt.ReferenceEnergyChange(p0c=1.99e9)),
        ]
        cut = [xt.Drift(length=0.3), xt.DriftExact(length=0.3), xt.Device(length=0.3)]
        cut += [xt.UniformSolenoid(length=0.3, ks=0.4)]
        drift = xt.Line([xt.Drift(length=0.3, model="exact")])
        drift.cut_at_s([0.1])
        return [
            drift,
            xt.Line(whole + thick()),
            sliced([*thick(), xt.CrabCavity(length=0.2)], "thin"),
            sliced(thick() + cut, "thick"),
        ]


def test_each_trusted_kernel_equals_tracking():
    terms, seen = basis(4, 5), set()
    centre = np.array([2e-3, -1e-3, 1e-3, 2e-3])
    offsets = np.random.default_rng(0).uniform(-5e-4, 5e-4, (4, 6))
    start, names = centre[:, None] + offsets, ("x", "px", "y", "py")
    blank = xt.Particles(**dict(zip(names, start, strict=True)), **REFERENCE)
    for line in every_class():
        line.particle_ref = xt.Particles(**REFERENCE)
        line.build_tracker().track_flags.XS_FLAG_KILL_CAVITY_KICK = True
        elements, parents = placed_elements(line)
        for i, body in enumerate(Inventory(Ring(line), align=False).bodies):
            if body is None:
                continue
            change = expand([Kind(body, (*REFERENCE.items(),))], centre[None], AXES, terms)[0]
            line.track(particles := blank.copy(), ele_start=i, num_elements=1)
            miss = start + terms.evaluate(change, offsets) - [getattr(particles, n) for n in names]
            assert np.abs(miss).max() < 1e-13, elements[i]
            seen.add(type(elements[i]))
    assert seen == series_classes()


def test_a_class_that_we_have_not_compared_is_probed():
    class Later(xt.Quadrupole):
        pass

    assert role_of(Later) == role_of(xt.RFMultipole) == role_of(xt.CrabCavity) == "probed"
    assert xm.one_turn_map(fodo_ring(e=xt.RFMultipole(knl=[0, 0.01]))).probed == ("e",)


def test_dipole_edges_need_no_probes():
    line = fodo_ring(e=xt.DipoleEdge(k=0.3, e1=0.2, model="full", hgap=0.02, fint=0.5))
    assert xm.nonlinear_twiss(line, 0, method="series").tune == pytest.approx(
        line.twiss4d(chrom=False).qx
    )
