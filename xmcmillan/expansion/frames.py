"""The changes of frame into and out of a shifted or rotated magnet, with xtrack's conventions.

A pose is the 4 x 4 rigid motion that places a new frame (x, y, s) in the old one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.links import AXES, Links
from ..algebra.polynomial import Basis, basis


class Pose(NamedTuple):
    """A change of frame out of the plane, and the momentum at which it is met."""

    matrix: np.ndarray
    delta: float


def _turn(angle: np.ndarray, first: int, second: int) -> np.ndarray:
    """Poses that turn one axis towards another."""
    pose = np.tile(np.eye(4), (len(angle), 1, 1))
    pose[:, first, first] = pose[:, second, second] = np.cos(angle)
    pose[:, second, first], pose[:, first, second] = np.sin(angle), -np.sin(angle)
    return pose


def _arc(length: np.ndarray, angle: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """Poses further along the reference path."""
    pose = _turn(angle, 0, 2)
    pose[:, 0, 3] = -length * np.sin(angle / 2) * np.sinc(angle / (2 * np.pi))
    pose[:, 2, 3] = length * np.sinc(angle / np.pi)
    tilt = np.where(angle == 0, 0, tilt)  # spares a straight magnet the rounding
    return _turn(tilt, 0, 1) @ pose @ _turn(-tilt, 0, 1)


def _undone(pose: np.ndarray) -> np.ndarray:
    inverse = pose.copy()
    inverse[:, :3, :3] = pose[:, :3, :3].mT
    inverse[:, :3, 3:] = -inverse[:, :3, :3] @ pose[:, :3, 3:]
    return inverse


def poses_of(moves: np.ndarray, geometry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poses on entry and on exit, from rows as `aligned` and `geometry` give them."""
    *shift, yaw, pitch, roll, tilt, anchor, length, angle, h = np.hstack([moves, geometry]).T
    move = _turn(yaw, 2, 0) @ _turn(pitch, 2, 1) @ _turn(roll, 0, 1)
    move[:, :3, 3] = np.transpose(shift)
    # A thin slice of a bend has an angle and no length.
    h = np.divide(angle, length, out=h.copy(), where=length != 0)
    rest = np.divide(angle, h, out=length.copy(), where=h != 0) - anchor
    before, after, same = _arc(anchor, h * anchor, tilt), _arc(rest, h * rest, tilt), np.eye(4)
    entry = same + before @ (move - same) @ _undone(before)
    leaving = same + _undone(after) @ (_undone(move) - same) @ after
    return entry @ _turn(tilt, 0, 1), _turn(-tilt, 0, 1) @ leaving


def is_flat(poses: np.ndarray) -> np.ndarray:
    """Whether the new frame lies in the old one's plane, so that the change is linear."""
    return ~poses[:, 2, [0, 1, 3]].any(axis=1) & (poses[:, 2, 2] > 0)


def flat_links(index: np.ndarray, poses: np.ndarray) -> Links:
    turn, change = poses[:, :2, :2].mT, np.zeros((len(poses), 4, 5))
    change[:, 0::2, 1::2] = change[:, 1::2, 2::2] = turn - np.eye(2)
    change[:, 0::2, :1] = -turn @ poses[:, :2, 3:]
    return Links(index, np.zeros((len(poses), 4)), AXES, basis(4, 1), change)


def frame_changes(
    frames: Sequence[Pose], centre: np.ndarray, axes: tuple[int, ...], terms: Basis
) -> np.ndarray:
    """The change (n, 4, terms) about `centre`: a straight flight to the new frame's plane."""
    poses, delta = (np.array(column) for column in zip(*frames, strict=True))
    flat = basis(2, terms.degree)  # in (px, py); x and y enter only linearly
    one, *units = np.eye(3, flat.size)
    px, py = (centre[:, k : k + 1] * one + unit for k, unit in zip((1, 3), units, strict=True))
    square = (1 + delta[:, None]) ** 2 * one - flat.products(px, px) - flat.products(py, py)
    turn = poses[:, :3, :3].mT
    momentum = turn @ np.stack([px, py, _power(square, 0.5, flat)], axis=1)
    slope = flat.products(momentum[:, :2], _power(momentum[:, 2:], -1, flat))

    start = np.zeros((len(poses), 3, 3))  # (x, y, s) in parts of 1, dx and dy
    start[:, :2, 0], start[:, 0, 1], start[:, 1, 2] = centre[:, 0::2], 1, 1
    moved = turn @ (start - poses[:, :3, 3:] * [1, 0, 0])
    change = np.zeros((len(poses), 4, 3, flat.size))
    change[:, 0::2] = (moved - start)[:, :2, :, None] * one
    change[:, 0::2] -= moved[:, None, 2, :, None] * slope[:, :, None]
    change[:, 1::2, 0] = momentum[:, :2] - np.stack([px, py], axis=1)

    i, j, k, m = (terms.exponents @ np.eye(4, dtype=int)[list(axes)]).T
    linear = i + k <= 1
    return change[:, :, (i + 2 * k) * linear, flat.index(np.c_[j, m])] * linear


def _power(p: np.ndarray, exponent: float, terms: Basis) -> np.ndarray:
    small, result, factor = p / p[..., :1], np.zeros_like(p), [1.0]
    small[..., 0] = 0
    for n in range(terms.degree):
        factor.append(factor[-1] * (exponent - n) / (n + 1))
    for coefficient in reversed(factor):
        result = terms.products(result, small)
        result[..., 0] += coefficient
    return result * p[..., :1] ** exponent
