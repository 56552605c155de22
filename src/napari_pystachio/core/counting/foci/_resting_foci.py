"""Find the still and slow foci of a movie: first the guides and the drift, then all the others.

Here `Traces.frame` holds valid frame indices.
"""

from dataclasses import dataclass

import numpy as np

from ...base import BoolArray, FloatArray, IntArray
from ._field_psf import is_field, without_static_noise
from ._fragments import assign_to_foci
from ._frame_reader import SpotsByFrame, ValidFrameReader
from ._guides import GUIDE_FRAMES, follow_guides
from ._least_squares import FLUX, VARIANCE
from ._mean_images import mean_image
from ._photometer import Photometer
from ._recovery import RestingField
from ._still_foci import find_guides, find_still_foci, with_seeds
from ._traces import Traces

_MIN_DECIDING_TRACKS = 30  # fewer may be a faint field's brightest moments, which seem to move
_MIN_LASTING_Z_SCORE = 3.0  # of a guide's flux in the frames after those in which it was found
_MIN_SEED_FRAMES = 4  # of a resting trajectory, whose mean position starts the search for a focus


@dataclass(frozen=True, eq=False)
class RestingFoci:
    """The still and slow foci of a movie.

    Attributes
    ----------
    confirmed_drift : float
        The largest drift that several still foci showed together, px.
    paths : (n_valid_frames, n_foci, 2) float
        Positions, drift included, px.
    widths : (n_foci,) float
        Relative to the PSF's.
    slow : (n_foci,) bool
        Whether each has a path of its own, besides the drift.
    focus : (n_tracks,) int
        The focus of each trajectory, or -1.
    photometer : Photometer
        With the PSF and the noise that the field of still foci shows.
    field : RestingField or None
        For the recovery check; None unless most of the sample rests.
    """

    confirmed_drift: float
    paths: FloatArray
    widths: FloatArray
    slow: BoolArray
    focus: IntArray
    photometer: Photometer
    field: RestingField | None = None


def find_resting_foci(
    reader: ValidFrameReader, photometer: Photometer, tracks: Traces, moving: BoolArray
) -> RestingFoci:
    """Find the resting foci in mean images, without the `tracks` that are (n_tracks,) `moving`."""
    early = tracks.frame[tracks.offsets[:-1]] < GUIDE_FRAMES
    rows = tracks.repeat(moving)
    passing = SpotsByFrame(tracks.frame[rows], tracks.x[rows], tracks.y[rows])
    sample_rests = np.sum(early & ~moving) >= np.sum(early & moving) or (
        early.sum() < _MIN_DECIDING_TRACKS and _shows_still_field(reader, photometer, passing)
    )
    if not (sample_rests or np.any(early & ~moving)):
        paths = np.zeros((len(reader), 0, 2))
        focus = np.full(len(moving), -1)
        return RestingFoci(0.0, paths, np.zeros(0), np.zeros(0, bool), focus, photometer)

    first = range(min(GUIDE_FRAMES, len(reader)))
    photometer = without_static_noise(photometer, reader)
    mean = mean_image(reader, first, photometer, passing)
    lasting = ~moving & (tracks.lengths >= _MIN_SEED_FRAMES) & sample_rests
    seeds = _seed_positions(tracks, lasting & early, np.zeros((len(first), 2)))
    seeds = with_seeds(np.zeros((0, 3)), seeds, photometer)
    guides = find_guides(mean, photometer, seeds, reader.progress)
    followed = follow_guides(reader, photometer, guides, passing)
    lasting &= assign_to_foci(tracks, followed.paths, followed.widths * photometer.sigma) < 0
    seeds = with_seeds(followed.still, _seed_positions(tracks, lasting, followed.drift), photometer)
    # Among wandering foci, those that seem still in a long mean are smears, which show no PSF.
    most_are_still = len(followed.still) >= len(followed.widths)  # `widths` are the slow guides'
    still, refitted = find_still_foci(
        followed.means,
        photometer,
        seeds,
        reader.progress,
        learns_psf=most_are_still,
        threads=reader.threads,
    )
    paths = np.empty((len(reader), len(still) + len(followed.widths), 2), np.float32)
    np.add(still[:, :2], followed.drift[:, None], out=paths[:, : len(still)])
    paths[:, len(still) :] = followed.paths
    widths = np.append(still[:, 2], followed.widths * photometer.sigma / refitted.sigma)
    photometer = refitted
    slow = np.arange(len(widths)) >= len(still)
    focus = assign_to_foci(tracks, paths, widths * photometer.sigma)
    if not sample_rests:
        # Among moving molecules, a peak in a mean is more likely one that the detector missed.
        held = np.isin(np.arange(len(widths)), focus[~moving])
        paths, widths, slow = paths[:, held], widths[held], slow[held]
        focus = assign_to_foci(tracks, paths, widths * photometer.sigma)
    spots = np.column_stack([paths[:GUIDE_FRAMES].mean(axis=0), widths])
    field = RestingField(mean, spots, photometer) if sample_rests and len(spots) else None
    return RestingFoci(followed.confirmed_drift, paths, widths, slow, focus, photometer, field)


def _shows_still_field(
    reader: ValidFrameReader, photometer: Photometer, moving: SpotsByFrame
) -> bool:
    """Whether a field of foci shows in the first frames, and at the same places in the next."""
    if len(reader) < 2 * GUIDE_FRAMES or photometer.cell_background.size:
        return False
    first, second = (
        mean_image(reader, range(start, start + GUIDE_FRAMES), photometer, moving)
        for start in (0, GUIDE_FRAMES)
    )
    guides = find_guides(first, photometer, np.zeros((0, 3)), reader.progress)
    fitted = photometer.fit(second.image, guides, n_frames=GUIDE_FRAMES)
    lasting = fitted[:, FLUX] > _MIN_LASTING_Z_SCORE * np.sqrt(fitted[:, VARIANCE])
    return is_field(photometer, int(lasting.sum())) and lasting.mean() > 1 / 2


def _seed_positions(tracks: Traces, chosen: BoolArray, drift: FloatArray) -> FloatArray:
    """(n_chosen, 2) where each of the (n_tracks,) `chosen` ends, less the (n_frames, 2) `drift`.

    The latest come first: molecules that bleach last are isolated, so their positions are not
    those of blends. A trajectory that outlasts `drift` is read where that ends.
    """
    first = tracks.offsets[:-1][chosen]
    covered = tracks.sum(tracks.frame < len(drift)).astype(np.int64)[chosen]
    rows = first[:, None] + (covered[:, None] - 1 - np.arange(_MIN_SEED_FRAMES)).clip(0)
    frames = tracks.frame[rows]
    positions = np.median(np.dstack([tracks.x[rows], tracks.y[rows]]) - drift[frames], axis=1)
    return np.asarray(positions[np.argsort(-frames[:, 0], kind="stable")])
