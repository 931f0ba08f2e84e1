"""A separatrix from particles alone, tracked both ways. Nothing here uses xmcmillan."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline


class Tracked(NamedTuple):
    saddles: np.ndarray  # (d, n)
    area: float
    lobe: float


def turns_of(line, delta=0.0):
    """One turn forwards and one backwards, of points (4, n), with the RF and apertures off."""

    def turn(z, backtrack):
        x, px, y, py = z
        p = line.build_particles(x=x, px=px, y=y, py=py, delta=delta, mode="set")
        flags = line.tracker.track_flags
        flags.XS_FLAG_KILL_CAVITY_KICK = flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
        line.track(p, backtrack=backtrack)
        flags.XS_FLAG_KILL_CAVITY_KICK = flags.XS_FLAG_IGNORE_LOCAL_APERTURE = False
        return np.array([p.x, p.px, p.y, p.py])[:, np.argsort(p.particle_id)]

    return (lambda z: turn(z, False)), (lambda z: turn(z, True))


def repeated(step, z, count):
    for _ in range(count):
        z = step(z)
    return z


def saddle(step, z, period, size):
    """The periodic point next to z, its largest multiplier, and the direction of that."""
    d, width = len(z), 1e-5 * size
    for _ in range(7):
        image = repeated(step, z[:, None] + width * np.c_[0 * z, np.eye(d), -np.eye(d)], period)
        matrix = (image[:, 1 : d + 1] - image[:, d + 1 :]) / (2 * width)
        z = z - np.linalg.solve(matrix - np.eye(d), image[:, 0] - z)
    values, vectors = np.linalg.eig(matrix)
    return z, values.real.max(), vectors[:, values.real.argmax()].real


def area_form(a, b):
    return np.sum(a[1::2] * b[0::2] - a[0::2] * b[1::2], axis=0) / 2


def tracked_separatrix(forward, backward, guesses, period, centre, phase, outer=False):
    """From saddles (d, n) in clockwise order. `phase(z)` is the polar angle about the centre.

    With `outer`, it follows the far shores of the islands.
    """
    size, centre = np.abs(guesses.T - centre).max(), np.asarray(centre, float)[:, None]
    out, home = ([saddle(f, z, period, size) for z in guesses.T] for f in (forward, backward))

    def branch(step, point, multiplier, direction, sense, reach):
        """The points and the swept area, against the angle from the saddle."""
        point = point[:, None]

        def gone(z):
            return sense * (np.unwrap(phase(np.c_[point, z]))[1:] - phase(point))

        direction = 1e-5 * size * direction[:, None]
        direction *= np.sign(gone(point + direction))
        count = int(np.ceil(np.log(multiplier) / 0.02))
        pieces = [point + direction * multiplier ** (np.arange(count) / count)]
        while gone(np.hstack(pieces)).max() < reach:
            pieces.append(repeated(step, pieces[-1], period))
        z = np.hstack(pieces)
        theta = gone(z)
        keep = (theta > 1e-4) & ~np.logical_or.accumulate(theta > reach)
        theta, z = theta[keep], z[:, keep] - centre
        curve = make_interp_spline(theta, z, k=5, axis=1)
        sweep = make_interp_spline(theta, area_form(z, curve(theta, 1)), k=5)
        integral, first = sweep.antiderivative(), area_form(point - centre, z[:, :1])
        return curve, lambda t: first + integral(t) - integral(theta[0])

    area, lobes = 0.0, []
    for i, (point, multiplier, direction) in enumerate(out):
        # The inner branches, one of each kind, enclose the way from the saddle to the centre.
        both = np.c_[direction, home[i][2]]
        inwards = np.linalg.lstsq(both, centre[:, 0] - point)[0][0] * direction
        ahead = point + 1e-5 * size * inwards / np.linalg.norm(inwards)
        sense = int(np.sign(np.sin(phase(ahead[:, None]) - phase(point[:, None])))[0])
        sense *= -1 if outer else 1
        other = home[(i + sense) % len(out)]
        arc = (sense * np.diff(phase(np.c_[point, other[0]]))[0] - 0.1) % (2 * np.pi) + 0.1
        width = min(0.4 * np.log(multiplier), 0.4)
        leaving, swept = branch(forward, *out[i], sense, (0.55 + width) * arc)
        arriving, rest = branch(backward, *other, -sense, (0.55 + width) * arc)
        theta = arc * (0.5 + width * np.linspace(-1, 1, 4001))
        jump = area_form(leaving(theta), arriving(arc - theta))
        joined = sense * (swept(theta) + jump - rest(arc - theta))
        crossings = joined[np.flatnonzero(np.diff(np.sign(np.diff(joined)))) + 1]
        area += crossings.min() if len(crossings) > 1 else joined.mean()
        lobes.append(np.ptp(crossings if len(crossings) > 1 else joined))
    return Tracked(np.array([point for point, *_ in out]).T, area, max(lobes))
