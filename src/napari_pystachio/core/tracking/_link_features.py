"""Properties of spots, such as brightness and z, that tell which belong to one molecule."""

from dataclasses import dataclass, replace

import numpy as np

from ..base import FloatArray
from ._candidate_links import CandidateLinks
from ._linkable_spots import LinkableSpots

_JUMP_PROBABILITY = 0.05  # per link, that a feature jumps, as when a dye bleaches
_CORRELATIONS = 1 - np.geomspace(1, 1e-3, 16)  # between frames, that are tried
_MIN_CORRELATION = 0.5  # a less correlated feature does not help linking
_MAX_EXPONENT = 50  # twice the log odds, which keeps their products finite
_SAMPLE_LINKS = 500  # to which a correlation is fitted


@dataclass(frozen=True, eq=False)
class LinkFeature:
    """A property such as brightness or z that is correlated along a trajectory, as an AR(1).

    Attributes
    ----------
    values : (n_spots,) float
        Standardised over all spots. NaN gives no evidence for or against a link.
    error_variances : (n_spots,) float
        The measurement variance of each value, on that scale.
    correlation : float
        Across one link, without the measurement error.
    """

    values: FloatArray
    error_variances: FloatArray
    correlation: float = 0.0

    @classmethod
    def of(
        cls, values: FloatArray, error_variances: FloatArray | float = 0.0
    ) -> "LinkFeature | None":
        """Standardise (n_spots,) `values`, or return None if they do not vary."""
        known = values[np.isfinite(values)]
        if len(known) < 2 or not np.ptp(known):
            return None
        variance = known.var()
        return cls(
            (values - known.mean()) / np.sqrt(variance),
            np.broadcast_to(error_variances / variance, len(values)),
        )

    def likelihood_ratio(self, links: CandidateLinks) -> FloatArray:
        """Return, for each link, the likelihood of its two values for one molecule over two."""
        return self._likelihood_ratio(links, self.correlation)

    def fitted(self, made: CandidateLinks) -> "LinkFeature":
        """Return a copy with the maximum-likelihood correlation for the links `made`."""
        sample = made.select(slice(None, None, len(made.duration) // _SAMPLE_LINKS + 1))
        scores = np.log(self._likelihood_ratio(sample, _CORRELATIONS[:, None])).sum(axis=1)
        return replace(self, correlation=float(_CORRELATIONS[np.argmax(scores)]))

    def _likelihood_ratio(
        self, links: CandidateLinks, correlation: FloatArray | float
    ) -> FloatArray:
        first, second = self.values[links.earlier], self.values[links.later]
        own, other = 1 + self.error_variances[links.earlier], 1 + self.error_variances[links.later]
        left = other - correlation**2 / own
        exponent = second**2 / other - (second - correlation * first / own) ** 2 / left
        likelihood_ratio = np.sqrt(other / left) * np.exp(np.minimum(exponent, _MAX_EXPONENT) / 2)
        return np.where(
            np.isnan(likelihood_ratio),
            1,
            _JUMP_PROBABILITY + (1 - _JUMP_PROBABILITY) * likelihood_ratio,
        )


def informative_features(spots: LinkableSpots, made: CandidateLinks) -> tuple[LinkFeature, ...]:
    """Fit log brightness and z to the links `made`, and return those that help linking."""
    features = []
    if spots.brightness is not None:
        features.append(
            LinkFeature.of(np.log(np.where(spots.brightness > 0, spots.brightness, np.nan)))
        )
    if spots.z is not None and spots.z_variance is not None:
        features.append(LinkFeature.of(spots.z, spots.z_variance))
    fitted = (feature.fitted(made) for feature in features if feature)
    return tuple(feature for feature in fitted if feature.correlation > _MIN_CORRELATION)
