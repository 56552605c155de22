"""The tables of the diffusion HMM: its states, the jump lengths, and each spot's state."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base import FloatArray
from ._diffusion_data import DiffusionData
from ._diffusion_hmm_fit import DiffusionHMMFit
from ._diffusion_result import Diffusion
from ._estimators import safe_divide
from ._measurement_model import share_linked
from ._step_series import SPAN, StepSeries

_JUMP_BINS = 50  # of the histogram of jump lengths
_JUMP_RANGE_QUANTILE = 0.998  # so that a few wrong links do not stretch the histogram
_VARIANCE_BINS = 200  # in which steps are pooled to predict that histogram
_MAX_LABELLING_WORK = 500_000  # spots times components² in one block, to limit memory


def state_table(result: Diffusion) -> pd.DataFrame:
    """A row per state: D in µm²/s and the share with their intervals, and the mean dwell in s.

    A state has no dwell time if the rates of leaving it are only upper limits.
    """
    diffusion_coefficients = np.array(result.state_diffusion_coefficients_interval, float)
    shares = np.array(result.state_shares_interval, float)
    leaving = np.sum(result.state_rates or [[0.0]], axis=1)
    leaving *= np.array(result.state_rates_interval or [[[0]]], float)[..., 0].any(axis=1)
    return pd.DataFrame(
        {
            "state": np.arange(1, len(diffusion_coefficients) + 1),
            "diffusion coefficient": result.state_diffusion_coefficients,
            "share": result.state_shares,
            **dict(zip(("D_low", "D_high"), diffusion_coefficients.T, strict=True)),
            **dict(zip(("share_low", "share_high"), shares.T, strict=True)),
            "dwell_time_s": safe_divide(np.ones(len(diffusion_coefficients)), leaving),
        }
    )


def jump_table(hmm_fit: DiffusionHMMFit, steps: StepSeries) -> pd.DataFrame:
    """The histogram of jump lengths in µm, and what each state is expected to put in each bin.

    A jump from one state to another counts half for each.
    """
    lengths = np.sqrt(2 * steps.squares[steps.values[steps.observed, SPAN] == 1])
    longest = np.quantile(lengths, _JUMP_RANGE_QUANTILE) if lengths.any() else steps.max_step
    counts, edges = np.histogram(lengths, _JUMP_BINS, (0, longest))

    model = hmm_fit.model
    params = model.unpack(hmm_fit.fit.parameters)
    posterior = hmm_fit.posterior
    rows = np.flatnonzero(model.steps.observed & (model.steps.values[:, SPAN] == 1))
    halves = params.step_variance / 2 + np.outer(
        model.variance_excess(params.variance_exponent), model.scaled_variance(params)
    )
    logs = np.log(halves[rows - 1, :, None] + halves[rows, None, :])
    probabilities = (
        posterior.pairs[rows]
        * (1 - posterior.wrong_link[rows, None, None])
        * len(lengths)
        / max(len(rows), 1)
    )
    fits, left = {}, float(len(lengths))
    for state, member in enumerate(hmm_fit.membership, 1):
        weights = probabilities * (member[:, None] + member) / 2
        jumps, bins = np.histogram(logs, _VARIANCE_BINS, weights=weights)
        fits[f"state_{state}"] = jumps @ _rayleigh_bins(
            np.exp((bins[1:] + bins[:-1]) / 2), edges, steps
        )
        left -= jumps.sum()
    fits["wrong_links"] = max(left, 0) * np.diff(edges**2) / steps.max_step**2
    return pd.DataFrame({"from_um": edges[:-1], "to_um": edges[1:], "jumps": counts, **fits})


def _rayleigh_bins(squares: FloatArray, edges: FloatArray, steps: StepSeries) -> FloatArray:
    """(n_variances, n_bins) Rayleigh probabilities of the bins, truncated at the linking radius."""
    below = -np.expm1(-(edges**2) / (2 * squares[:, None]))
    return np.diff(below, axis=1) / share_linked(squares, steps.radius)[:, None]


def state_path_table(hmm_fit: DiffusionHMMFit, data: DiffusionData) -> pd.DataFrame:
    """The most probable state of each spot that has a step, with its posterior probability."""
    table, model = data.trajectories.table, hmm_fit.model
    state, probability = np.zeros(len(table), np.int8), np.ones(len(table), np.float32)
    for block in data.trajectories.blocks(
        "Labelling states", _MAX_LABELLING_WORK // model.n_components**2
    ):
        positions = block.interleaved(data.measurement.frames_averaged).at_least(2)
        state[positions.table_rows] = 1
        if len(positions.table_rows) and not hmm_fit.membership.all():
            steps = data.steps(positions, None).with_units_of(model.steps)
            posterior = replace(model, steps=steps).posterior(hmm_fit.fit.parameters)
            probabilities = posterior.probabilities @ hmm_fit.membership.T
            state[positions.table_rows] = probabilities.argmax(axis=1) + 1
            probability[positions.table_rows] = np.minimum(probabilities.max(axis=1), 1)
    columns = {name: table[name].reset_index(drop=True) for name in ("trajectory", "frame")}
    path = pd.DataFrame(columns | {"state": state, "probability": probability}, copy=False)
    return path if state.all() else path[state > 0].reset_index(drop=True)
