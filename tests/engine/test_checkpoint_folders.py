"""The lock of a checkpoint, damage to its files, its path, and the parts of a long call."""

import dataclasses
import shutil
from typing import ClassVar

import jax
import numpy as np
import pytest

import jaxips
from jaxips import Increment, simulate
from jaxips.engine.options import make_plan
from jaxips.engine.runners.opening import open_runner
from jaxips.potentials import BasePotential
from jaxips.pytree import pytree, static
from tests.data.calls import STEPS, TILT, WALK, N
from tests.engine.simulators import assert_same, external_walk, position, walk
from tests.engine.test_checkpoints import contents, external_steps, jax_steps  # noqa: F401

EXTERNAL, KEY = external_walk(STEPS), jax.random.key(0)


def test_a_second_call_on_a_folder_is_refused_at_once(tmp_path):
    refusals = []

    def step(rng, x, t):
        if t == 2 and not refusals:
            refusals.append(None)
            with pytest.raises(ValueError, match="in use by another call") as refusals[0]:
                simulate(0, model, TILT, N, checkpoint=tmp_path)
        return walk(rng, x, t)

    model = external_walk(STEPS, step)
    first = simulate(0, model, TILT, N, checkpoint=tmp_path)
    assert refusals
    assert_same(first, simulate(0, EXTERNAL, TILT, N))
    assert_same(first, simulate(0, model, TILT, N, checkpoint=tmp_path))


@pytest.mark.parametrize("model", [EXTERNAL, WALK], ids=["external", "traced"])
def test_a_flipped_bit_is_named_or_harmless(model, tmp_path):
    call = lambda: simulate(0, model, TILT, N, checkpoint=tmp_path)
    expected, rng, n_named = call(), np.random.default_rng(0), 0
    for file, sound in contents(tmp_path).items():
        for bit in (
            rng.integers(8 * len(sound), size=8 if model is EXTERNAL else 40) if sound else ()
        ):
            flipped = bytearray(sound)
            flipped[bit // 8] ^= 1 << bit % 8
            file.write_bytes(flipped)
            try:
                assert_same(call(), expected)
            except ValueError as error:
                assert str(file) in str(error)
                n_named += 1
            file.write_bytes(sound)
    assert n_named > 30


def test_a_damaged_piece_of_an_unfinished_step_is_redone(tmp_path):
    calls = []
    failing = lambda rng, x, t: calls.append(t) or walk(rng, x, t) + 0 / (len(calls) - 3 * N + 1)
    with pytest.raises(jaxips.ModelError):
        simulate(0, external_walk(STEPS, failing), TILT, N, checkpoint=tmp_path)
    (file,) = tmp_path.glob("states-3-0-*")
    file.write_bytes(file.read_bytes()[:-9] + bytes(9))
    assert_same(simulate(0, EXTERNAL, TILT, N, checkpoint=tmp_path), simulate(0, EXTERNAL, TILT, N))


def test_a_folder_may_be_under_home_or_a_link(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    first = simulate(0, EXTERNAL, TILT, N, checkpoint="~/x")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    (tmp_path / "link").symlink_to(tmp_path / "home" / "x")
    assert_same(simulate(0, EXTERNAL, TILT, N, checkpoint="link"), first)
    shutil.rmtree(tmp_path / "home")
    with pytest.raises(FileNotFoundError, match=r"a link to .*x, which does not exist"):
        simulate(0, EXTERNAL, TILT, N, checkpoint="link")


@pytree
class Fitted(BasePotential):
    """Stands for what a method fits: plain arrays and static tuples."""

    slope: float
    columns: tuple[int, ...] = static(default=(0,))
    telescopes: ClassVar[bool] = True

    def weigh(self, seen, score, t):
        return self.slope * score


def part(model, folder, potential, n=N, repeats=None):
    """The run, or the scores of the runs, of one part of a call."""
    with open_runner(model, checkpoint=folder) as runner:
        runner.claim(KEY, {"method": "test"})
        child, plan = runner.child("part"), make_plan(model, n)
        if repeats is None:
            return child.run(KEY, potential, plan)
        batches = child.batches(KEY, [potential], repeats, plan, 1e9)
        return np.concatenate([runs.scores[: len(jobs)] for jobs, runs in batches])


def test_a_part_outlasts_a_new_fit_and_is_redone_if_it_cannot_be_used(tmp_path, external_steps):  # noqa: F811
    first = part(EXTERNAL, tmp_path, Fitted(1.0))
    external_steps.clear()
    assert_same(part(EXTERNAL, tmp_path, Fitted(1.1, (0, 1))), first)
    assert not external_steps
    assert_same(part(EXTERNAL, tmp_path, Fitted(1.0), n=8), simulate(0, EXTERNAL, Fitted(1.0), 8))


def test_a_potential_of_the_users_is_not_taken_for_a_new_fit(tmp_path):
    part(EXTERNAL, tmp_path, TILT)
    with pytest.raises(ValueError, match=r"potential was Increment\(1"):
        part(EXTERNAL, tmp_path, Increment(2.0))


@pytest.mark.slow
def test_a_part_with_more_repeats_holds_no_run_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxips.engine.runners.traced, "batch_size", lambda *_: 2)
    three, four = (part(WALK, tmp_path, Fitted(1.0), repeats=r) for r in (3, 4))
    assert (three == four[:3]).all()
    assert len(np.unique(four, axis=0)) == 4


def test_a_part_of_other_arrays_is_redone(tmp_path):
    first = part(WALK, tmp_path, TILT)
    np.savez(tmp_path / "part" / "progress.npz", np.zeros(3), t=STEPS)
    assert_same(part(WALK, tmp_path, TILT), first)


@pytest.mark.parametrize("name", ["features", "record"])
def test_an_estimate_refuses_other_functions(name, tmp_path):
    def call(scale):
        table = {1: scale}
        options = {"above": 1, "pilot_particles": N, "max_model_steps": 640, "rel_error": 0.5}
        options |= {name: lambda x, t: table[1] * x, "potential": TILT}
        return jaxips.estimate(0, EXTERNAL, checkpoint=tmp_path, **options)

    assert call(1.0).value == call(1.0).value
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="record was another function"):
        call(2.0)
    assert contents(tmp_path) == before


def test_parts_neither_trace_nor_replay_the_model_again(tmp_path, monkeypatch):
    calls = []

    def count(model, n_parts):
        """How often the step runs, or is traced, when so many parts are read back."""
        for _ in range(2):
            calls.clear()
            with open_runner(
                model, checkpoint=tmp_path / f"{type(model).__name__}{n_parts}"
            ) as runner:
                runner.claim(KEY, {"method": "test"})
                for i in range(n_parts):
                    runner.child(f"part-{i}").run(
                        KEY, Fitted(1.0 + i), make_plan(model, N, record=position)
                    )
        return len(calls)

    counted = lambda model: dataclasses.replace(
        model, step=lambda *args: calls.append(0) or model.step(*args)
    )
    monkeypatch.setattr(jaxips.engine.runners.traced.TracedRunner, "_run", lambda *_: None)
    for model in map(counted, (EXTERNAL, WALK)):
        assert 0 < count(model, 2) == count(model, 5)
