"""The light that neighbouring cells shed on each other.

It is estimated by Richardson-Lucy deconvolution, with sources allowed only inside outlines. Only
the exchange between territories is taken from it, so an isolated cell's sum never depends on it.
"""

from functools import cache

import numpy as np
import scipy

from ..base import BoolArray, FloatArray, IntArray, Progress
from ..cells import dilated, eroded
from ..imaging import gaussian_blur
from ._cell_territories import STAGE, Territories, half_thickness

_UNIFORM_ITERATIONS = 10  # with each cell's concentration uniform, before its pixels are freed
_ITERATIONS = 40  # enough for the crosstalk to converge, though not the pixels
_BLURS = np.geomspace(0.9, 4.0, 11)  # px
_TRIAL_SIDE = 128  # px of the patch on which the blur is chosen
_PEDESTAL_QUANTILE = 0.001  # of the pixels may still be negative after the pedestal is added
_MIN_PEDESTAL = 1e-4  # of the brightest pixel, where there is no noise
_MIN_SOURCE = 0.1  # of the pedestal: a source that starts at 0 stays there
_TINY = 1e-12  # in place of 0, to divide by


def crosstalk_correction(
    signal: FloatArray, territories: Territories, walls: IntArray, progress: Progress
) -> FloatArray:
    """For each label from 1, the counts that it lost to other territories less those it gained.

    `signal` is the (height, width) image less its background. `walls` labels the pixels in
    which each outlined cell can emit.
    """
    grown = territories.grown
    bins = int(grown.max()) + 1
    contacts = _contacts(territories)
    if not contacts.any():
        return np.zeros(bins - 1)
    unoutlined = territories.outlines * (territories.outlines > territories.cells)
    outlines = np.where(walls > 0, walls, unoutlined)
    signal = np.where(grown > 0, signal, 0).astype(np.float32)
    blur = _best_blur(signal, outlines, contacts, progress)
    sources = _deconvolve(signal, outlines, blur, progress)
    emitted = np.bincount(outlines.ravel(), sources.ravel(), bins)
    received = np.bincount(grown.ravel(), gaussian_blur(sources, blur).ravel(), bins)
    crowded = np.bincount(grown[contacts], minlength=bins) > 0
    return np.where(crowded, emitted - received, 0)[1:]


def _contacts(territories: Territories) -> BoolArray:
    """The pixels where an outlined cell's territory meets another territory."""
    grown = territories.grown
    highest = dilated(grown, 1)
    lowest = eroded(np.where(grown > 0, grown, grown.max()), 1)
    return (grown > 0) & (lowest != highest) & (lowest <= territories.cells)


def _best_blur(
    signal: FloatArray, outlines: IntArray, contacts: BoolArray, progress: Progress
) -> float:
    """The Gaussian blur, in px, whose deconvolution best reproduces the most crowded patch.

    Too wide a blur cannot make the image's sharp edges, nor too narrow a one its halos.
    """
    contact_density = scipy.ndimage.uniform_filter(
        contacts.astype(np.float32), _TRIAL_SIDE, mode="constant"
    )
    middle = np.unravel_index(
        np.argmax(np.where(contacts, contact_density, -1)), contact_density.shape
    )
    starts = np.maximum(
        np.minimum(middle, np.array(signal.shape) - _TRIAL_SIDE // 2), _TRIAL_SIDE // 2
    )
    patch = tuple(slice(start - _TRIAL_SIDE // 2, start + _TRIAL_SIDE // 2) for start in starts)
    signal, outlines = signal[patch], outlines[patch]

    @cache
    def misfit(index: int) -> float:
        sources = _deconvolve(signal, outlines, _BLURS[index], progress)
        return float(np.square(gaussian_blur(sources, _BLURS[index]) - signal).sum())

    best = len(_BLURS) // 2
    for step in -1, 1:
        while 0 <= best + step < len(_BLURS) and misfit(best + step) < misfit(best):
            best += step
    if best in (0, len(_BLURS) - 1):
        return float(_BLURS[best])
    before, minimum, after = map(misfit, range(best - 1, best + 2))
    offset = (before - after) / (2 * (before - 2 * minimum + after) or 1)
    return float(_BLURS[best] * (_BLURS[1] / _BLURS[0]) ** offset)


def _deconvolve(
    signal: FloatArray, outlines: IntArray, blur: float, progress: Progress
) -> FloatArray:
    """Richardson-Lucy deconvolution, with sources confined to the outlines."""
    # A pedestal under both data and model lets noise go below zero without being cut off.
    pedestal = np.float32(
        max(-np.quantile(signal, _PEDESTAL_QUANTILE), _MIN_PEDESTAL * np.abs(signal).max(), _TINY)
    )
    lifted = np.maximum(signal + pedestal, 0)
    thickness = half_thickness(outlines)
    shares = (
        thickness / np.maximum(np.bincount(outlines.ravel(), thickness.ravel()), _TINY)[outlines]
    )
    sources = np.maximum(signal, _MIN_SOURCE * pedestal)
    for done in range(_ITERATIONS):
        progress.update(STAGE, done, _ITERATIONS)
        if done <= _UNIFORM_ITERATIONS:
            totals = np.bincount(outlines.ravel(), sources.ravel())
            sources = (shares * totals[outlines]).astype(np.float32)
        sources *= gaussian_blur(lifted / (gaussian_blur(sources, blur) + pedestal), blur)
    return sources
