"""A single `Rotation`, as its unit quaternion."""

from typing import Any

import numpy as np
import scipy.spatial.transform

from cyem._frontend import registry
from cyem._frontend.arrays import refuse
from cyem._frontend.python.polyfills.base import Polyfill
from cyem._frontend.registry import Kind

_SEVERAL = "several Rotations at once, made from the state (make one at a time)"


class Rotation(Polyfill):
    """A scipy.spatial.transform.Rotation of traced numbers."""

    called, advice = "a Rotation", "use its as_matrix or as_quat"
    single = True

    def __init__(self, x: Any, y: Any, z: Any, w: Any) -> None:
        self._parts = x, y, z, w

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        if canonical:
            self.refuse("as a canonical quaternion")
        x, y, z, w = self._parts
        return np.array([w, x, y, z] if scalar_first else [x, y, z, w])

    def as_matrix(self) -> Any:
        x, y, z, w = self._parts
        return 2 * np.array(
            [
                [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
                [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
                [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
            ]
        )

    def as_rotvec(self, degrees: bool = False) -> Any:
        axis, w = np.array(self._parts[:3]), self._parts[3]
        half = np.arctan2(np.linalg.norm(axis), abs(w))
        vector = axis * np.where(w < 0, -2, 2) / np.sinc(half / np.pi)
        return np.degrees(vector) if degrees else vector

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        return np.asarray(vectors) @ (self.as_matrix() if inverse else self.as_matrix().T)

    def inv(self) -> "Rotation":
        x, y, z, w = self._parts
        return Rotation(-x, -y, -z, w)

    def __mul__(self, other: Any) -> "Rotation":
        (a, b, c, d), (x, y, z, w) = self._parts, _converted(other)._parts
        return Rotation(
            d * x + a * w + b * z - c * y,
            d * y + b * w + c * x - a * z,
            d * z + c * w + a * y - b * x,
            d * w - a * x - b * y - c * z,
        )

    def __rmul__(self, other: Any) -> "Rotation":
        return _converted(other) * self


def _one(value: Any, length: int) -> Any:
    value = np.asarray(value, float)
    if value.shape != (length,):
        refuse(_SEVERAL)
    return value


def _converted(rotation: Any) -> Rotation:
    if type(rotation) is Rotation:
        return rotation
    if type(rotation) is not scipy.spatial.transform.Rotation:
        refuse("a Rotation made from the state, times something else (use its apply)")
    return Rotation(*_one(rotation.as_quat(), 4))


def _from_quat(function: Any, quat: Any, *, scalar_first: bool = False) -> Rotation:
    quat = _one(quat, 4)
    return Rotation(*np.roll(quat, -scalar_first) / np.linalg.norm(quat))


def _from_rotvec(function: Any, rotvec: Any, degrees: bool = False) -> Rotation:
    half = _one(np.radians(rotvec) if degrees else rotvec, 3) / 2
    angle = np.linalg.norm(half)
    x, y, z = half * np.sinc(angle / np.pi)
    return Rotation(x, y, z, np.cos(angle))


def _from_euler(function: Any, seq: str, angles: Any, degrees: bool = False) -> Rotation:
    if not function(seq, np.zeros(np.shape(angles))).single:  # which also checks `seq`
        refuse(_SEVERAL)
    halves = np.atleast_1d(np.radians(angles) if degrees else angles) / 2
    whole = None
    for axis, half in zip(seq.lower(), halves, strict=True):
        x, y, z = (np.sin(half) if name == axis else 0.0 for name in "xyz")
        turn = Rotation(x, y, z, np.cos(half))
        whole = turn if whole is None else whole * turn if seq.isupper() else turn * whole
    assert whole is not None
    return whole


def _apply(function: Any, vectors: Any, inverse: bool = False) -> Any:
    return _converted(function.__self__).apply(vectors, inverse)


_POLYFILLS = {
    "Rotation": _from_quat,
    "Rotation.from_quat": _from_quat,
    "Rotation.from_rotvec": _from_rotvec,
    "Rotation.from_euler": _from_euler,
    "Rotation.apply": _apply,
}
registry.register_all(Kind.POLYFILL, _POLYFILLS, "scipy.spatial.transform")
