"""Files of format 1 keep opening, whatever kind of result they hold."""

import dataclasses
import json
from pathlib import Path

import pytest
from scipy import stats

import jaxips
from jaxips.storage.codec import CLASSES
from tests.stats import Z, assert_agrees

DATA = Path(__file__).parents[1] / "data"


def test_every_class_still_takes_the_fields_that_format_1_stores():
    for name, stored in json.loads((DATA / "fields-format-1.json").read_text()).items():
        cls = CLASSES[name]
        fields = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
        assert set(stored) <= set(fields)
        cls_defaults = getattr(cls, "_field_defaults", vars(cls))
        assert all(field in cls_defaults for field in set(fields) - set(stored))


@pytest.mark.slow
def test_a_stored_answer_opens_and_its_potential_still_works():
    answer, exact = jaxips.load(DATA / "answer-format-1.npz"), jaxips.theory.walk_tail(15)
    assert_agrees(answer, exact, max_rel_error=0.1)
    assert "reliable" in str(answer)
    assert answer.run.probability(above=15).n_hits > 0
    run = jaxips.simulate(0, jaxips.models.gaussian_walk(), answer.potential, 50_000)
    assert_agrees(run.probability(above=15), exact)


def test_a_stored_design_opens_with_its_drivers_and_derivatives(tmp_path):
    """It is the least a for which a − N(0, 1) < 0 has a probability of 1e-6."""
    design = jaxips.load(DATA / "design-format-1.npz")
    (answer,), (a,) = design.answers, design.args
    assert design.reliable
    assert_agrees(answer, stats.norm.sf(a), max_rel_error=0.1)
    found = answer.sensitivity
    assert abs(found.value[0] + stats.norm.pdf(a) / stats.norm.sf(a)) < Z * found.std_error[0] < 2
    assert answer.drivers[0].share == 1
    jaxips.save(tmp_path / "again.npz", design)
    assert str(jaxips.load(tmp_path / "again.npz")) == str(design)


def test_a_stored_curve_opens(tmp_path):
    """It is the tail of N(0, 1)."""
    curve = jaxips.load(DATA / "curve-format-1.npz")
    assert_agrees(curve, stats.norm.sf(curve.points), max_rel_error=0.1)
    jaxips.save(tmp_path / "again.npz", curve)
    assert str(jaxips.load(tmp_path / "again.npz")) == str(curve)
