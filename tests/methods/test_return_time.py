import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxips
from experiments.studies.return_times import exact_return_time
from tests.stats import assert_agrees


@pytest.mark.slow
@pytest.mark.heavy
def test_return_times_match_a_quadrature(tmp_path):
    model = jaxips.models.ornstein_uhlenbeck(n_steps=120, stationary=True)
    levels = [1.3, 5.2]
    times = jaxips.return_time(0, model, levels, dt=0.1)
    exact = np.array([exact_return_time(level) for level in levels])
    assert exact[0] < 25
    assert exact[1] > 5e11
    assert times.reliable.all()
    assert_agrees(times, exact, max_rel_error=0.055)
    low, high = times.interval()
    assert (low < times.value).all() & (times.value < high).all()
    jaxips.save(tmp_path / "times.npz", times)
    assert str(jaxips.load(tmp_path / "times.npz")) == str(times)
    np.testing.assert_allclose(jaxips.plot.return_times(times).lines[0].get_ydata(), times.value)


def _switch(key, on, t, lasting):
    return jnp.where(jax.random.uniform(key) < jnp.where(on, 1 / lasting, 0.02), 1 - on, on)


@pytest.mark.slow
def test_exceedances_under_way_leave_no_bias_and_long_ones_are_doubted():
    """From off, the wait is geometric. A window's plain hazard is 15% too high here."""
    telegraph = jaxips.Model(lambda key, _: 0, _switch, lambda on, t, _: on, 45, (6.0,))
    options = {"rel_error": 0.02, "potential": None}
    times = jaxips.return_time(0, telegraph, 0.5, **options)
    assert times.reliable
    assert_agrees(times, -1 / np.log(0.98), max_rel_error=0.022)
    lasting = jaxips.return_time(0, dataclasses.replace(telegraph, args=(100.0,)), 0.5, **options)
    assert not lasting.reliable and "does not forget" in repr(lasting)


def _dip(rng, x, t):
    return np.where(rng.random(len(x)) < np.where(x, 1 / 2, 0.02), -1 - x, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxips.Model(lambda key: 0, lambda key, x, t: _switch(key, x, t, 2), lambda x, t: -x, 45),
        jaxips.ExternalModel(
            lambda rng, n: np.zeros(n, int), _dip, lambda x, t: x, 45, batched=True
        ),
    ],
)
def test_a_score_that_rests_on_a_level_is_not_below_it(model):
    times = jaxips.return_time(0, model, below=[0, -1], potential=None, max_model_steps=5e5)
    assert_agrees(times.probability[0], 1 - 0.98**times.window, max_rel_error=0.06)
    assert times.value[1] == np.inf and list(times.levels) == [0, -1]
    assert "falls below" in str(times) and not times.interrupted


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"levels": [1], "burn_in": 15}, "burn_in"),
        ({"levels": []}, "levels"),
        ({"below": [[1]]}, "below"),
        ({"levels": 1, "below": 1}, "either"),
        ({}, "either"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, name):
    with pytest.raises(ValueError, match=name):
        jaxips.return_time(0, jaxips.models.gaussian_walk(), **options)
