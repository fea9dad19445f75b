"""A checkpoint knows a model by what it does."""

import argparse
import dataclasses
import datetime
import fractions
import itertools
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, stats

import jaxips
from jaxips import ExternalModel, Increment, Model, Potential, simulate
from tests.engine.simulators import assert_same, batched_walk, external_walk, position, walk
from tests.engine.test_checkpoints import edit

N, STEPS, TILT = 16, 6, Increment(1.0)


def start(source, *args):
    return 0.0


def noise(source):
    return source.normal() if isinstance(source, np.random.Generator) else jax.random.normal(source)


def resume(first, second, folder, **options):
    """The two runs. Those of a `Model` are the same program, whose work is never needed."""
    return [simulate(0, model, TILT, N, checkpoint=folder, **options) for model in (first, second)]


@pytest.fixture
def claims_only(monkeypatch):
    """Spare a `Model` the compilation of runs, since only their claims are of interest."""
    run = simulate(0, external_walk(1), None, 2)

    def stand_in(runner, *args):
        (runner.folder / "progress.npz").touch()
        return run

    monkeypatch.setattr(jaxips.engine.runners.traced.TracedRunner, "_run", stand_in)


def in_namespace(sigma):
    options = argparse.Namespace(sigma=sigma)
    return lambda: options.sigma


def in_law(sigma):
    law = stats.norm(0, sigma)
    return lambda: float(law.std())


def in_class(sigma):
    class Settings:
        scale = sigma

    return lambda: Settings.scale


def in_table(sigma):
    table = {1: sigma}
    return lambda: table[1]


def in_method(sigma):
    class Simulator:
        def scale(self):
            return sigma

    simulator = Simulator()
    return lambda: simulator.scale()


@pytest.mark.parametrize("kind", [Model, ExternalModel])
@pytest.mark.parametrize("hide", [in_namespace, in_law, in_class, in_table, in_method])
def test_a_captured_parameter_that_changed_is_refused(kind, hide, tmp_path, claims_only):
    def model(sigma):
        scale = hide(sigma)
        return kind(start, lambda source, x, t: x + scale() * noise(source), position, STEPS)

    resume(model(1.0), model(1.0), tmp_path)
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, model(2.0), TILT, N, checkpoint=tmp_path)


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


class Table:
    def __init__(self, value):
        self.values = [value]

    def __call__(self, x):
        return self.values[0]


def closing_over(value):
    values = [value]
    return lambda: values[0]


ARGUMENTS = [
    lambda value: interpolate.CubicSpline([0, 1, 2], [0, value, 0]),
    lambda value: datetime.timedelta(value),
    lambda value: fractions.Fraction(value, 7),
    lambda value: stats.norm(value),
    lambda value: {3: {"a", value}},
    lambda value: {1: value}.get,
    Slotted,
    Table,
    closing_over,
]


@pytest.mark.parametrize("make", ARGUMENTS)
def test_changed_args_are_refused_even_if_no_stored_step_shows_it(make, tmp_path):
    model = lambda value: external_walk(2, args=(make(value),))
    assert_same(*resume(model(1), model(1), tmp_path))
    with pytest.raises(ValueError, match=r"model\.args was"):
        simulate(0, model(2), TILT, N, checkpoint=tmp_path)


def test_a_function_in_the_args_of_a_model_is_traced(tmp_path, claims_only):
    step = lambda key, x, t, table: x + table(x) * noise(key)
    model = lambda value: Model(start, step, position, STEPS, (Table(value),))
    resume(model(1.0), model(1.0), tmp_path)
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, model(2.0), TILT, N, checkpoint=tmp_path)


def kicked(kind, kick, when, n_steps=STEPS):
    step = lambda source, x, t: x + noise(source) + kick * when(x, t)
    return kind(start, step, position, n_steps)


@pytest.mark.parametrize(
    ("kind", "when"),
    [
        (Model, lambda x, t: x > 1e6),
        (Model, lambda x, t: jax.lax.cond(t == 5, lambda: 1.0, lambda: 0.0)),
        (ExternalModel, lambda x, t: x > 4),
        (ExternalModel, lambda x, t: t == 3),
    ],
)
def test_a_parameter_of_rare_states_or_of_one_time_is_seen(kind, when, tmp_path, claims_only):
    simulate(0, kicked(kind, 0.5, when), TILT, N, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, kicked(kind, 0.6, when), TILT, N, checkpoint=tmp_path)


@pytest.mark.parametrize("kind", [Model, ExternalModel])
def test_a_harmless_edit_and_a_counter_are_not_refused(kind, tmp_path, claims_only):
    count, log = itertools.count(), {"seconds": 0.0}

    def edited(source, here, t):
        log["seconds"] += next(count) + 0.5
        _unused = 3 * here
        kick = noise(source)
        return kick + here if kind is ExternalModel else jax.jit(jnp.add)(kick, here)

    plain = kind(start, lambda source, x, t: x + noise(source), position, STEPS)
    again = dataclasses.replace(plain, step=edited, score=lambda here, time: here)
    assert_same(*resume(plain, again, tmp_path))
    assert log["seconds"]


@pytest.mark.parametrize("kind", [Model, ExternalModel])
def test_the_other_functions_are_known_by_what_they_do(kind, tmp_path, claims_only):
    def call(init=1.0, score=1.0, record=1.0, weight=1.0):
        init, score, record, weight = map(in_namespace, (init, score, record, weight))
        step = lambda source, x, t: x + noise(source)
        model = kind(lambda source: init(), step, lambda x, t: score() * x, STEPS)
        potential = Potential(lambda parent, x, t: weight() * (x - parent))
        simulate(0, model, potential, N, record=lambda x, t: record() * x, checkpoint=tmp_path)

    call(), call()
    for name in ("init", "score", "record", "weight"):
        with pytest.raises(ValueError, match=f"call: [a-z.]*{name.replace('weight', 'potential')}"):
            call(**{name: 2.0})


def test_a_callback_is_known_by_its_outputs(tmp_path, claims_only):
    def model(drift):
        host = lambda x: np.float32(x + drift)
        call = lambda x: jax.pure_callback(host, x, x, vmap_method="sequential")
        return Model(start, lambda key, x, t: call(x) + noise(key), position, STEPS)

    resume(model(1.0), model(1.0), tmp_path)
    with pytest.raises(ValueError, match=r"model\.step was another function"):
        simulate(0, model(2.0), TILT, N, checkpoint=tmp_path)


def test_after_an_upgrade_a_model_is_known_by_its_numbers_and_outputs(tmp_path, claims_only):
    model = lambda kick, f: Model(
        start, lambda key, x, t: f(x + noise(key)) + kick * (x > 1e6), position, STEPS
    )
    call = lambda *parts: simulate(0, model(*parts), TILT, N, checkpoint=tmp_path)
    call(0.5, jnp.sin)
    edit(tmp_path, {"model.step": "traced otherwise"})
    with pytest.raises(ValueError, match=r"model\.step was"):
        call(0.5, jnp.sin)
    edit(tmp_path, versions={"jaxips": "0.0.1", "jax": "0.1"})
    call(0.5, jnp.sin)
    for parts in ((0.6, jnp.sin), (0.5, jnp.cos)):
        with pytest.raises(ValueError, match=r"model\.step was"):
            call(*parts)


def test_the_options_of_our_wrappers_are_seen_even_if_no_stored_step_shows_them(tmp_path):
    model = lambda score: jaxips.running_max(jaxips.absorb_failures(external_walk(2), score))
    resume(model(0.0), model(0.0), tmp_path)
    with pytest.raises(ValueError, match=r"model\.options was"):
        simulate(0, model(1.0), TILT, N, checkpoint=tmp_path)


def test_a_batched_model_is_replayed(tmp_path):
    model = batched_walk(STEPS, batch_size=5)
    assert_same(*resume(model, model, tmp_path, record=position))
    other = dataclasses.replace(model, step=lambda rng, x, t: x + 1.01 * rng.normal(size=len(x)))
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, other, TILT, N, record=position, checkpoint=tmp_path)


def test_a_change_is_seen_when_only_part_of_the_first_step_was_done(tmp_path):
    count = itertools.count()
    failing = lambda rng, x, t: walk(rng, x, t) + 0 / (next(count) - N // 2)
    with pytest.raises(jaxips.ModelError):
        simulate(0, external_walk(STEPS, failing), TILT, N, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"model\.step was"):
        simulate(0, kicked(ExternalModel, 1.0, lambda x, t: 1), TILT, N, checkpoint=tmp_path)


def test_a_program_is_replayed_from_its_files_and_leaves_none_behind(tmp_path):
    script, start = tmp_path / "step.sh", tmp_path / "start"
    start.write_text("0")
    step = ["/bin/sh", script, "{input}", "{output}", "{seed}"]
    read = lambda file, t: float(Path(file).read_text())
    model = jaxips.command_model(start, step, read, 3, folder=tmp_path / "files", timeout=None)
    call = lambda: simulate(0, model, TILT, 4, checkpoint=tmp_path / "checkpoint").scores
    script.write_text('echo $(($(cat "$1") + $3 % 100)) > "$2"')
    first, files = call(), set((tmp_path / "files").rglob("*"))
    assert (call() == first).all()
    script.write_text('echo $(($(cat "$1") + $3 % 101)) > "$2"')
    with pytest.raises(ValueError, match=r"model\.step was"):
        call()
    assert set((tmp_path / "files").rglob("*")) == files


def test_costly_steps_are_replayed_once_and_a_long_run_keeps_few(tmp_path, monkeypatch):
    times = []
    model = external_walk(70, lambda rng, x, t: times.append(t) or walk(rng, x, t))
    simulate(0, model, None, 2, checkpoint=tmp_path)
    assert len(list(tmp_path.glob("replay-*"))) <= 17
    monkeypatch.setattr("jaxips.engine.checkpoints.compare.SECONDS_OF_REPLAYS", 0)
    times.clear()
    simulate(0, model, None, 2, checkpoint=tmp_path)
    assert times == [69]


def test_a_simulator_that_cannot_be_replayed_resumes_with_a_warning(tmp_path):
    own = np.random.default_rng(0)
    model = external_walk(STEPS, lambda rng, x, t: x + own.normal())
    with pytest.warns(UserWarning, match="different results from one seed"):
        assert_same(*resume(model, model, tmp_path))
    with pytest.warns(UserWarning, match="failed in this process.*ZeroDivision"):
        simulate(0, external_walk(STEPS, lambda *_: 1 / 0), TILT, N, checkpoint=tmp_path)


def test_a_clock_in_the_state_is_no_change(tmp_path):
    step = lambda rng, s, t: (walk(rng, s[0], t), time.perf_counter_ns())
    model = ExternalModel(lambda rng: (0.0, 0), step, lambda s, t: s[0], STEPS)
    first, again = resume(model, model, tmp_path)
    assert (first.scores == again.scores).all()


@pytest.mark.slow
def test_digests_are_the_same_in_another_process():
    code = """if True:
        import jax, jaxips
        from jaxips.engine.checkpoints.describe import Call, Describer
        from tests.engine.test_checkpoint_identity import ARGUMENTS, external_walk
        step = lambda key, x, t: x + jax.random.poisson(key, 2.0) + jax.random.gamma(key, 2.0)
        models = [jaxips.Model(lambda key: 0.0, step, lambda x, t: x, 3)]
        models += [jaxips.running_max(jaxips.models.gaussian_walk())]
        models += [external_walk(2, args=(make(1),)) for make in ARGUMENTS]
        text = str([Describer().entries(Call(jax.random.key(0), m, {})) for m in models])
    """
    here = {}
    exec(code, here)
    command, root = [sys.executable, "-c", f"{code}\nprint(text)"], Path(__file__).parents[2]
    assert subprocess.check_output(command, cwd=root, text=True).strip() == here["text"]
