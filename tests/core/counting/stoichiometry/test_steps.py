import itertools

import numpy as np
import pytest

from napari_pystachio.core.base._errors import InputError
from napari_pystachio.core.base._progress import Progress
from napari_pystachio.core.counting._classic import chung_kennedy
from napari_pystachio.core.counting._find_steps import find_steps
from napari_pystachio.core.counting._plateaus import find_plateaus
from napari_pystachio.core.counting._trace_noise import TraceNoise, estimate_noise


def staircase(levels, length=40, noise=0.06, seed=0):
    clean = np.repeat(np.array(levels, float), length)
    return np.random.default_rng(seed).normal(clean, noise * np.sqrt(1 + clean))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([0], 0),
        ([1], 1),
        ([1, 0], 1),
        ([4, 3, 2, 1, 0], 4),
        ([5, 4, 2, 1, 0], 5),  # two at once
        ([3, 2, 3, 2, 1, 0, 1, 0], 3),  # blinks
        ([2, 3, 2, 1, 0], 3),  # one starts dark
        ([6, 5, 4], 6),  # ends lit
        ([3.6, 2.4, 1.3, 0], 3),  # unequal
    ],
)
@pytest.mark.parametrize("scale", [1e-6, 1, 14_000])
def test_counts(levels, expected, scale):
    assert find_steps(scale * staircase(levels)).count == expected


def test_levels_and_their_starts():
    trace = staircase([2, 1, 0])
    trace[[0, 50]] = np.nan
    steps = find_steps(list(trace))
    assert steps.starts.tolist() == [0, 40, 80]
    assert steps.fluorophores.tolist() == [2, 1, 0]
    assert steps.fitted == pytest.approx(np.repeat([2, 1, 0], 40), abs=0.05)


def test_a_level_that_never_ends_is_background():
    trace = np.concatenate([staircase([4, 3, 2, 1], 20), staircase([0], 900)]) + 7
    assert find_steps(trace).count == 4


def test_a_given_isingle_counts_a_trace_with_no_steps():
    assert find_steps(staircase([3]), isingle=1).count == 3


def test_without_noise():
    assert find_steps([3] * 20 + [1] * 20 + [0] * 20).count == 3


@pytest.mark.parametrize("trace", [[], [np.nan], [0.0], [0, 0, 0], [-1, -1]])
def test_nothing_lit(trace):
    assert find_steps(trace).count == 0


@pytest.mark.parametrize(("trace", "isingle"), [([[1, 2]], None), (["a"], None), ([1], 0)])
def test_bad_input(trace, isingle):
    with pytest.raises(InputError):
        find_steps(trace, isingle=isingle)


@pytest.mark.slow
def test_any_short_trace_is_fitted_whole():
    rng = np.random.default_rng(0)
    for length in [*range(1, 12)] * 8:
        steps = find_steps(rng.integers(-2, 6, length))
        assert len(steps.fitted) == length
        assert 0 <= steps.count <= steps.fluorophores.max()


def test_real_traces(data):
    traces = np.loadtxt(data / "traces/three_traces.txt")
    assert [find_steps(trace).count for trace in (*traces, traces.sum(0))] == [4, 3, 3, 10]


@pytest.mark.parametrize("seed", range(5))
def test_partition_is_the_best_of_all(seed):
    values = np.random.default_rng(seed).normal(0, 3, 9)

    def cost(cuts):
        errors = sum(part.var() * len(part) for part in np.split(values, cuts))
        return errors + len(cuts) * (2 * np.log(9) + 4)

    every = (cuts for size in range(9) for cuts in itertools.combinations(range(1, 9), size))
    found = find_plateaus(values, np.array([0, 9]), TraceNoise(1.0), Progress())
    assert tuple(found.start[1:]) == min(every, key=cost)


@pytest.mark.parametrize("seed", range(5))
def test_pruning_loses_no_partition(seed):
    rng = np.random.default_rng(seed)
    dark = rng.uniform(0.5, 2, 600)
    values = rng.normal(np.repeat(rng.normal(0, 0.8, 6), [300, 5, 95, 20, 30, 150]), dark**0.5)
    mass, total, squares = (np.append(0, np.cumsum(values**n / dark)) for n in range(3))
    costs, starts = [0.0], [()]
    for stop in range(1, 601):
        errors = squares[stop] - squares[:stop]
        errors -= (total[stop] - total[:stop]) ** 2 / (mass[stop] - mass[:stop])
        best = np.argmin(errors + costs)
        costs.append(costs[best] + errors[best] + 2 * np.log(600) + 4)
        starts.append((*starts[best], best))
    found = find_plateaus(
        values, np.array([0, 600]), TraceNoise(1.0), Progress(), background_ratio=dark
    )
    assert tuple(found.start) == starts[-1]


def test_a_long_plateau_stays_whole():
    found = find_plateaus(
        staircase([1, 0], 1500), np.array([0, 3000]), TraceNoise(0.007), Progress()
    )
    assert found.start.tolist() == [0, 1500]


def test_noise_grows_with_the_signal():
    trace = staircase(range(20, -1, -1), 200)
    noise = estimate_noise(trace[:-1], trace[1:])
    assert np.sqrt(noise.variance(np.array([1, 15]))) == pytest.approx([0.085, 0.24], rel=0.15)


@pytest.mark.parametrize("window", [2, 3, 7])
def test_chung_kennedy_follows_its_formula(window):
    traces = [np.random.default_rng(length).normal(size=length) for length in (30, 4, 2)]
    expected = []
    for trace in traces:
        padded = np.pad(trace, window - 1, "reflect")
        for i in range(len(trace)):
            before, after = padded[i : i + window], padded[i + window - 1 : i + 2 * window - 1]
            weights = [after.var() ** 2, before.var() ** 2]
            expected.append(np.average([before.mean(), after.mean()], weights=weights))
    filtered = chung_kennedy(np.concatenate(traces), np.array([0, 30, 34, 36]), window)
    assert filtered == pytest.approx(expected)
