"""A cell or nucleus in the fit: its initial shape, its prior, and a Gauss-Newton step.

Its wall is a rod, a sphere or an ellipsoid if one matches its outline, and otherwise follows that
outline. `_cell_image` gives the model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray
from ._cell_image import (
    BY_RADIUS,
    BY_X,
    BY_Y,
    LOGGED,
    N_LAYERS,
    CellGeometry,
    normal_equations,
    render_body,
    rod_wall,
)
from ._patches import whole_vectors

_OUTLINE_SMOOTHING = 1.0  # px, to smooth the steps between pixels
_OUTLINE_ERROR = 1.5  # px, or a quarter of the radius if that is more
_MARGIN = 8  # px around an outline, and half the cell's radius more, that take its blurred light
_TAPER = 4.0  # px at the margin's end over which that light is faded out
_MIN_ROD_OVERLAP = 0.8  # intersection over union, of a rod and an outline a pixel off
_MIN_RADIUS_OVER_BLUR = 2.5  # a narrower body is not distinguishable from a defocused spot
_MIN_LENGTH = 10.0  # px at half the peak; a PSF of 4 px spans 9.4
_MIN_LENGTH_SIGMAS = 5.0  # twice the span of a focus
_MAX_STEP = 3.0  # in the prior's standard deviations

_INITIAL_HALO = {"halo_ratio": 0.3, "halo_width": 4.0}
_LOWER_BOUNDS = CellGeometry(
    -np.inf, -np.inf, -np.inf, 0, -np.inf, 1, 0.5, 0.2, 0.6, 0.01, 1.5, -1, -1
)
_UPPER_BOUNDS = CellGeometry(np.inf, np.inf, np.inf, np.inf, np.inf, np.inf, 3, 3, 20, 3, 8, 1, 1)
# The prior's standard deviations. Those of `_IS_LENGTH` are in units of the outline's error.
_PRIOR_SD = CellGeometry(1, 1, 0.2, 1, 0.5, 0.2, 0.1, 0.2, 0.2, 0.4, 0.2, 0.1, 0.1)
_IS_LENGTH = np.isin(CellGeometry._fields, ["x", "y", "half_length", "bend"])


def _to_parameters(geometry: CellGeometry) -> FloatArray:
    values = np.array(geometry, float)
    values[LOGGED] = np.log(values[LOGGED])
    return values


_BOUNDS = _to_parameters(_LOWER_BOUNDS), _to_parameters(_UPPER_BOUNDS)


@dataclass(frozen=True, eq=False)
class _OutlineWall:
    """A wall that follows an outline of any shape, and can only move and grow."""

    axis_distance: FloatArray  # px from the cell's axis, were its radius that of `start`
    start: CellGeometry

    @classmethod
    def of(cls, inside: BoolArray, outside: FloatArray, rod: CellGeometry) -> "_OutlineWall":
        depth = np.where(inside, scipy.ndimage.distance_transform_edt(inside) - 0.5, 0.5 - outside)
        depth = scipy.ndimage.gaussian_filter(depth.astype(np.float32), _OUTLINE_SMOOTHING)
        return cls(depth.max() - depth, rod._replace(radius=max(float(depth.max()), 1.0)))

    def __call__(self, geometry: CellGeometry, layers: Float32Array) -> None:
        """As `rod_wall`."""
        shift = geometry.y - self.start.y, geometry.x - self.start.x
        distance = scipy.ndimage.shift(self.axis_distance, shift, order=1, mode="nearest")
        squared = (distance / geometry.radius) ** 2
        layers.fill(0)
        layers = layers[:, : squared.shape[0], : squared.shape[1]]
        layers[0] = 1 - squared
        if len(layers) > 1:
            layers[[BY_Y, BY_X, BY_RADIUS]] = *np.gradient(squared), 2 * squared


def _rod_from_pixels(x: IntArray, y: IntArray, blur: float) -> CellGeometry:
    """The rod with the principal axis, length, bend and area of these pixels."""
    positions = x + 1j * y
    centre = positions.mean()
    angle = float(np.angle(np.sum((positions - centre) ** 2))) / 2
    turned = (positions - centre) * np.exp(-1j * angle)
    length = float(np.ptp(turned.real)) / 2 + 0.5
    bow = (turned.real / length) ** 2
    mean_bow = bow.mean()
    bend = float(bow @ turned.imag / np.sum((bow - mean_bow) ** 2))
    centre -= 1j * bend * mean_bow * np.exp(1j * angle)
    # Its area is 4 radius length - (4 - pi) radius^2.
    corner = 4 - math.pi
    radius = min((2 * length - math.sqrt(max(4 * length**2 - corner * len(x), 0))) / corner, length)
    wall = float(centre.real), float(centre.imag), angle, length - radius, bend, radius
    return CellGeometry(*wall, 1.0, 1.0, blur, **_INITIAL_HALO, slope_along=0.0, slope_across=0.0)


class Body:
    """One cell or nucleus in the fit, initialised from its pixels and the PSF's `sigma` (px).

    Attributes
    ----------
    label : int
        Its label in the mask; 0 for a nucleus, or for a neighbour with no outline.
    box : (slice, slice)
        Its part of the frame. The images below have this shape.
    outline : (y, x) bool
        The `area` pixels from which it was initialised.
    outside : (y, x) float32
        The distance from those pixels, in px.
    padded_shape : (int, int)
        The box's shape, rounded up to whole vectors.
    window : (y, x) float32
        A taper from 1 to 0 at the end of the margin.
    parameters, prior_mean, prior_sd : (13,) float
        The fields of `CellGeometry`, with the positive ones as logarithms.
    image : (y, x) float32
        The model image, with a peak near 1. It is made by `render`.
    smooth_component : (y, x) float32 or None
        The light that the shape misses, which has a brightness of its own.
    """

    def __init__(
        self, label: int, rows: IntArray, columns: IntArray, shape: tuple[int, ...], sigma: float
    ) -> None:
        self.label, self.area = label, len(rows)
        start = _rod_from_pixels(columns, rows, sigma)
        margin = int(_MARGIN + start.radius / 2)
        (top, bottom), (left, right) = (
            (max(int(at.min()) - margin, 0), min(int(at.max()) + margin + 1, length))
            for at, length in zip((rows, columns), shape, strict=True)
        )
        self.box = np.s_[top:bottom, left:right]
        start = start._replace(x=start.x - left, y=start.y - top)
        self.outline = np.zeros((bottom - top, right - left), bool)
        self.outline[rows - top, columns - left] = True
        self.outside = scipy.ndimage.distance_transform_edt(~self.outline).astype(np.float32)
        self._unpadded = np.s_[: bottom - top, : right - left]
        self.padded_shape = whole_vectors(bottom - top), whole_vectors(right - left)
        self._padded_window = np.zeros(self.padded_shape, np.float32)
        self.window = self._padded_window[self._unpadded]
        self.window[:] = np.sin(np.pi / 2 * ((margin - self.outside) / _TAPER).clip(0, 1)) ** 2
        self.nucleus: Body | None = None
        self.smooth_component: FloatArray | None = None

        self._outline_wall: _OutlineWall | None = None
        if not _matches_outline(self.squared_thickness(start) > 0, self.outline, start.radius):
            self._outline_wall = _OutlineWall.of(self.outline, self.outside, start)
            start = self._outline_wall.start
        self.prior_sd = np.where(_IS_LENGTH, max(start.radius / 4, _OUTLINE_ERROR), 1) * _PRIOR_SD
        self.prior_mean = _to_parameters(start).clip(*_BOUNDS)
        self.parameters = self.prior_mean.copy()

    @property
    def geometry(self) -> CellGeometry:
        """The current parameters, by name and in natural units."""
        values = self.parameters.tolist()
        values[LOGGED] = map(math.exp, values[LOGGED])
        return CellGeometry._make(values)

    @property
    def shows_wall(self) -> bool:
        """Whether it is wide enough, relative to its blur, to show an edge."""
        return self.geometry.radius > _MIN_RADIUS_OVER_BLUR * self.geometry.blur

    @property
    def is_plain(self) -> bool:
        """Whether it is an evenly filled rod, ball or egg. A fit can only turn this false."""
        return not (self._outline_wall or self.nucleus) and self.smooth_component is None

    def is_resolved(self, sigma: float) -> bool:
        """Whether it is too long to be the image of a point, where the PSF's width is `sigma`."""
        y, x = np.nonzero(self.image >= self.image.max() / 2)
        positions = x - x.mean() + 1j * (y - y.mean())
        variance = (np.mean(np.abs(positions) ** 2) + np.abs(np.mean(positions**2))) / 2
        return bool(4 * np.sqrt(variance) >= max(_MIN_LENGTH, _MIN_LENGTH_SIGMAS * sigma))

    def squared_thickness(self, geometry: CellGeometry | None = None) -> FloatArray:
        """(y, x) the squared relative thickness: positive inside the wall, and at most 1."""
        layers = np.empty((1, *self.padded_shape), np.float32)
        (self._outline_wall or rod_wall)(geometry or self.geometry, layers)
        return layers[0][self._unpadded]

    def render(self) -> None:
        """Update `image` to the current parameters."""
        self.image = self.layers(1)[0][self._unpadded]

    def layers(self, count: int) -> Float32Array:
        """(count, *padded_shape): the image alone, or with its `N_LAYERS` - 1 derivatives."""
        geometry, layers = self.geometry, np.empty((count, *self.padded_shape), np.float32)
        if wall := self._outline_wall:
            wall(geometry, layers)
        used = layers[:N_LAYERS]
        render_body(geometry, self.outline.shape, self._padded_window, used, is_rod=not wall)
        return layers

    def normal_equations(self, pooled: Float32Array) -> FloatArray:
        """The (15, 16) normal equations of a Gauss-Newton step, with their right-hand side.

        `pooled` (2, *padded_shape) is the residual times its precision, and that precision, on the
        scale of `image`. The first unknown is the brightness and the last is the field background.
        They are nuisance terms here, which the unmixer refits.
        """
        out = np.empty((N_LAYERS + 2, N_LAYERS + 2))
        normal_equations(self.layers(N_LAYERS + 2), self._padded_window, pooled, out)
        return out[:-1]


def step_parameters(bodies: Sequence[Body], equations: Sequence[FloatArray]) -> None:
    """Take a limited step in each body from its `normal_equations`, under its prior and bounds."""
    now, mean, sd = np.stack([(b.parameters, b.prior_mean, b.prior_sd) for b in bodies], axis=1)
    normal, gradient = np.split(np.array(equations, float), [-1], axis=2)
    own, diagonal = np.s_[:, 1:-1], np.einsum("nii->ni", normal)
    diagonal[own] += sd**-2
    diagonal[:, [0, -1]] += 1
    gradient[*own, 0] += (mean - now) / sd**2
    is_free = np.ones(diagonal.shape, bool)
    is_free[own] = np.where(gradient[*own, 0] < 0, now > _BOUNDS[0], now < _BOUNDS[1])
    normal = np.where(is_free[:, None] & is_free[..., None], normal, np.eye(is_free.shape[1]))
    change = np.linalg.solve(normal, gradient * is_free[..., None])[*own, 0]
    change /= np.maximum(np.abs(change / sd).max(axis=1, keepdims=True) / _MAX_STEP, 1)
    for body, parameters in zip(bodies, (now + change).clip(*_BOUNDS), strict=True):
        body.parameters = parameters


def _matches_outline(rod: BoolArray, outline: BoolArray, radius: float) -> bool:
    """Whether a rod matches the outline to within drawing error, with no bud or waist."""
    both, either = rod & outline, rod | outline
    if np.count_nonzero(both) < _MIN_ROD_OVERLAP * np.count_nonzero(either):
        return False
    box = scipy.ndimage.find_objects(either.view(np.uint8), 1)[0]
    gap = scipy.ndimage.distance_transform_edt(~both[box])[either[box]].max()
    return bool(gap <= max(2 * _OUTLINE_ERROR, radius / 3))
