import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epilib as epi


def assert_drawn_from(sizes, law):
    seen = np.bincount(sizes, minlength=len(law.support))
    assert stats.chisquare(seen, len(sizes) * law.probabilities).pvalue > 1e-3


@pytest.mark.parametrize("period", [epi.Exponential(), epi.Constant(), epi.LogNormal()], ids=repr)
@pytest.mark.parametrize("m", [1, 3])
def test_simulated_sizes_follow_the_exact_law(period, m):
    model = epi.StandardSIR(susceptibles=12, infectives=m, contact_rate=1.5, period=period)
    assert_drawn_from(model.simulate_final_sizes(runs=500_000, rng=1), model.final_size())


def test_single_outbreaks_follow_the_exact_law():
    model = epi.StandardSIR(susceptibles=5, infectives=2, contact_rate=1.5)
    rng = np.random.default_rng(1)
    assert_drawn_from([model.sellke(rng=rng).final_size for _ in range(3000)], model.final_size())


@given(n=st.integers(0, 30), m=st.integers(0, 4), rate=st.floats(0, 5), seed=st.integers(0, 99))
def test_pressure_is_the_integral_of_the_infectives(n, m, rate, seed):
    outbreak = epi.StandardSIR(susceptibles=n, infectives=m, contact_rate=rate).sellke(rng=seed)
    path, size, pair_rate = outbreak.path, outbreak.final_size, rate / max(n, 1)
    integral = np.cumsum(np.diff(path.index) * path["infectives"].to_numpy()[:-1])
    np.testing.assert_allclose(path["pressure"].iloc[1:], pair_rate * integral, atol=1e-12)
    end = path.iloc[-1]
    assert end["pressure"] == pytest.approx(pair_rate * outbreak.periods[: m + size].sum())
    assert (end["infectives"], end["susceptibles"]) == (0, n - size)
    assert (outbreak.thresholds < end["pressure"]).sum() == size


def test_the_picture_puts_each_infection_on_the_pressure_curve():
    outbreak = epi.StandardSIR(susceptibles=10, contact_rate=3).sellke(rng=1)
    ax = outbreak.plot()
    curve, infections = (line.get_data() for line in ax.lines)
    assert len(infections[0]) == outbreak.final_size > 0
    np.testing.assert_allclose(np.interp(infections[0], *curve), infections[1])
    passed, missed = (np.array(bars.get_segments()) for bars in ax.collections)
    np.testing.assert_allclose(passed, [[[0, y], [x, y]] for x, y in zip(*infections, strict=True)])
    assert len(missed) == 10 - outbreak.final_size > 0
    assert missed[..., 1].min() > curve[1].max()


def test_a_seed_repeats_and_endless_work_is_refused():
    model = epi.StandardSIR(susceptibles=10_000, contact_rate=2)
    first, second = (model.simulate_final_sizes(runs=40, rng=5) for _ in range(2))
    assert list(first) == list(second)
    with pytest.raises(ValueError, match=r"runs must be .*final_size"):
        model.simulate_final_sizes(runs=10**8)
