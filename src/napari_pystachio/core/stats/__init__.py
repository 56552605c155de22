"""Statistics that know nothing of microscopy: intervals, model choice, HMMs and dwell times."""

from ._checks import check_curve, check_histogram, check_recovery, check_stability, widened
from ._dwell_checks import check_dwell_counts, check_dwell_stability, check_dwell_times
from ._dwell_fit import DwellFit, fit_biexponential, fit_dwell_times, fit_exponential
from ._dwell_times import DwellDistribution, DwellTimes
from ._hmm import (
    forward_backward,
    lump_states,
    rate_matrix,
    rates_from_transitions,
    sample_chain,
    transition_matrix,
    transition_weights,
)
from ._intervals import (
    CONFIDENCE,
    LOWER_QUANTILE,
    MAX_GROUPS,
    UPPER_QUANTILE,
    Z_95,
    Bootstrap,
    SandwichCovariance,
    binomial_share,
    parameter_covariance,
    percentile_interval,
    resampling_groups,
    t_quantile,
)
from ._maximum_likelihood import Bounds, LikelihoodFit, bic_penalty, maximize, select_by_bic
from ._mixture_hmm import MixturePosterior, mixture_forward_backward
from ._replicates import compare_replicates, holm_adjusted, margin_of_mean, pseudo_values
from ._robust import MAD_TO_SD, median, quantile, robust_sd

__all__ = [
    "CONFIDENCE",
    "LOWER_QUANTILE",
    "MAD_TO_SD",
    "MAX_GROUPS",
    "UPPER_QUANTILE",
    "Z_95",
    "Bootstrap",
    "Bounds",
    "DwellDistribution",
    "DwellFit",
    "DwellTimes",
    "LikelihoodFit",
    "MixturePosterior",
    "SandwichCovariance",
    "bic_penalty",
    "binomial_share",
    "check_curve",
    "check_dwell_counts",
    "check_dwell_stability",
    "check_dwell_times",
    "check_histogram",
    "check_recovery",
    "check_stability",
    "compare_replicates",
    "fit_biexponential",
    "fit_dwell_times",
    "fit_exponential",
    "forward_backward",
    "holm_adjusted",
    "lump_states",
    "margin_of_mean",
    "maximize",
    "median",
    "mixture_forward_backward",
    "parameter_covariance",
    "percentile_interval",
    "pseudo_values",
    "quantile",
    "rate_matrix",
    "rates_from_transitions",
    "resampling_groups",
    "robust_sd",
    "sample_chain",
    "select_by_bic",
    "t_quantile",
    "transition_matrix",
    "transition_weights",
    "widened",
]
