import numpy as np
import pytest
from scipy import stats
from support import sir


@pytest.mark.parametrize(
    ("table", "reference"),
    [
        ({"value": 2, "distribution": "normal", "cv": 0.1}, stats.norm(2, 0.2)),
        (
            {"mean": 1, "distribution": "normal", "sd": 1, "bounds": [0, np.inf]},
            stats.truncnorm(-1, np.inf, 1),
        ),
        ({"value": 2, "distribution": "beta", "cv": 0.05}, stats.beta(4, 4, 1.7, 0.6)),
        ({"distribution": "beta", "shape": [2, 5], "range": [1, 4]}, stats.beta(2, 5, 1, 3)),
        ({"distribution": "beta", "shape": [1, 1], "range": [0, 4], "bounds": [1, 3]}, stats.uniform(1, 2)),
    ],
)
def test_draws_follow_the_distribution(table, reference):
    values = sir(beta=table, gamma="beta/3")._parsed.values.draw(np.random.default_rng(1), 20_000)
    assert stats.kstest(values["beta"], reference.cdf).pvalue > 0.01
    np.testing.assert_allclose(values["gamma"], values["beta"] / 3)
