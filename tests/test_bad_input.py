"""Each error names its cause and its cure."""

import numpy as np
import pytest
import xtrack as xt
from rings import arc, fodo_ring, henon, low_order, ring_of, thin_lens_ring
from test_probing import PythonLens

import xmcmillan as xm


def configured(change):
    line = fodo_ring()
    change(line)
    return line


class Wake:
    def track(self, particles):
        particles.px += 1e-3 * particles.x.std()


class Clock:
    def track(self, particles):
        particles.px += 1e-6 * np.sin(particles.at_turn)


class Collective(PythonLens):
    iscollective = True


def rf_arc(**more):
    rf = {"voltage_rf": [1e6], "frequency_rf": [4e8], "phase_rf": [np.pi]}
    return arc(
        0.31,
        longitudinal_mode="nonlinear",
        momentum_compaction_factor=0.1,
        length=100,
        **rf,
        **more,
    )


REFUSED = {
    "unstable in plane x.*Match": lambda: thin_lens_ring(0.45, [0, 0.1]),
    "unstable in plane y": lambda: ring_of(arc=arc(0.2, qy=0.48), q=xt.Multipole(knl=[0, -0.05])),
    "unstable in plane": lambda: fodo_ring(q=xt.Quadrupole(length=1, k1=300)),
    "No closed orbit.*off the integer": lambda: thin_lens_ring(1.0, [1e-4]),
    "No closed orbit.*reduce": lambda: thin_lens_ring(0.31, [0.1, 0, 10]),
    "breaks down in element 'bad'": lambda: fodo_ring(bad=xt.Multipole(knl=[0, 0, np.nan])),
    "no reference particle.*set_particle_ref": lambda: xt.Line([arc(0.31)]),
    "empty": lambda: ring_of(),
    "lost on 'jaw'.*aperture": lambda: fodo_ring(jaw=xt.LimitRect(min_x=1e-3, max_x=2e-3)),
    "lost on 'pinhole'": lambda: fodo_ring(pinhole=xt.LimitEllipse(a=1e-6, b=1e-6)),
    "lost on 'both'": lambda: fodo_ring(both=xt.LimitRectEllipse(a=0.01, b=0.01, shift_x=0.02)),
    "Radiation.*configure_radiation": lambda: configured(lambda li: li.configure_radiation("mean")),
    "radiation damping.*arc": lambda: ring_of(arc=arc(0.31, damping_rate_px=1e-3)),
    "acceleration": lambda: fodo_ring(up=xt.ReferenceEnergyIncrease(Delta_p0c=1e7)),
    "time-dependent.*enable_time_dependent_vars": lambda: configured(
        lambda line: setattr(line, "enable_time_dependent_vars", True)
    ),
    "'arc' is time-dependent or random": lambda: ring_of(arc=arc(0.31, gauss_noise_ampl_px=1e-7)),
    "'clock' is time-dependent": lambda: fodo_ring(clock=Clock()),
    "changes the momentum by 0.0028.*gain": lambda: fodo_ring(
        gain=xt.LineSegmentMap(energy_increment=5e6)
    ),
    r"collective elements \(sc\)": lambda: fodo_ring(sc=Collective(np.zeros_like)),
    "'wake' is collective": lambda: fodo_ring(wake=Wake()),
    "'kink' is not smooth": lambda: fodo_ring(kink=PythonLens(lambda x: 0.01 * np.abs(x))),
    "XTRACK_USE_EXACT_DRIFTS.*configure_drift_model": lambda: configured(
        lambda line: line.config.update({"XTRACK_USE_EXACT_DRIFTS": True})
    ),
}


@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.parametrize("function", [xm.one_turn_map, xm.nonlinear_twiss])
def test_refused_rings(message, function):
    only_series = "smooth" in message or "DRIFTS" in message  # which the default method fits
    options = {"gauge": "mcmillan"} if only_series and function is xm.nonlinear_twiss else {}
    with pytest.raises(xm.PhysicsError, match=message):
        function(REFUSED[message](), **options)


@pytest.mark.parametrize(
    "tune, order, name",
    [
        (1 / 3, 1, "1/3"),
        (2 / 3 + 3e-7, 6, "2/3"),
        (0.25, 2, "1/4"),
        (0.4, 3, "2/5"),
        (0.5, 0, "1/2"),
        (1.0, 0, "integer"),
    ],
)
def test_a_resonance_that_the_order_reaches(tune, order, name):
    with pytest.raises(xm.PhysicsError, match=f"{name}.*Move the tune"):
        xm.nonlinear_twiss(thin_lens_ring(tune, [0, 0, 1, 10]), order=order, gauge="mcmillan")


@pytest.mark.parametrize("tune, order", [(0.5, 6), (1.0, 6), (2 / 7, 5), (0.3, 8)])
def test_a_resonance_that_has_no_resonant_invariant(tune, order):
    with pytest.raises(xm.PhysicsError, match="resonance.*Move the tune"):
        xm.nonlinear_twiss(thin_lens_ring(tune, [0, 0, 1, 10]), order=order)
    with pytest.raises(xm.PhysicsError, match="reaches no resonance"):
        xm.nonlinear_twiss(henon(0.47), gauge="resonant")


@low_order
def test_a_resonance_beyond_the_order():
    assert np.isfinite(xm.nonlinear_twiss(thin_lens_ring(0.4, [0, 0, 1]), order=2).detuning)
    nt = xm.nonlinear_twiss(thin_lens_ring(0.25, [0, 0, 1]), order=1)
    with pytest.warns(xm.PhysicsWarning, match="detuning is not defined"):
        assert np.isnan(nt.detuning)
    assert np.isfinite(nt.invariant.coefficients).all()


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"at": "sxx"}, ValueError, "'sxx' is not in the line. Did you mean sx"),
        ({"at": "qf"}, ValueError, "ambiguous.*qf::0, qf::1"),
        ({"at": 3}, TypeError, "name of an element"),
        ({"order": 21}, ValueError, "limit.*0 to 20"),
        ({"order": 10**6}, ValueError, "limit"),
        ({"order": -1}, ValueError, "limit"),
        ({"order": 2.5}, TypeError, "integer"),
        ({"plane": "z"}, ValueError, "plane must be one of"),
        ({"gauge": "paper"}, ValueError, "'averaged', 'mcmillan'"),
        ({"method": "guess"}, ValueError, "method must be one of"),
        ({"delta0": np.nan}, ValueError, "delta0"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        xm.nonlinear_twiss(fodo_ring(), **arguments)


def test_limits_are_reachable_and_enforced():
    line = thin_lens_ring(0.337, [0, 0, 1])
    assert xm.one_turn_map(line, order=24).order == 24
    assert xm.nonlinear_twiss(line, order=20).separatrix.error < 1e-6
    with pytest.raises(ValueError, match="limit.*1 to 24"):
        xm.one_turn_map(line, order=25)


def test_misused_maps():
    with pytest.raises(ValueError, match="needs a map of order 7"):
        xm.nonlinear_twiss(henon(0.31, 3))
    with pytest.raises(ValueError, match="pass the line"):
        xm.nonlinear_twiss(henon(0.31), at="qf")
    with pytest.raises(xm.PhysicsError, match="unstable"):
        xm.nonlinear_twiss(xm.TaylorMap.from_function(lambda q, p: (p, -q + 2.1 * p), 3), order=1)
    with pytest.raises(xm.PhysicsError, match="cannot cross arc"):
        xm.one_turn_map(thin_lens_ring(0.31, [0]), method="series")
    with pytest.warns(xm.PhysicsWarning, match="not symplectic"):
        xm.nonlinear_twiss(xm.TaylorMap.from_function(lambda q, p: (p, 0.3 * p - 0.99 * q), 9))


@pytest.mark.parametrize(
    "element, cause",
    [
        (lambda: xt.Multipole(ksl=[0, 1e-3]), ": linear coupling"),
        (lambda: xt.Multipole(ksl=[1e-4]), "vertical orbit"),
        (lambda: xt.Multipole(ksl=[0, 0, 1]), "nonlinear coupling of order 2"),
        (lambda: xt.UniformSolenoid(length=0.1, ks=0.1), "solenoids"),
    ],
)
def test_leaving_the_plane_warns(element, cause):
    with pytest.warns(xm.PhysicsWarning, match=f"Plane x is not invariant.*{cause}") as caught:
        m = xm.one_turn_map(fodo_ring(e=element()), order=5)
    assert len(caught) == 1 and caught[0].filename == __file__
    with pytest.warns(xm.PhysicsWarning, match="not invariant"):
        assert "not invariant" in str(xm.nonlinear_twiss(m, order=2))
    assert xm.nonlinear_twiss(fodo_ring(e=element()), order=2).warnings == ()  # the eigenmode


def test_sextupoles_take_motion_out_of_the_vertical_plane():
    with pytest.warns(xm.PhysicsWarning, match="Plane y is not invariant"):
        xm.one_turn_map(fodo_ring(), plane="y")


def test_rf_that_cannot_be_frozen_warns_only_where_it_matters():
    assert xm.nonlinear_twiss(ring_of(arc=rf_arc()), delta0=1e-3).tune == pytest.approx(0.31)
    with pytest.warns(xm.PhysicsWarning) as caught:
        xm.one_turn_map(ring_of(arc=rf_arc(dx=0.01)))
    assert any("'arc' couples longitudinal" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "element",
    [
        lambda: xt.Multipole(knl=[0, 0, 0, 0, 0, 0, 0, 0, np.nan]),
        lambda: xt.Multipole(ksl=[0, 0, np.inf]),
        lambda: xt.Quadrupole(length=0.1, k1=np.nan),
        lambda: xt.Octupole(length=0.1, k3=np.nan),
        lambda: xt.Bend(length=0.1, angle=np.nan),
        lambda: xt.Drift(length=np.nan),
        lambda: xt.Sextupole(length=0.1, k2=1, shift_x=np.nan),
        lambda: xt.DipoleEdge(k=np.nan, e1=0.1),
    ],
)
@pytest.mark.parametrize("function", [xm.one_turn_map, xm.detuning])
def test_nan_strengths_are_refused_by_name(element, function):
    line = fodo_ring(bad=element())
    with pytest.raises(xm.PhysicsError, match="'bad'.*NaN"):
        function(line)


def test_a_line_past_the_size_limit():
    line = xt.Line({"m": xt.Marker()}, ["m"] * 200_001)
    with pytest.raises(xm.PhysicsError, match="200,001 elements, past the limit"):
        xm.nonlinear_twiss(line, order=20)


def test_a_default_momentum_of_twiss_does_not_pass_silently():
    line = fodo_ring()
    line.twiss_default["delta0"] = 1e-2
    with pytest.warns(xm.PhysicsWarning, match="twiss_default"):
        xm.detuning(line)
