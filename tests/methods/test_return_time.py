import numpy as np
import pytest

import jaxips
from experiments.studies.return_times import exact_return_time
from tests.stats import assert_agrees


@pytest.mark.slow
def test_return_times_match_a_quadrature(tmp_path):
    model = jaxips.models.ornstein_uhlenbeck(n_steps=120, stationary=True)
    levels = [2.5, 5.2]
    times = jaxips.return_time(0, model, levels, dt=0.1)
    exact = np.array([exact_return_time(level) for level in levels])
    assert exact[0] < 2e3
    assert exact[1] > 5e11
    assert times.reliable.all()
    assert_agrees(times, exact, max_rel_error=0.051)
    low, high = times.interval()
    assert (low < times.value).all() & (times.value < high).all()
    jaxips.save(tmp_path / "times.npz", times)
    assert str(jaxips.load(tmp_path / "times.npz")) == str(times)
    np.testing.assert_allclose(jaxips.plot.return_times(times).lines[0].get_ydata(), times.value)


@pytest.mark.parametrize(
    ("options", "name"), [({"levels": [1], "burn_in": 15}, "burn_in"), ({"levels": []}, "levels")]
)
def test_bad_arguments_are_refused_by_name(options, name):
    with pytest.raises(ValueError, match=name):
        jaxips.return_time(0, jaxips.models.gaussian_walk(), **options)
