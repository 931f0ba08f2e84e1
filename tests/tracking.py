"""Errors for a ring, and references from plain tracking. Nothing here uses xmcmillan."""

import numpy as np
import xtrack as xt
from scipy.optimize import fsolve


def track(line, x, px, turns=1, at=None, delta=0.0, plane="x"):
    """Coordinates (2, particle, turns + 1) at `at`, with the RF off; NaN once lost."""
    x, px = np.broadcast_arrays(np.atleast_1d(x), px)
    particles = line.build_particles(**{plane: x, f"p{plane}": px}, delta=delta, mode="set")
    start = 0 if at is None else list(line.get_table().name).index(at)
    line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True
    history = [np.array([x, px])]
    for _ in range(turns):
        line.track(particles, ele_start=start, num_elements=len(line.element_names))
        order = np.argsort(particles.particle_id)
        now = np.array([getattr(particles, name)[order] for name in (plane, f"p{plane}")])
        history.append(np.where(particles.state[order] > 0, now, np.nan))
    line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = False
    return np.stack(history, axis=-1)


def amplitude(orbit, beta, alpha, centre=(0, 0)):
    """sqrt(2 J) exp(i phi), where phi grows with time."""
    x, px = orbit[0] - centre[0], orbit[1] - centre[1]
    return (x - 1j * (alpha * x + beta * px)) / np.sqrt(beta)


def birkhoff_mean(values):
    t = np.arange(1, values.shape[-1] + 1) / (values.shape[-1] + 1)
    return np.average(values, axis=-1, weights=np.exp(-1 / (t * (1 - t))))


def signed_tune(h):
    """In (0, 1), from the phase advance turn by turn."""
    return birkhoff_mean(np.angle(h[..., 1:] / h[..., :-1]) % (2 * np.pi)) / (2 * np.pi)


def enclosed_area(h):
    """Of the curve that one orbit fills."""
    h = h[np.argsort(np.angle(h))]
    return abs(np.sum((np.conj(h) * np.roll(h, -1)).imag)) / 2


def tracked_detuning(line, x, turns=500, at=None, delta=0.0):
    """dQ/dJ from orbits at x and 2 x from the closed orbit, extrapolated to J = 0."""
    tw = line.twiss4d(delta0=delta, chrom=False)
    beta, alpha, *centre = (tw[name, at or 0] for name in ("betx", "alfx", "x", "px"))
    offsets = x * np.array([1e-3, 1, 2])
    orbit = track(line, centre[0] + offsets, centre[1], turns, at, delta)
    h = amplitude(orbit, beta, alpha, centre)
    return np.polyfit(birkhoff_mean(np.abs(h) ** 2) / 2, signed_tune(h), 2)[1]


def periodic_points(line, guesses, period, at=None, delta=0.0):
    def miss(point):
        return track(line, *point, period, at, delta)[:, 0, -1] - point

    return np.array([fsolve(miss, guess, xtol=1e-12, full_output=True)[0] for guess in guesses])


def saddle_error(line, nt):
    """The largest distance of K's saddles from the tracked orbit, against its radius."""
    found = nt.separatrix
    true = periodic_points(line, found.saddles, found.period, nt.at, nt.delta0)
    image = track(line, *true.T, found.period, nt.at, nt.delta0)[..., -1].T
    np.testing.assert_allclose(image, true, atol=1e-11, rtol=0)
    ours, true = (amplitude(p.T, nt.beta, nt.alpha, nt.closed_orbit) for p in (found.saddles, true))
    return np.max(np.abs(ours - true) / np.abs(true))


def track_modes(line, actions, turns, delta=0.0):
    """From linear actions (2, n): the orbits (4, n, turns), and both modes' complex amplitudes."""
    tw = line.twiss4d(delta0=delta, chrom=False)
    modes, centre = (
        tw.W_matrix[0, :4, :4],
        np.array([tw[name][0] for name in ("x", "px", "y", "py")]),
    )
    x, px, y, py = centre[:, None] + modes[:, 0::2] @ np.sqrt(2 * np.asarray(actions))
    particles = line.build_particles(x=x, px=px, y=y, py=py, delta=delta, mode="set")
    line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True
    line.track(particles, num_turns=turns, turn_by_turn_monitor=True)
    line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = False
    record = line.record_last_track
    orbit = np.array([record.x, record.px, record.y, record.py])
    w = np.tensordot(np.linalg.inv(modes), orbit - centre[:, None, None], axes=1)
    return orbit, w[0::2] - 1j * w[1::2]


def tracked_matrix(line, action, turns=1000, delta=0.0):
    """dQi/dJj from signed phases, by central differences about small equal actions."""
    h = track_modes(line, action * np.array([[1.5, 0.5, 1, 1], [1, 1, 1.5, 0.5]]), turns, delta)[1]
    tunes, actions = signed_tune(h), birkhoff_mean(np.abs(h) ** 2) / 2
    return (tunes[:, ::2] - tunes[:, 1::2]) @ np.linalg.inv(actions[:, ::2] - actions[:, 1::2])


def misalign(line, rms, seed):
    """Shift [m] and roll [rad] each quadrupole and sextupole."""
    rng = np.random.default_rng(seed)
    for element in map(line.get, dict.fromkeys(line.element_names)):
        if isinstance(element, xt.Quadrupole | xt.Sextupole):
            element.shift_x, element.shift_y, element.rot_s_rad = rms * rng.normal(size=3)
    return line
