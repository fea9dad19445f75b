import math

import pytest
from scipy import stats

import jaxips
from experiments.examples import lorenz96
from tests.engine.simulators import external_walk, walk
from tests.stats import assert_agrees

pytestmark = pytest.mark.slow


def test_lorenz96_agrees_with_crude_monte_carlo():
    model, level = lorenz96.MODEL, 12.8
    crude = jaxips.simulate(0, model, None, 50_000).probability(above=level)
    tilted = jaxips.simulate(1, model, jaxips.Increment(0.7), 30_000).probability(above=level)
    assert crude.rel_error < 0.04
    assert_agrees(tilted, crude.value, exact_rel_error=crude.rel_error, max_rel_error=0.05)


@pytest.mark.heavy
def test_a_diffrax_step_matches_the_exact_tail():
    pytest.importorskip("diffrax")
    from experiments.examples import diffrax_sde

    run = jaxips.simulate(0, diffrax_sde.MODEL, jaxips.Increment(20.0), 100_000)
    assert_agrees(run.probability(above=math.log(2.3)), diffrax_sde.exact(math.log(2.3)))


def test_an_estimate_resumes_after_its_simulator_fails(tmp_path):
    calls = []

    def step(rng, x, t):
        calls.append(t)
        if len(calls) == 5000:
            raise OSError("The licence server is down.")
        return walk(rng, x, t)

    options = {"above": 6, "rel_error": 0.15, "potential": jaxips.Increment(1.5)}
    options["pilot_particles"] = 1024
    estimate = lambda: jaxips.estimate(0, external_walk(4, step), checkpoint=tmp_path, **options)
    with pytest.raises(jaxips.ModelError, match="licence server"):
        estimate()
    resumed, n_calls = estimate(), len(calls)
    assert_agrees(resumed, stats.norm.sf(3), max_rel_error=0.15)
    assert n_calls - resumed.model_steps < 2500  # Only the piece in progress was redone.
    assert estimate().value == resumed.value
    assert len(calls) - n_calls < 30  # Only the replays that recognise the model.
