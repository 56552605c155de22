"""Simulated Brownian, confined and directed motion, in an open field or inside cells.

Steps are Gaussian with variance 2DΔt along each axis, plus a drift vΔt, and walls reflect.

`OpenField` and `SimulatedCells` are the two kinds of space, with the same methods. Points are
(n, 3) arrays of x, y and z in px, in the coordinates of their compartment: the field or one cell.
"""

from dataclasses import dataclass

import numpy as np

from ..base import FloatArray, InputError, IntArray
from ..settings import CELL_SIZES
from ._simulation_plan import ComplexArray, SimulationPlan

_MIN_SPACING = 1e-3  # px, which keeps the number of boxes in a grid finite
_CELL_GAP = 16  # px, so that one cell's light does not reach the next
_BLUR_SAMPLES = (8, 64)  # the minimum and maximum number of positions in a blurred exposure
_STEPS_PER_RADIUS = 4  # reflection at a curved wall needs steps this much shorter than its radius
_MAX_SUBSTEPS = 64  # enough such steps to randomise a confined position completely


@dataclass(frozen=True, eq=False)
class OpenField:
    """A layer about the focal plane, with reflecting walls through the outermost pixel centres.

    Attributes
    ----------
    size : tuple of int
        (x, y) in px.
    spacing, depth : float
        The minimum initial distance between foci, and the layer's thickness, in px.
    """

    size: tuple[int, int]
    spacing: float
    depth: float

    count = 1  # compartments

    @property
    def half_extent(self) -> FloatArray:
        """(3,) infinite, as flat walls reflect any step exactly; 0 along z if there is no depth."""
        return np.array([np.inf, np.inf, np.inf if self.depth else 0.0])

    def scatter(self, compartments: IntArray, rng: np.random.Generator) -> FloatArray:
        """Draw a random point for each entry of `compartments`."""
        extent = np.array(self.size) - 1.0
        if self.spacing:
            xy = _jittered_grid(len(compartments), extent, self.spacing, rng)
        else:
            xy = rng.uniform(0, extent, (len(compartments), 2))
        heights = rng.random(len(compartments)) - 0.5 if self.depth else np.zeros(len(compartments))
        return np.column_stack([xy, heights * self.depth])

    def reflect(self, points: FloatArray) -> FloatArray:
        """Reflect points that have passed a wall back inside."""
        inside = points.copy()
        for axis, size in enumerate(self.size):
            outside = (points[:, axis] < 0) | (points[:, axis] > size - 1)
            inside[outside, axis] = _fold(points[outside, axis], size - 1)
        if self.depth:
            inside[:, 2] = _fold(points[:, 2] + self.depth / 2, self.depth) - self.depth / 2
        return inside

    def to_image(self, points: FloatArray, compartments: IntArray) -> FloatArray:
        """The points themselves, as the field uses the image's coordinates."""
        return points


@dataclass(frozen=True, eq=False)
class SimulatedCells:
    """Spherocylinders of one size, with their axes in the focal plane.

    Each has coordinates of its own, with x along the axis and the origin at its centre.

    Attributes
    ----------
    centres : (n_cells,) complex
        x + iy in px.
    angles : (n_cells,) float
        Of the axes, in radians.
    radius, half_axis : float
        The radius, and half the length of the cylindrical part (0 for a sphere), in px.
    """

    centres: ComplexArray
    angles: FloatArray
    radius: float
    half_axis: float

    @property
    def count(self) -> int:
        return len(self.centres)

    @property
    def half_extent(self) -> FloatArray:
        """(3,) the distance from the centre to the wall along each axis, in px."""
        return np.array([self.half_axis + self.radius, self.radius, self.radius])

    def scatter(self, compartments: IntArray, rng: np.random.Generator) -> FloatArray:
        """Draw a uniform point for each entry of `compartments`, by rejection sampling."""
        points = np.empty((len(compartments), 3))
        rejected = np.arange(len(compartments))
        while len(rejected):
            points[rejected] = rng.uniform(-self.half_extent, self.half_extent, (len(rejected), 3))
            offsets = points[rejected] - self._on_axis(points[rejected])
            rejected = rejected[np.linalg.norm(offsets, axis=1) > self.radius]
        return points

    def reflect(self, points: FloatArray) -> FloatArray:
        """Reflect points that have passed the wall back inside."""
        return reflect_in_balls(points, self._on_axis(points), np.full(len(points), self.radius))

    def to_image(self, points: FloatArray, compartments: IntArray) -> FloatArray:
        """Transform (..., n, 3) points from the coordinates of their cells to the image's."""
        xy = (points[..., 0] + 1j * points[..., 1]) * np.exp(1j * self.angles[compartments])
        xy += self.centres[compartments]
        return np.stack([xy.real, xy.imag, points[..., 2]], axis=-1)

    def half_depth(self, xy: ComplexArray, cell: int) -> FloatArray:
        """Half the thickness of `cell` at positions x + iy, in px; NaN outside it."""
        own = (xy - self.centres[cell]) * np.exp(-1j * self.angles[cell])
        beyond = np.maximum(np.abs(own.real) - self.half_axis, 0)
        squared = self.radius**2 - beyond**2 - own.imag**2
        return np.sqrt(np.where(squared >= 0, squared, np.nan))

    def _on_axis(self, points: FloatArray) -> FloatArray:
        nearest = np.zeros_like(points)
        nearest[:, 0] = np.clip(points[:, 0], -self.half_axis, self.half_axis)
        return nearest


def make_space(plan: SimulationPlan, rng: np.random.Generator) -> OpenField | SimulatedCells:
    """Lay out the field or the cells, or raise `InputError` if the cells do not fit."""
    settings = plan.settings
    if settings.cell_shape == "None":
        return OpenField(
            plan.channel_size, settings.spot_spacing, settings.sample_depth / settings.pixel_size
        )
    size = settings.cell_size or CELL_SIZES[settings.cell_shape]
    if settings.cell_shape == "rod" and len(size) == 1:
        size = (size[0], CELL_SIZES["rod"][1])
    length, width = size[0] / settings.pixel_size, size[-1] / settings.pixel_size
    if width > length or (settings.cell_shape == "round" and width != length):
        raise InputError(
            "cell_size must be length,width for a rod, the longer first, or one diameter for a "
            "round cell."
        )
    if width < 2:
        raise InputError("The cells are under 2 px wide. Raise cell_size, or lower pixel_size.")
    channel_size, pitch = np.array(plan.channel_size, float), length + _CELL_GAP
    capacity = int(np.prod(channel_size // pitch))
    count = settings.num_cells or capacity
    if not 0 < count <= capacity:
        raise InputError(
            f"An image of {plan.channel_size[0]} × {plan.channel_size[1]} px has room for "
            f"{capacity} cells of {size[0]:g} µm, each needing {np.ceil(pitch):g} px square. "
            "Raise frame_size, or lower num_cells or cell_size."
        )
    x, y = _jittered_grid(count, channel_size, pitch, rng).T - 0.5
    return SimulatedCells(x + 1j * y, rng.uniform(0, np.pi, count), width / 2, (length - width) / 2)


def reflect_in_balls(points: FloatArray, centres: FloatArray, radii: FloatArray) -> FloatArray:
    """Reflect (n, 3) `points` radially into spheres with (n, 3) `centres` and (n,) `radii`."""
    offsets = points - centres
    distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    out = np.flatnonzero(distances > radii)
    inside = points.copy()
    scale = _fold(distances[out], radii[out]) / distances[out]
    inside[out] = centres[out] + offsets[out] * scale[:, None]
    return inside


def _fold(values: FloatArray, top: FloatArray | float) -> FloatArray:
    """Reflect `values` into [0, top], as often as is needed."""
    return np.abs((values + top) % (2 * top) - top)


def _jittered_grid(
    count: int, extent: FloatArray, spacing: float, rng: np.random.Generator
) -> FloatArray:
    """(count, 2) random points, at least `spacing` apart and half that from the edge."""
    maximum = (extent // max(spacing, _MIN_SPACING)).astype(np.int64)
    if count > maximum.prod():
        raise InputError(
            f"Only {maximum.prod()} foci fit in the frame at spot_spacing={spacing:g}. Lower it or "
            "num_spots, or raise frame_size."
        )
    if count == 0:
        return np.empty((0, 2))
    # The coarsest grid that holds them leaves the most freedom in each box.
    even = np.ceil(extent * np.sqrt(count / extent.prod())).astype(np.int64)
    rows = min(max(even[1], -(-count // maximum[0])), maximum[1])
    grid = np.array([-(-count // rows), rows])
    boxes = np.sort(rng.choice(grid.prod(), count, replace=False))
    corners = np.column_stack([boxes % grid[0], boxes // grid[0]]) * extent / grid
    return corners + spacing / 2 + rng.random((count, 2)) * (extent / grid - spacing)


class RandomWalkers:
    """The positions and motion states of all foci, advanced one frame at a time."""

    def __init__(
        self,
        plan: SimulationPlan,
        space: OpenField | SimulatedCells,
        compartments: IntArray,
        rng: np.random.Generator,
    ) -> None:
        self._states, self._space = plan.states, space
        self._compartments, self._rng = compartments, rng
        self._switching = plan.settings.p_state_switch
        self._exposure_fraction = plan.exposure_fraction
        self._samples = _blur_samples(plan)
        self._points = space.scatter(compartments, rng)
        self._confinement_centres = np.zeros_like(self._points)
        angles = rng.uniform(0, 2 * np.pi, len(compartments))
        self._headings = np.column_stack(
            [np.cos(angles), np.sin(angles), np.zeros(len(compartments))]
        )
        self.state = self._draw_states(len(compartments))
        self._place_confinement(np.arange(len(compartments)))

    def expose(self) -> FloatArray:
        """Advance one frame, and return (n_samples, n_foci, 3) positions in its exposure, in px."""
        if self._switching:
            self._switch()
        slot = self._exposure_fraction / self._samples
        positions = []
        for sample in range(self._samples):
            self._move(slot if sample else slot / 2)
            positions.append(self._points)
        self._move(1 - self._exposure_fraction + slot / 2)
        return self._space.to_image(np.array(positions), self._compartments)

    def _draw_states(self, count: int) -> IntArray:
        return self._rng.choice(len(self._states.shares), count, p=self._states.shares)

    def _switch(self) -> None:
        drawing = np.flatnonzero(self._rng.random(len(self.state)) < self._switching)
        new = self._draw_states(len(drawing))
        changed = drawing[new != self.state[drawing]]
        self.state = self.state.copy()
        self.state[drawing] = new
        self._place_confinement(changed)

    def _place_confinement(self, foci: IntArray) -> None:
        """Centre each confining sphere so that its focus is uniformly distributed within it."""
        foci = foci[np.isfinite(self._states.confinement_radius[self.state[foci]])]
        free_axes = self._space.half_extent > 0
        directions = self._rng.normal(size=(len(foci), 3)) * free_axes
        lengths = self._rng.random(len(foci)) ** (1 / free_axes.sum())
        lengths *= self._states.confinement_radius[self.state[foci]] / np.linalg.norm(
            directions, axis=1
        )
        self._confinement_centres[foci] = self._points[foci] + directions * lengths[:, None]

    def _move(self, frames: float) -> None:
        """Advance by a time in frames, in substeps that are short beside any curved wall."""
        states, half_extent = self._states, self._space.half_extent
        if frames == 0:
            return
        spread, travel = np.sqrt(2 * states.diffusion * frames), states.speed * frames
        # The longest step, for each state and axis.
        longest = np.minimum(half_extent, states.confinement_radius[:, None]) / _STEPS_PER_RADIUS
        tightest = longest[:, 1]
        needed = np.maximum((spread / tightest) ** 2, travel / tightest).max()
        steps = int(np.clip(np.ceil(needed), 1, _MAX_SUBSTEPS))
        scale = np.minimum(spread[:, None] / np.sqrt(steps), longest)[self.state]
        stride = (travel / steps)[self.state, None]
        confinement_radii = states.confinement_radius[self.state]
        confined = np.isfinite(states.confinement_radius).any()
        for _ in range(steps):
            free = self._points + scale * self._rng.standard_normal(scale.shape)
            free += stride * self._headings
            held = (
                reflect_in_balls(free, self._confinement_centres, confinement_radii)
                if confined
                else free
            )
            self._points = self._space.reflect(held)
            if travel.any():
                self._reflect_headings(self._points - free)

    def _reflect_headings(self, displacements: FloatArray) -> None:
        """Mirror, within the focal plane, each heading that ran into a wall."""
        displacements[:, 2] = 0
        against = np.einsum("ij,ij->i", self._headings, displacements)
        hit = against < 0
        normals = displacements[hit]
        self._headings[hit] -= 2 * (against[hit] / (normals**2).sum(axis=1))[:, None] * normals


def _blur_samples(plan: SimulationPlan) -> int:
    """The number of positions per exposure that makes motion blur look continuous."""
    spread = 2 * plan.states.diffusion.max() * plan.exposure_fraction / plan.width**2
    streak = plan.states.speed.max() * plan.exposure_fraction / plan.width
    if spread == streak == 0:
        return 1
    return int(np.clip(np.ceil(max(spread, streak)), *_BLUR_SAMPLES))
