"""The share of each cell's light that comes from its nucleus.

The image of a nucleus includes the cytoplasm above and below it. So the cell is modelled as two
evenly filled compartments, both round in section:

    image = blur(c_nucleus × t_nucleus + c_cytoplasm × (t_cell - t_nucleus))

where t is the thickness under a pixel. The concentrations c follow from the light over the nucleus
and the light in the rest of the cell. Being sums, these hardly depend on foci or on the blur.
"""

import numpy as np
import scipy

from ..base import BoolArray, FloatArray, IntArray, Progress
from ..imaging import pixel_noise
from ._cell_photometry import CellIntensities
from ._cell_territories import STAGE, half_thickness

_BLURS = np.geomspace(1, 6, 7)  # px: those tried
_NUCLEAR_MARGIN = 2.0  # blurs about the nucleus, which hold nearly all of its light
_MIN_CYTOPLASM_SEEN = 0.15  # of the cytoplasm's light must fall clear of the nucleus
# Standard errors of the model: of the cytoplasm's light over the nucleus, which rests on the cell's
# assumed thickness, and of the nucleus's light, some of which is far out of focus.
_OVERLAP_ERROR, _DEFOCUS_ERROR = 0.2, 0.05


def nuclear_shares(
    image: FloatArray,
    measured: CellIntensities,
    walls: IntArray,
    nuclei: BoolArray,
    progress: Progress,
) -> tuple[FloatArray, FloatArray]:
    """Estimate the share of each cell's molecules that is in its nucleus.

    Parameters
    ----------
    image : (height, width) float
        The frame less any autofluorescence, in counts.
    measured : CellIntensities
        The photometry of that frame.
    walls : (height, width) int
        The cells, numbered as in `measured`.
    nuclei : (height, width) bool

    Returns
    -------
    share, error : (n_cells,) float
        With its standard error. NaN where a cell has no nucleus, or too little cytoplasm.
    """
    found = np.full((len(measured.intensity), 2), np.nan)
    summed = measured.territories.grown
    for index, box in enumerate(scipy.ndimage.find_objects(summed, len(found))):
        progress.update(STAGE, index, len(found))
        territory = summed[box] == index + 1
        cell = territory & (walls[box] == index + 1)
        nucleus = nuclei[box] & (measured.territories.outlines[box] == index + 1)
        signal = image[box] - measured.background[index]
        if nucleus.any() and cell.any() and signal[territory].sum() > 0:
            found[index] = _nuclear_share(signal, territory, cell | nucleus, nucleus)
    return found[:, 0], found[:, 1]


def _nuclear_share(
    signal: FloatArray, territory: BoolArray, cell: BoolArray, nucleus: BoolArray
) -> tuple[float, float]:
    """The share for one cell and its standard error, from images of its bounding box."""
    nuclear, whole = (
        half_thickness(scipy.ndimage.label(inside)[0])
        for inside in (nucleus, scipy.ndimage.binary_fill_holes(cell))
    )
    cytoplasmic = np.maximum(whole - nuclear, 0)
    if not cytoplasmic.any():
        return np.nan, np.nan

    def images(blur: float) -> FloatArray:
        """(n_pixels, 2) each compartment's image in the territory, with a sum of 1."""
        both = scipy.ndimage.gaussian_filter(
            np.array([nuclear, cytoplasmic]), (0, blur, blur), mode="constant"
        )[:, territory].T
        return both / both.sum(axis=0)

    light = signal[territory]
    blur = min(_BLURS, key=lambda each: np.linalg.lstsq(images(each), light)[1].sum())
    near = scipy.ndimage.distance_transform_edt(~nucleus)[territory] <= _NUCLEAR_MARGIN * blur
    own, overlap = images(blur)[near].sum(axis=0)
    if own - overlap < _MIN_CYTOPLASM_SEEN:
        return np.nan, np.nan
    total = light.sum()
    seen = light[near].sum() / total  # = share × own + (1 - share) × overlap
    share = float(np.clip((seen - overlap) / (own - overlap), 0, 1))
    noise = np.linalg.norm(pixel_noise(signal)[territory] * (near - seen)) / total
    error = np.hypot(noise, _OVERLAP_ERROR * overlap * (1 - overlap) * (1 - share))
    return share, float(np.hypot(error / (own - overlap), _DEFOCUS_ERROR * share))
