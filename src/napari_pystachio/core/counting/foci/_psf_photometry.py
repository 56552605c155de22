"""Measure the intensities of traces in one pass over the movie, by PSF fit or by aperture.

Fitted fluxes are put on the scale of the paper's aperture, so that an Isingle carries over between
the methods. Here `Traces.frame` holds valid frame indices.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...base import (
    BoolArray,
    FloatArray,
    IntArray,
    concatenated_ranges,
    run_offsets,
    stop_if_cancelled,
)
from ...imaging import INTENSITY, measure_apertures
from ._frame_reader import RowsByFrame, SpotsByFrame, ValidFrameReader
from ._least_squares import APERTURE_RESIDUAL, DARK_VARIANCE, FLUX, SCORES
from ._neighbours import EXTRAPOLATED, LOCATED, NEIGHBOUR, NO_SLOT, SpotsToFit
from ._photometer import Photometer
from ._traces import Traces, trace_blocks

_STAGE = "Measuring traces"
_RUN_FRAMES = 32  # measured in order, each starting from the fluxes of the one before
_SAMPLES_PER_TASK = 8000  # or one run: with fewer, threads mostly wait for each other
_PIXELS_PER_SAMPLE = 1000  # take as long to read as one sample takes to fit
_SHAPE_SD = 0.02  # of aperture over fit, among foci that are shaped like the PSF
_SCALE_PRIOR_SD = 0.05  # the relative error of the scale if the PSF model alone sets it
_N_PERIODS = 10  # of the movie, in each of which the scale is checked
_MAX_Z_SCORE = 3.5  # beyond which a focus or a period departs from the common scale
_MAX_RESIDUAL_RATIO = 1.5  # rms of aperture minus fit, over what noise explains


@dataclass(frozen=True, eq=False)
class PsfPhotometry:
    """What `measure` returns.

    Attributes
    ----------
    traces : Traces
        With intensities and variances, which are NaN outside the image.
    flux : (n_samples,) float
        The fitted total signal, counts, before conversion to the aperture's scale.
    scale_error : float
        The relative standard error of the scale that all intensities share.
    """

    traces: Traces
    flux: FloatArray
    scale_error: float


def measure(
    reader: ValidFrameReader,
    photometer: Photometer,
    traces: Traces,
    widths: FloatArray | None = None,
    neighbours: SpotsByFrame | None = None,
) -> PsfPhotometry:
    """PSF photometry of every sample, each fitted together with its neighbours in that frame.

    Parameters
    ----------
    reader : ValidFrameReader
    photometer : Photometer
    traces : Traces
        Where and when to measure. The results have the dtype of ``traces.x``.
    widths : (n_traces,) float, optional
        Relative to the PSF's, and 1 by default. NaN marks a focus of unknown shape, which keeps the
        aperture's reading if the PSF fits it badly. The others rest, and are fitted as one field.
    neighbours : SpotsByFrame, optional
        Further spots, fitted only to keep their signal out.
    """
    widths = np.ones(traces.n_series) if widths is None else widths
    shape_unknown, widths = np.isnan(widths), np.nan_to_num(widths, nan=1)
    columns = FLUX, DARK_VARIANCE, APERTURE_RESIDUAL
    fits = {column: np.full_like(traces.x, np.nan) for column in columns}

    schedule, n_resting = RowsByFrame(traces.frame), np.count_nonzero(~shape_unknown)
    slot_of_trace = np.where(shape_unknown, NO_SLOT, np.cumsum(~shape_unknown) - 1)

    def fit_frames(frames: range) -> None:
        rows = schedule.rows(frames.start, frames.stop).astype(np.intp)
        own = schedule.offsets(frames.start, frames.stop)
        others, other = neighbours.within(frames) if neighbours else (np.zeros((0, 3)), 0 * own)
        # In each frame the samples come first, and then the neighbours.
        offsets = own + other
        places = concatenated_ranges(offsets[:-1], own[1:] + other[:-1])
        trace, located = traces.series_of(rows), traces.located[rows]
        spots, roles = np.empty((offsets[-1], 3)), np.full(offsets[-1], NEIGHBOUR, np.int8)
        slots = np.full(offsets[-1], NO_SLOT)
        spots[places] = np.column_stack([traces.x[rows], traces.y[rows], widths[trace]])
        roles[places] = np.where(located, LOCATED, EXTRAPOLATED)
        slots[places] = np.where(located, slot_of_trace[trace], NO_SLOT)
        spots[roles == NEIGHBOUR] = others
        targets = SpotsToFit(spots, roles, roles != NEIGHBOUR, slots, np.full(n_resting, np.nan))
        fitted = _fit_in_order(reader, photometer, frames, offsets, targets)
        for column, values in fits.items():
            values[rows] = fitted[places, column]

    list(reader.map(fit_frames, _STAGE, _tasks(reader, schedule)))
    scale = _ApertureScale(photometer, traces, fits, widths)
    factors, scale_error = scale.factors()
    # Each block is read before it is overwritten.
    intensity, variance = fits[APERTURE_RESIDUAL], fits[DARK_VARIANCE]
    for block, rows in trace_blocks(traces.offsets):
        intensity[rows], variance[rows] = scale.read(rows, factors, shape_unknown[block])
    traces = replace(traces, intensity=intensity, variance=variance)
    return PsfPhotometry(traces, fits[FLUX], scale_error)


def read_apertures(reader: ValidFrameReader, traces: Traces, aperture: tuple[int, int]) -> Traces:
    """Aperture photometry of every sample, in counts; NaN outside the image.

    `aperture` is the circle's radius and the square's half width, px.
    """
    intensity = np.full(len(traces), np.nan)
    schedule = RowsByFrame(traces.frame)

    def read_frames(frames: range) -> None:
        for index, image in zip(frames, reader.images(frames), strict=True):
            rows = schedule.rows(index, index + 1)
            x, y = traces.x[rows].astype(float), traces.y[rows].astype(float)
            intensity[rows] = measure_apertures(image, x, y, *aperture)[:, INTENSITY]

    list(reader.map(read_frames, _STAGE, _tasks(reader, schedule)))
    return replace(traces, intensity=intensity)


def _tasks(reader: ValidFrameReader, schedule: RowsByFrame) -> list[range]:
    """Group the runs of `_RUN_FRAMES` that hold samples into ranges of consecutive frames."""
    edges = np.append(np.arange(0, len(reader), _RUN_FRAMES), len(reader))
    before, pixels = schedule.offsets(0, len(reader))[edges], reader.movie.size // len(reader.movie)
    work = before + edges * pixels // _PIXELS_PER_SAMPLE
    labels = np.where(np.diff(before) > 0, work[:-1] // _SAMPLES_PER_TASK, -1)
    starts = run_offsets(labels)
    return [range(edges[a], edges[b]) for a, b in pairwise(starts) if labels[a] >= 0]


def _fit_in_order(
    reader: ValidFrameReader,
    photometer: Photometer,
    frames: range,
    offsets: IntArray,
    targets: SpotsToFit,
) -> FloatArray:
    """The (n_targets, n_columns) fits in whole runs of `frames`. Each run starts afresh."""
    fitted = np.full((offsets[-1], SCORES.start), np.nan)
    for start in frames[::_RUN_FRAMES]:
        stop_if_cancelled(reader.progress)
        targets.estimates[:] = np.nan
        for block, images in reader.blocks(range(start, min(start + _RUN_FRAMES, frames.stop))):
            edges = offsets[block.start - frames.start : block.stop - frames.start + 1]
            photometer.fit_images(images, edges, targets, fitted, iterates=block.start == start)
    return fitted


class _ApertureScale:
    """Converts fitted fluxes to the aperture's scale, correcting for errors of the PSF model.

    The aperture photometry of the residuals is regressed on the fitted signal, which gives one
    factor for all foci. A focus of unknown shape that departs from it significantly, being wide or
    blurred, takes fit plus residual in each frame instead.
    """

    def __init__(
        self,
        photometer: Photometer,
        traces: Traces,
        fits: dict[int, FloatArray],
        widths: FloatArray,
    ) -> None:
        self._traces = traces
        self._fits = fits
        self._aperture_fractions = photometer.aperture_fraction(widths)
        radius, halfwidth = photometer.aperture
        circle, square = np.pi * radius**2, (2 * halfwidth + 1) ** 2
        # The aperture's variance over that of the fit, from the PSF's effective area.
        ratio = circle / max(1 - circle / square, 1 / square) / (4 * np.pi * photometer.sigma**2)
        self._variance_ratio = max(float(ratio), 1)

    def factors(self) -> tuple[FloatArray, float]:
        """The (n_valid_frames,) ratio of aperture to fit, and its relative standard error."""
        traces = self._traces
        valid_frame_indices = np.arange(traces.frame.max(initial=0) + 1)
        length = valid_frame_indices[-1] // _N_PERIODS + 1
        sums = np.zeros((3, len(self._aperture_fractions), _N_PERIODS))
        for block, rows in trace_blocks(traces.offsets):
            series_index, used, aperture_fraction, flux, residual, noise = self._samples(rows)
            power = flux**2 - self._fits[DARK_VARIANCE][rows] * aperture_fraction**2  # less noise
            cells = (series_index * _N_PERIODS + traces.frame[rows] // length)[used]
            for total, each in zip(sums, (power, flux * residual, flux**2 * noise), strict=True):
                total[block] = np.bincount(cells, each[used], total[block].size).reshape(
                    -1, _N_PERIODS
                )

        # The focal plane may drift during the movie. Unless that shows, all of it gives one factor.
        overall, error = _common_slope(*sums.sum(axis=2))
        slopes, errors = np.transpose([_common_slope(*each) for each in sums.transpose(2, 0, 1)])
        known = np.flatnonzero(errors < _SCALE_PRIOR_SD / 2)
        allowed = np.maximum(_MAX_Z_SCORE * errors[known], _SHAPE_SD)
        if np.any(np.abs(slopes[known] - overall) > allowed):
            return 1 + np.interp(
                valid_frame_indices, (known + 1 / 2) * length - 1 / 2, slopes[known]
            ), error
        return np.full(len(valid_frame_indices), 1 + overall), error

    def read(
        self, rows: slice, factors: FloatArray, shape_unknown: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """The intensities (counts) and dark variances (counts²) of the `rows` of whole traces."""
        series_index, used, aperture_fraction, flux, residual, noise = self._samples(rows)
        factor = factors[self._traces.frame[rows]]
        aperture, fitted = flux + residual, flux * factor

        def total(values: FloatArray) -> FloatArray:
            return np.asarray(np.bincount(series_index, np.where(used, values, 0)), float)

        offset, total_variance = np.abs(total(aperture - fitted)), total(noise)
        is_outlier = (offset > _MAX_Z_SCORE * np.sqrt(total_variance)) & (
            offset > _SHAPE_SD * total(fitted)
        )
        is_outlier |= total((aperture - fitted) ** 2) > _MAX_RESIDUAL_RATIO**2 * total_variance
        is_outlier = (is_outlier & shape_unknown)[series_index]
        variance = self._fits[DARK_VARIANCE][rows] * (aperture_fraction * factor) ** 2
        return np.where(is_outlier, aperture, fitted), np.where(is_outlier, noise, variance)

    def _samples(
        self, rows: slice
    ) -> tuple[IntArray, BoolArray, FloatArray, FloatArray, FloatArray, FloatArray]:
        """Six arrays with an element for each of `rows`.

        They are the trace, counted from the first of these; whether the sample is usable; the
        fraction of a flux that the aperture reads; its reading of the fit; its reading of the
        residual; and the variance of its reading.
        """
        series_index, fits = self._traces.series_of(np.arange(rows.start, rows.stop)), self._fits
        aperture_fraction = self._aperture_fractions[series_index]
        flux = fits[FLUX][rows] * aperture_fraction
        noise = fits[DARK_VARIANCE][rows] * self._variance_ratio
        used = self._traces.located[rows] & np.isfinite(flux)
        return (
            series_index - series_index[0],
            used,
            aperture_fraction,
            flux,
            fits[APERTURE_RESIDUAL][rows],
            noise,
        )


def _common_slope(power: FloatArray, product: FloatArray, noise: FloatArray) -> tuple[float, float]:
    """The robust weighted mean of the traces' slopes, shrunk toward 0, and its standard error.

    A trace's slope is `product` / `power`, with the variance `noise` / `power`².
    """
    lit = power > 0
    slopes, variances = product[lit] / power[lit], noise[lit] / power[lit] ** 2 + _SHAPE_SD**2
    if not len(slopes):
        return 0.0, _SCALE_PRIOR_SD
    order = np.argsort(slopes)
    weights = np.cumsum(1 / variances[order])
    median = slopes[order][np.searchsorted(weights, weights[-1] / 2)]
    weights = ((slopes - median) ** 2 < _MAX_Z_SCORE**2 * variances) / variances
    weights /= weights.sum()
    mean = weights @ slopes
    expected = weights**2 @ (variances - _SHAPE_SD**2)
    variance = max(expected, weights**2 @ (slopes - mean) ** 2)
    shrinkage = _SCALE_PRIOR_SD**2 / (_SCALE_PRIOR_SD**2 + variance)
    return float(shrinkage * mean), float(np.sqrt(shrinkage * variance))
