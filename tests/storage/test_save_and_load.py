import dataclasses
import json
import sys
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxips
from jaxips import Increment, Level, Potential, load, models, save

SAMPLE = Path(__file__).parents[1] / "data" / "sweep-format-1.npz"


class Point(NamedTuple):
    x: object
    y: object


class Body(eqx.Module):
    position: jax.Array
    inner: Point
    name: str = eqx.field(static=True)


@pytest.fixture(scope="module")
def sweep():
    return load(SAMPLE)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "résultat 1.npz"


def assert_same_leaves(before, after):
    old, new = (jax.tree_util.tree_leaves_with_path(tree) for tree in (before, after))
    for (old_path, a), (new_path, b) in zip(old, new, strict=True):
        assert jax.tree_util.keystr(old_path) == jax.tree_util.keystr(new_path)
        a, b = np.asarray(a), np.asarray(b)
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


def round_trip(path, result, **functions):
    save(path, result)
    return load(path, **functions)


def rewrite(path, change):
    """Edit the header of a saved file."""
    with np.load(path) as file:
        content = dict(file)
    header = json.loads(str(content["jaxips"]))
    change(header)
    np.savez(path, **content | {"jaxips": json.dumps(header)})


def test_a_file_of_format_1_still_loads_and_numpy_alone_reads_it(sweep):
    assert sweep.labels == ("Monte Carlo", "α = 1") and sweep[1].settings.n_particles == 50
    with np.load(SAMPLE, allow_pickle=False) as file:
        header = json.loads(str(file["jaxips"]))
        weights = np.exp(file["_runs/1/log_weights"]) * (file["_runs/1/scores"] >= 3)
    assert header["format"] == 1 and {"jaxips", "jax", "numpy"} <= header["versions"].keys()
    assert sweep.probability(above=3).value[1] == pytest.approx(weights.sum(1).mean(), 1e-5)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 1), 0)
    np.testing.assert_array_equal(sweep[1, 0].key_data, jax.random.key_data(key))


@pytest.mark.parametrize(
    "make",
    [
        lambda s: s,
        lambda s: s[1, 0],
        lambda s: s.probability(above=3),
        lambda s: s.probability(above=3)[1],
        lambda s: Increment(1.5),
        lambda s: Level([0.1, 0.2]),
        pytest.param(lambda s: s.stitch([0, 2, 4]), marks=pytest.mark.slow),
        pytest.param(lambda s: s[1, 0].conditional(above=3), marks=pytest.mark.slow),
        pytest.param(jaxips.rate_function, marks=pytest.mark.slow),
        pytest.param(
            lambda s: jaxips.first_passage(
                0, models.gaussian_walk(), above=1, stop=lambda x, t: x < 0, n_particles=50,
                levels=[], record=lambda x, t: x,
            ),
            marks=pytest.mark.slow,
        ),
    ],
)  # fmt: skip
def test_every_result_comes_back_the_same(sweep, path, make):
    result = make(sweep)
    loaded = round_trip(path, result)
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    assert_same_leaves(result, loaded)
    assert repr(loaded) == repr(result)


DTYPES = st.sampled_from(["?", "i1", "u4", "i8", "f2", "f4", "f8", "c8"])
LEAVES = arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
STATES = st.recursive(
    LEAVES | st.none() | st.floats() | st.integers(-(2**62), 2**62),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner, inner),
        st.dictionaries(st.text(max_size=3) | st.sampled_from(["a/b", "a", "type"]), inner),
        st.dictionaries(st.integers(), inner, max_size=2),
        st.builds(Point, inner, inner),
        st.builds(Body, LEAVES, st.builds(Point, inner, inner), st.just("body")),
    ),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(states=STATES)
def test_any_pytree_of_states_comes_back_bit_for_bit(sweep, path, states):
    run = dataclasses.replace(sweep[1, 0], states=states)
    assert_same_leaves(run, round_trip(path, run))


def test_keys_narrow_floats_and_attributes_survive(sweep, path):
    body = Body(
        jnp.arange(50, dtype=jnp.bfloat16),
        Point(jax.random.split(jax.random.key(1), 50), None),
        "b",
    )
    states = round_trip(path, dataclasses.replace(sweep[1, 0], states=body)).states
    assert_same_leaves(body.position, states.position)
    assert (states.inner.x == body.inner.x).all()
    assert type(jax.tree.unflatten(jax.tree.structure(body), jax.tree.leaves(states))) is Body


def boxes(items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def test_external_states_are_kept_if_they_are_numeric(sweep, path):
    run = dataclasses.replace(sweep[1, 0], states=boxes([np.array([i, 1.0]) for i in range(50)]))
    f = lambda state: float(np.hypot(*state))
    assert round_trip(path, run).expectation(f).value == run.expectation(f).value
    for items in ([{"a": 1}] * 50, [[0] * i for i in range(50)]):
        with pytest.warns(UserWarning, match="leaves out states"):
            assert round_trip(path, dataclasses.replace(run, states=boxes(items))).states is None


def test_a_function_must_be_given_again(path):
    log_weight = lambda parent, x, t, alpha: alpha * (x - parent)
    potential = Potential(log_weight, (0.5,))
    loaded = round_trip(path, potential, log_weight=log_weight)
    assert loaded.log_weight is log_weight and loaded.args == (0.5,)
    with pytest.raises(ValueError, match="log_weight="):
        jaxips.simulate(0, models.gaussian_walk(), load(path), 10)


@pytest.mark.slow
def test_an_answer_brings_back_a_potential_that_runs_the_same(path):
    walk, features = models.gaussian_walk(), lambda x, t: jnp.tanh(x / 9)
    answer = jaxips.estimate(
        0, walk, above=12, rel_error=0.2, features=features, method="selection"
    )
    loaded = round_trip(path, answer, features=features)
    assert jax.tree.structure(loaded) == jax.tree.structure(answer) and repr(loaded) == repr(answer)
    assert_same_leaves(*(jaxips.simulate(0, walk, a.potential, 100) for a in (answer, loaded)))
    with pytest.raises(ValueError, match="features="):
        load(path).potential.features(0.0, 0)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(data=st.data())
def test_a_truncated_file_says_so(path, data):
    whole = SAMPLE.read_bytes()
    path.write_bytes(whole[: data.draw(st.integers(0, len(whole) - 1))])
    with pytest.raises(ValueError, match="truncated"):
        load(path)


def test_a_changed_bit_is_never_misread(sweep, path):
    whole = SAMPLE.read_bytes()
    for place in np.random.default_rng(0).integers(0, len(whole), 150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            loaded = load(path)
        except ValueError as error:
            assert path.name in str(error)
        else:
            assert_same_leaves(sweep, loaded)


def test_newer_and_foreign_files_say_which_they_are(sweep, path):
    save(path, sweep)
    rewrite(path, lambda header: header.update(format=2))
    with pytest.raises(ValueError, match="newer format 2"):
        load(path)
    for write in (lambda: np.savez(path, x=[1]), lambda: path.write_text("a,b\n1,2\n")):
        write()
        with pytest.raises(ValueError, match=r"not a file of jaxips\.save"):
            load(path)


def test_loading_imports_nothing_and_unpickles_nothing(sweep, path):
    save(path, sweep)
    rewrite(path, lambda header: header["result"].update(name="colorsys.rgb_to_hls"))
    before = set(sys.modules)
    with pytest.raises(ValueError, match="does not know"):
        load(path)
    assert set(sys.modules) == before
    np.savez(path, jaxips=boxes([{"format": 1}]))
    with pytest.raises(ValueError, match="pickle"):
        load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, sweep, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    path = tmp_path / "result.npz"
    save(path, Increment(2))
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(path, sweep)
    assert load(path).alpha == 2 and list(tmp_path.iterdir()) == [path]


def test_bad_arguments_are_named(sweep, tmp_path):
    with pytest.raises(TypeError, match="path must be"):
        save(sweep, "x.npz")
    with pytest.raises(TypeError, match="result must be"):
        save(tmp_path / "x.npz", models.gaussian_walk())
    with pytest.raises(FileNotFoundError, match="folder"):
        save(tmp_path / "none" / "x.npz", sweep)
    with pytest.raises(IsADirectoryError):
        save(tmp_path, sweep)


def test_save_follows_a_link_and_keeps_the_permissions(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    target, link = tmp_path / "store" / "run.npz", tmp_path / "link.npz"
    target.parent.mkdir()
    link.symlink_to("store/run.npz")
    jaxips.save(link, jaxips.Increment(1.0))
    target.chmod(0o600)
    jaxips.save("~/link.npz", jaxips.Increment(2.0))
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert jaxips.load("~/store/run.npz").alpha == 2
    for name in ("~no-such-user", "x" * 250):
        jaxips.save(name, jaxips.Increment(3.0))
        assert jaxips.load(tmp_path / name).alpha == 3
