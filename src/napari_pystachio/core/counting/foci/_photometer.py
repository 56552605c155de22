"""The microscope model that photometry needs: the PSF, the noise and the cell background."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from ...base import BoolArray, Float32Array, FloatArray, IntArray
from ...cells import CellBackground
from ...imaging import INTENSITY, Camera, CorrectedMovie, Source, measure_apertures
from ...localization import ImagingModel, estimate_imaging
from ...settings import DetectionSettings
from ._least_squares import (
    INFORMATION,
    SCORES,
    PixelModel,
    PixelNoise,
    constant_rows,
    fit_fluxes,
    make_scratch,
)
from ._neighbours import LOCATED, NO_SLOT, SpotsToFit, make_grid
from ._tabulated_psf import TabulatedPsf, tabulate_psf

WIDTH_LIMITS = (0.6, 2.5)  # of a focus, relative to the PSF's
_SPOT_DIAMETER = 6.0  # PSF widths: holds 99 % of a spot's flux


def _no_image() -> Float32Array:
    return np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Photometer:
    """Fits and renders spots, given the PSF, the camera noise and the cell background.

    Attributes
    ----------
    psf : TabulatedPsf
    sigma : float
        Its standard deviation, px.
    noise : PixelNoise
    aperture : (int, int)
        The circle's radius and the square's half width, px.
    excess : float
        A flux's variance over what independent pixels would give.
    frames_averaged : int
        The length of a running mean that the movie has been through.
    skew : float
        The noise's third cumulant over its variance, counts.
    extra_variance : (y, x) float32, or empty
        Each pixel's additional variance, counts²; infinite for an invalid pixel.
    cell_background : (y, x) float32, or empty
        That of the first frame, counts.
    cell_roughness : float
        The relative scatter of pixels about the cell background, which averaging does not reduce.
    """

    psf: TabulatedPsf
    sigma: float
    noise: PixelNoise
    aperture: tuple[int, int] = (5, 8)
    excess: float = 1.0
    frames_averaged: int = 1
    skew: float = 0.0
    extra_variance: Float32Array = field(default_factory=_no_image)
    cell_background: Float32Array = field(default_factory=_no_image)
    cell_roughness: float = 0.0

    def fit(
        self,
        image: Float32Array,
        spots: FloatArray,
        *,
        wanted: BoolArray | None = None,
        n_frames: int = 1,
        with_scores: bool = False,
    ) -> FloatArray:
        """Fit the fluxes of spots at fixed positions and widths, in one image.

        Parameters
        ----------
        image : (y, x) float32
            Counts.
        spots : (n, 3) float
        wanted : (n,) bool, optional
            The spots to fit. By default, all.
        n_frames : int
            The number of frames of which `image` is the mean.
        with_scores : bool
            Whether to add the columns `SCORES` and `INFORMATION`.

        Returns
        -------
        (n, n_columns) float
            The columns `FLUX`, `VARIANCE` and so on; NaN for a spot that was not fitted.
        """
        fitted = np.full((len(spots), INFORMATION.stop if with_scores else SCORES.start), np.nan)
        offsets = np.array([0, len(spots)])
        self.fit_images(image[None], offsets, independent_spots(spots, wanted), fitted, n_frames)
        return fitted

    def fit_images(
        self,
        images: Float32Array,
        offsets: IntArray,
        targets: SpotsToFit,
        fitted: FloatArray,
        n_frames: int = 1,
        *,
        iterates: bool = False,
    ) -> None:
        """Call `fit_fluxes` on (n_images, y, x) `images`, each of which is a mean of `n_frames`."""
        shape, model = images.shape[1:], self._model
        fit_fluxes(
            np.ascontiguousarray(images, np.float32),
            offsets,
            targets,
            model,
            self.variance_factor(n_frames),
            iterates,
            make_grid(shape, len(fitted), self.aperture[1], self.sigma),
            make_scratch(self._squares, shape, max(model.side, self.psf.side)),
            fitted,
        )

    def variance(self, counts: FloatArray) -> FloatArray:
        """The variance (counts²) in one frame of pixels that expect these `counts`."""
        level, variance, gain, min_variance = self.noise
        return np.maximum(variance + gain * (counts - level), min_variance)

    def variance_factor(self, n_frames: int) -> float:
        """A flux's variance in a mean of `n_frames`, over that in one frame of white noise."""
        return self.excess / max(n_frames / self.frames_averaged, 1)

    def aperture_fraction(self, widths: FloatArray) -> FloatArray:
        """The fraction of a spot's flux that the aperture reads, for these relative widths."""
        return np.interp(widths, *self._aperture_fractions)

    @cached_property
    def peak_cell_background(self) -> Float32Array:
        """(y, x) its maximum under a spot. This sets the error, as a cell's edge is never exact."""
        return np.asarray(
            scipy.ndimage.maximum_filter(self.cell_background, int(_SPOT_DIAMETER * self.sigma) | 1)
        )

    @cached_property
    def _model(self) -> PixelModel:
        return PixelModel(
            self.psf.profiles,
            2 * self.aperture[1] + 1,
            self.noise,
            self.extra_variance,
            self.cell_background,
            self.peak_cell_background if self.cell_roughness else _no_image(),
            float(self.cell_roughness),
        )

    @cached_property
    def _squares(self) -> Float32Array:
        return constant_rows(*self.aperture)

    @cached_property
    def _aperture_fractions(self) -> tuple[FloatArray, FloatArray]:
        widths, middle = np.geomspace(*WIDTH_LIMITS, 31), self.aperture[1]
        side = 2 * middle + 1
        # A quarter of a pixel is the mean distance from a pixel's centre along an axis.
        x = np.full(len(widths), middle + 1 / 4)
        spots = np.column_stack([x, x, widths])
        squares = [self.psf.render((side, side), spot[None], np.ones(1)) for spot in spots]
        y = x + side * np.arange(len(widths), dtype=float)
        return widths, measure_apertures(np.vstack(squares), x, y, *self.aperture)[:, INTENSITY]


def independent_spots(spots: FloatArray, wanted: BoolArray | None = None) -> SpotsToFit:
    """(n, 3) `spots` that are all `LOCATED`, and of whose fluxes nothing is known."""
    count = len(spots)
    return SpotsToFit(
        np.ascontiguousarray(spots, float),
        np.full(count, LOCATED, np.int8),
        np.ones(count, bool) if wanted is None else wanted,
        np.full(count, NO_SLOT),
        np.zeros(0),
    )


def photometer_for(
    source: Source, imaging: ImagingModel | None, cell_background: CellBackground | None
) -> Photometer:
    """A channel's photometer. Without `imaging`, the PSF and noise are estimated from `source`."""
    first = (
        int(source.valid_frames[0]) if isinstance(source, CorrectedMovie) else source.frames.start
    )
    imaging = imaging or estimate_imaging(source, DetectionSettings())
    camera = source.camera if isinstance(source, CorrectedMovie) else Camera()
    psf, noise = imaging.psf, imaging.noise
    extra_variance = _no_image() if camera.extra_variance is None else camera.extra_variance
    if camera.valid is not None:
        extra_variance = np.where(
            camera.valid, extra_variance if extra_variance.size else 0, np.inf
        )
    sigma = math.sqrt(psf.width**2 + 1 / 12)  # a pixel's own width adds 1/12
    return Photometer(
        tabulate_psf(psf.stamps, psf.radius + 1),
        sigma,
        PixelNoise(*map(float, (noise.level, noise.variance, noise.gain, noise.min_variance))),
        source.aperture,
        excess=imaging.spot_model.noise.excess,
        frames_averaged=camera.frames_averaged,
        skew=noise.skew,
        extra_variance=np.ascontiguousarray(extra_variance, np.float32),
        cell_background=np.ascontiguousarray(
            cell_background.at(first) if cell_background else _no_image(), np.float32
        ),
        cell_roughness=cell_background.roughness if cell_background else 0.0,
    )
