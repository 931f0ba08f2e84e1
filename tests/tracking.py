"""Errors for a ring, and references from plain tracking. Nothing here uses xmcmillan."""

from itertools import pairwise

import numpy as np
import xtrack as xt


def track(line, x, px, turns=1, at=None, delta=0.0, plane="x"):
    """Coordinates (2, particle, turns + 1) at `at`, with the RF off; NaN once lost."""
    x, px = np.broadcast_arrays(np.atleast_1d(x), px)
    particles = line.build_particles(**{plane: x, f"p{plane}": px}, delta=delta, mode="set")
    rows = line.element_names if at in (None, *line.element_names) else line.get_table().name
    start = 0 if at is None else list(rows).index(at)
    line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True
    names = plane, f"p{plane}"
    if start == 0 and 10 < turns < 1e5 / len(x):  # in one call, where a monitor is small
        line.track(particles, num_turns=turns + 1, turn_by_turn_monitor=True)
        record = line.record_last_track
        history = np.where(record.state > 0, [getattr(record, name) for name in names], np.nan)
    else:
        history = np.zeros((2, len(x), turns + 1))
        history[..., 0] = x, px
        for turn in range(1, turns + 1):
            line.track(particles, ele_start=start, num_elements=len(line.element_names))
            now = np.where(particles.state > 0, [getattr(particles, n) for n in names], np.nan)
            history[:, particles.particle_id, turn] = now
    line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = False
    return history


def amplitude(orbit, beta, alpha, centre=(0, 0)):
    """sqrt(2 J) exp(i phi), where phi grows with time."""
    x, px = orbit[0] - centre[0], orbit[1] - centre[1]
    return (x - 1j * (alpha * x + beta * px)) / np.sqrt(beta)


def birkhoff_mean(values):
    t = np.arange(1, values.shape[-1] + 1) / (values.shape[-1] + 1)
    return np.average(values, axis=-1, weights=np.exp(-1 / (t * (1 - t))))


def kaiser_mean(values):
    """Reaches six digits in half the turns that Birkhoff's weights need, but gains no more."""
    return np.average(values, axis=-1, weights=np.kaiser(values.shape[-1], 16))


def signed_tune(h, mean=birkhoff_mean):
    """In (0, 1), from the phase advance turn by turn."""
    return mean(np.angle(h[..., 1:] / h[..., :-1]) % (2 * np.pi)) / (2 * np.pi)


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
    mean = birkhoff_mean if turns > 500 else kaiser_mean
    return np.polyfit(mean(np.abs(h) ** 2) / 2, signed_tune(h, mean), 2)[1]


def periodic_points(line, guesses, period, at=None, delta=0.0):
    """By Newton's method, on all of them at once."""
    points = np.array(guesses, float)
    steps = 1e-6 * np.maximum(np.abs(points).max(axis=0), 1e-4 * np.abs(points).max())
    offsets = np.vstack([np.zeros(2), np.diag(steps), -np.diag(steps)])
    for _ in range(30):
        starts = (points[:, None] + offsets).reshape(-1, 2)
        ends = track(line, *starts.T, period, at, delta)[..., -1].T
        miss = (ends - starts).reshape(-1, 5, 2)
        slopes = (miss[:, 1:3] - miss[:, 3:]).transpose(0, 2, 1) / (2 * steps)
        change = np.linalg.solve(slopes, miss[:, 0, :, None])[..., 0]
        points -= change
        if (np.abs(change) < 1e-3 * steps).all():  # the next would be a millionth of this
            return points
    raise RuntimeError("No periodic orbit near the guesses.")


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
    return next(_growing_orbits(line, actions, [turns], delta))


def _growing_orbits(line, actions, lengths, delta):
    tw = line.twiss4d(delta0=delta, chrom=False)
    modes = tw.W_matrix[0, :4, :4]
    centre = np.array([tw[name][0] for name in ("x", "px", "y", "py")])
    x, px, y, py = centre[:, None] + modes[:, 0::2] @ np.sqrt(2 * np.asarray(actions))
    particles = line.build_particles(x=x, px=px, y=y, py=py, delta=delta, mode="set")
    monitor = xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=lengths[-1], num_particles=len(x))
    for done, turns in pairwise([0, *lengths]):
        line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True
        line.track(particles, num_turns=turns - done, turn_by_turn_monitor=monitor)
        line.tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = False
        orbit = np.array([monitor.x, monitor.px, monitor.y, monitor.py])[..., :turns]
        w = np.tensordot(np.linalg.inv(modes), orbit - centre[:, None, None], axes=1)
        yield orbit, w[0::2] - 1j * w[1::2]


def tracked_matrix(line, action, turns=1000, delta=0.0):
    """dQi/dJj from signed phases, by central differences about small equal actions.

    It stops short of `turns` once a quarter more of them changes no term by 3e-5.
    """
    lengths = [*(n for k in range(20) if (n := round(80 * 1.25**k)) < turns), turns]
    actions, last = action * np.array([[1.5, 0.5, 1, 1], [1, 1, 1.5, 0.5]]), np.inf
    for _, h in _growing_orbits(line, actions, lengths, delta):
        tunes, found = signed_tune(h, kaiser_mean), kaiser_mean(np.abs(h) ** 2) / 2
        matrix = (tunes[:, ::2] - tunes[:, 1::2]) @ np.linalg.inv(found[:, ::2] - found[:, 1::2])
        if (np.abs(matrix - last) < 3e-5 * (np.abs(matrix) + 0.01 * np.abs(matrix).max())).all():
            break
        last = matrix
    return matrix


def misalign(line, rms, seed):
    """Shift [m] and roll [rad] each quadrupole and sextupole."""
    rng = np.random.default_rng(seed)
    for element in map(line.get, dict.fromkeys(line.element_names)):
        if isinstance(element, xt.Quadrupole | xt.Sextupole):
            element.shift_x, element.shift_y, element.rot_s_rad = rms * rng.normal(size=3)
    return line
