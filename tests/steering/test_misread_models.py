"""Models that are easy to misread get their own answer, and the proof catches each misreading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

from experiments.studies import misread_chains, readings
from experiments.studies.chains import itself, sum_of
from jaxips import Model, estimate, simulate
from jaxips.engine.draws import fed, jaxprs, program, quantiles, reading, samplers, tables, tails
from jaxips.engine.draws.provenance.ledger import Verdict
from tests.stats import assert_agrees
from tests.steering.plans import as_read, assert_chance, shifting, surveyed

CASES = misread_chains.cases()
LONG = ("frozen landscape", "draw taken off again")  # These are among the long checks.


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in LONG])
def test_the_default_call_is_right(name):
    model, event, exact, _ = CASES[name]
    answer = estimate(1, model, **event)
    assert answer.reliable, answer
    assert_agrees(answer, exact, max_rel_error=0.05)


def two_widths(key):
    return random.normal(key, dtype=jnp.float32) + random.normal(key, dtype=jnp.float64)


def test_two_widths_from_one_key_keep_the_law_that_jax_gives_them(float64):
    def step(key, x, t):
        first, second = random.split(key)
        return two_widths(first) + random.normal(second)

    model = Model(lambda key: 0.0, step, itself, 1)
    run = simulate(0, model, shifting(surveyed(model), 1), 2**14)
    plain = jax.vmap(two_widths)(random.split(random.key(1), 2**18))
    assert_chance(run, run.scores >= 3, stats.norm.sf(3 - np.asarray(plain)).mean())


def test_a_model_may_take_a_number_straight_from_the_words_of_its_key():
    run = simulate(0, sum_of(lambda key: random.key_data(key)[0] / 2.0**32, 1), None, 2**14)
    assert_chance(run, run.scores >= 0.75, 0.25)


def trusts_every_key(patch):
    patch.setattr(reading, "follow", lambda *_: Verdict({}, {}))


def takes_complex_for_real(patch):
    def recognise(eqn):
        if eqn.params.get("name") != "_normal":
            return None
        out, draw = eqn.outvars[0].aval, next(filter(jaxprs.is_draw, jaxprs.inner_equations(eqn)))
        sampler = samplers.Sampler("normal", out.shape, lambda _, z: z.astype(out.dtype))
        return samplers._from_bits(sampler, draw)

    patch.setattr(program, "recognise", recognise)


def aligns_parameters_at_the_end(patch):
    patch.setattr(samplers, "_axes", lambda p, key, out: tuple(range(out.ndim - p.ndim, out.ndim)))


def steers_any_whole_number(patch):
    patch.setattr(samplers, "_are_few", lambda ends, dtype: ends[0] == ends[0])


def shares_across_widths(patch):
    real = samplers._from_bits
    patch.setattr(samplers, "_from_bits", lambda *xs: real(*xs)._replace(manner=()))


def assumes_the_new_layout(patch):
    patch.setattr(jaxprs, "is_partitionable", lambda eqn: True)


def bends_the_gamma_law(patch):
    real = tables.log_gamma
    patch.setattr(tables, "log_gamma", lambda a: real(1.5 * a))


def runs_scans_backwards(patch):
    real = lax.scan

    class Backwards:
        __getattr__ = staticmethod(lambda name: getattr(lax, name))
        scan = staticmethod(lambda f, x, rows, n, reverse, _: real(f, x, rows, n, not reverse))

    patch.setattr(program, "lax", Backwards())


def forgetful(key):
    turn = lambda x, key: (0.5 * x + random.normal(key), None)
    return lax.scan(turn, 0.0, random.split(key, 3))[0]


def poisson_grid(key):
    row = jax.vmap(random.poisson, (0, None))
    return 1.0 * jax.vmap(row)(random.split(key, (3, 3)), jnp.array([1.0, 2.0, 6.0]))[0].sum()


FAULTS = {
    "complex normals": takes_complex_for_real,
    "nested vmaps": aligns_parameters_at_the_end,
    "frozen landscape": trusts_every_key,
    "draw taken off again": trusts_every_key,
    "there and back": trusts_every_key,
    "raw cipher": trusts_every_key,
    "parity": steers_any_whole_number,
    "old key layout": assumes_the_new_layout,
    "two widths": shares_across_widths,
    "nested vmaps of counts": aligns_parameters_at_the_end,
    "gamma": bends_the_gamma_law,
    "order of a scan": runs_scans_backwards,
}
MODELS = {name: case.model for name, case in CASES.items()} | {
    "two widths": sum_of(two_widths, 2),
    "nested vmaps of counts": sum_of(poisson_grid, 1),
    "gamma": sum_of(lambda key: random.gamma(key, 3.0), 10),
    "order of a scan": sum_of(forgetful, 2),
}


@pytest.fixture
def put_back(monkeypatch):
    """Gives a model that no cache knows, to be read with a fault."""

    def with_fault(name):
        FAULTS[name](monkeypatch)
        model = MODELS[name]
        step = lambda *inputs: model.step(*inputs)
        return Model(model.init, step, model.score, model.n_steps, model.args)

    return with_fault


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_that_is_put_back_into_the_reader_is_caught_by_the_proof(name, put_back):
    with jax.enable_x64(name == "two widths"):
        model = put_back(name)
        assert len(surveyed(model).left_alone) > len(as_read(model).left_alone)


@pytest.mark.slow
def test_a_draw_that_fails_is_left_alone_and_the_call_goes_on(put_back):
    answer = estimate(0, put_back("complex normals"), above=6)
    assert answer.reliable, answer
    assert_agrees(answer, stats.norm.sf(6 / 5**0.5), max_rel_error=0.05)


@pytest.mark.slow
def test_a_draw_that_fails_only_near_the_event_is_left_alone_too(monkeypatch):
    def step(key, x, t):
        first, second = random.split(key)
        shape = jnp.where(abs(x - 12) < 1, 1.0, 2.0)
        return x + random.normal(first) + 1e-3 * random.weibull_min(second, 1.0, shape)

    wrong = lambda z, scale, shape: quantiles.weibull(z, scale, 2.0)
    monkeypatch.setitem(samplers._BY_NAME, "_weibull_min", wrong)
    monkeypatch.setattr("jaxips.engine.draws.paths._SURVEY_SCALES", np.ones(4))
    model = Model(lambda key: 0.0, step, itself, 10)
    assert not surveyed(model).left_alone
    answer = estimate(0, model, above=18, method="steering")
    assert answer.reliable and "weibull_min" in answer.potential.unsteered[0], answer
    assert_agrees(answer, stats.norm.sf((18 - 0.009) / 10**0.5), max_rel_error=0.05)


def test_a_plan_from_elsewhere_is_proved_too(put_back):
    model = put_back("complex normals")
    with pytest.raises(ValueError, match="cannot be steered in this model"):
        simulate(0, model, shifting(as_read(model), 1), 64)


def by_a_copula(key):
    return -jnp.log(1 - jax.scipy.stats.norm.cdf(random.normal(key)))


def from_a_loop(key):
    return -jnp.log(1 - lax.map(random.uniform, random.split(key, 2))).sum()


def assert_names_the_precision(answer):
    assert not answer.reliable and "float32" in str(answer) and "jax_enable_x64" in str(answer)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [sum_of(by_a_copula, 2), sum_of(from_a_loop, 1)], ids=["too high", "too low"]
)
def test_a_tail_that_rounding_cuts_is_flagged_with_a_remedy_that_works(model):
    assert_names_the_precision(estimate(1, model, above=29, method="steering"))
    with jax.enable_x64(True):
        answer = estimate(1, model, above=29, method="steering")
    assert answer.reliable, answer
    assert_agrees(answer, special.gammaincc(2, 29), max_rel_error=0.05)


@pytest.mark.slow
def test_a_cut_that_does_not_matter_is_not_flagged():
    answer = estimate(0, sum_of(from_a_loop, 10), above=45, method="steering")
    assert answer.reliable, answer
    assert_agrees(answer, special.gammaincc(20, 45), max_rel_error=0.05)


@pytest.mark.slow
def test_a_cut_is_caught_without_the_arithmetic_that_keeps_tails(monkeypatch):
    monkeypatch.setattr(tails, "apply", lambda eqn, xs, bind: bind(eqn, tails.rounded(xs)))
    model = sum_of(lambda key: -jnp.log(1 - random.uniform(key)), 2)
    assert_names_the_precision(estimate(1, model, above=29, method="steering"))


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda u: -jnp.log1p(-u), lambda p: -np.log(p)),
        (lambda u: (1 - u) ** -0.5, lambda p: p**-0.5),
        (lambda u: -jnp.log(-jnp.log(u)), lambda p: -np.log(p)),
        (jax.scipy.special.ndtri, stats.norm.isf),
        (lambda u: lax.erf_inv(2 * u - 1) * 2**0.5, stats.norm.isf),
        (lambda u: 1.0 * jnp.floor(5 * u), lambda p: 4),
    ],
    ids=["exponential", "pareto", "gumbel", "ndtri", "erf_inv", "an index stays in range"],
)
def test_arithmetic_on_a_uniform_number_keeps_its_far_tail(function, exact):
    model = sum_of(lambda key: function(random.uniform(key)), 1)
    key, sites = random.key(0), as_read(model).step
    step = lambda z: fed.Fed(model, key).call("step", sites, z, key, 0.0, 0)[0]
    np.testing.assert_allclose(jax.jit(step)(jnp.array([7.0])), exact(stats.norm.sf(7)), 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_program_is_read_as_jax_runs_it(seed):
    with jax.enable_x64(bool(seed % 2)):
        assert readings.compare(seed, proves=seed < 2).agrees


@pytest.mark.slow
def test_negative_control_generated_programs_expose_a_reader_that_trusts_every_key(monkeypatch):
    trusts_every_key(monkeypatch)
    assert not all(readings.compare(seed, proves=False).agrees for seed in range(40))
