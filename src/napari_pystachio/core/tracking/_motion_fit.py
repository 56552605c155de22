"""Fitting the motion model to a sample of frames.

The model starts from the step-length mixture and is refined by expectation-maximisation (EM).
"""

import numpy as np

from ..base import BoolArray, FloatArray, IntArray, Progress
from ._candidate_links import DIFFUSIVE, DIRECTED, links_within_radius
from ._gap_closing import assign_by_distance
from ._link_features import LinkFeature, informative_features
from ._link_posterior import LinkPosterior
from ._linkable_spots import LinkableSpots
from ._motion_model import DirectedMotion, LinkEvidence, MotionMixture
from ._step_lengths import StepLengthMixture

_SAMPLE_SPOTS = 4000  # to which the motion model is fitted
_MIN_RUNS, _MAX_RUNS = 2, 8  # of consecutive frames, spread over the movie
_MIN_RUN_FRAMES = 8  # the fewest frames in each
_MIN_LINKS = 50  # to fit a model of about ten numbers
_DIFFUSIVE_ITERATIONS = 4  # of EM; few, as the initial values are already a fit
_DIRECTED_ITERATIONS = 16
_INITIAL_ENDING, _INITIAL_SWITCHING = 0.1, 0.05  # probabilities per frame
_INITIAL_SCATTER = 0.25  # of the speed
_MIN_DENSITY = 2e-5  # spots per px²: about one in a field of view
_STATIONARY_STEP = 0.5  # px: SD of the paused state that accompanies directed motion


def sample_rows(
    spots: LinkableSpots, sample_size: int = _SAMPLE_SPOTS
) -> tuple[IntArray, BoolArray]:
    """Return about `sample_size` rows from runs of frames, and which are not at a run's ends."""
    n_frames = len(spots.times)
    wanted = sample_size * n_frames // spots.size
    n_runs = min(max(wanted // _MIN_RUN_FRAMES, _MIN_RUNS), _MAX_RUNS)
    length = max(wanted // n_runs, _MIN_RUN_FRAMES)
    middles = spots.valid_frame_index[(2 * np.arange(n_runs) + 1) * spots.size // (2 * n_runs)]
    chosen = np.zeros(n_frames + 2, bool)
    chosen[1:-1] = spots.size <= sample_size
    for first in np.clip(middles - length // 2, 0, max(n_frames - length, 0)):
        chosen[1:-1][first : first + length] = True
    rows = np.flatnonzero(chosen[1:][spots.valid_frame_index])
    return rows, (chosen[:-2] & chosen[2:])[spots.valid_frame_index[rows]]


def fit_motion(
    spots: LinkableSpots,
    steps: StepLengthMixture,
    speeds: FloatArray,
    radius: float,
    progress: Progress,
) -> MotionMixture | None:
    """Fit the motion model by EM.

    Parameters
    ----------
    spots : LinkableSpots
    steps : StepLengthMixture
        The initial diffusive states.
    speeds : (n,) float
        A sample of directed speeds in px per frame. If empty, there is no directed state.
    radius : float
        The linking radius, in px.

    Returns
    -------
    MotionMixture or None
        None if there are too few links, or if the shortest links are the most probable anyway.
    """
    if not len(steps.weights) + len(speeds):
        return None
    rows, is_counted = sample_rows(spots)
    exponent = DIRECTED if len(speeds) else DIFFUSIVE
    links = links_within_radius(spots, rows, rows, 1, radius, exponent)
    if min(len(links.duration), int(is_counted.sum())) < _MIN_LINKS:
        return None
    features = informative_features(spots, links.select(assign_by_distance(spots, radius, links)))
    if len(steps.weights) == 1 and not len(speeds) and not features:
        return None
    motion = _initial_model(spots, steps, speeds, radius, features)
    evidence = LinkEvidence.of(spots, links, features)
    posterior = LinkPosterior.of(links, rows, len(motion.weights))
    n_iterations = _DIRECTED_ITERATIONS if motion.directed else _DIFFUSIVE_ITERATIONS
    for done in range(n_iterations):
        progress.update("Learning the motion", done, n_iterations)
        motion = motion.em_step(evidence, posterior, is_counted)
    return motion


def _initial_model(
    spots: LinkableSpots,
    steps: StepLengthMixture,
    speeds: FloatArray,
    radius: float,
    features: tuple[LinkFeature, ...],
) -> MotionMixture:
    mean_squares, weights, directed = steps.mean_squares, steps.weights, None
    if len(speeds):
        mean = float(np.mean(speeds**2))
        scatter = _INITIAL_SCATTER**2 * mean
        directed = DirectedMotion(
            mean, 2, (scatter, scatter), 1 - _INITIAL_ENDING - _INITIAL_SWITCHING
        )
        if not (mean_squares < 4 * _STATIONARY_STEP**2).any():
            mean_squares = np.append(2 * _STATIONARY_STEP**2, mean_squares)
        weights = np.ones(len(mean_squares) + 1)
    weights = weights / weights.sum()
    transitions = np.full((len(weights) + 1,) * 2, _INITIAL_ENDING)
    transitions[:-1, :-1] = _INITIAL_SWITCHING * weights
    staying = np.arange(len(mean_squares))
    transitions[staying, staying] += 1 - _INITIAL_ENDING - _INITIAL_SWITCHING
    transitions[-1] *= np.append(weights, _INITIAL_ENDING)
    # Subtract the localization variance, but never more than half of a step's variance.
    variances = np.maximum(mean_squares / 2 - 2 * spots.median_variance, mean_squares / 4)
    density = max(steps.density, _MIN_DENSITY)
    return MotionMixture(variances, directed, transitions, density, radius, features, weights)
