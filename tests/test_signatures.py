"""A function that takes the wrong arguments is refused by its name, before any work."""

import pytest

import jaxips

START, STEP, SCORE = lambda key, a: 0.0, lambda key, x, t, a: x, lambda x, t, a: x
MODEL = jaxips.Model(START, STEP, SCORE, 3, (1.0,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxips.Model(START, STEP, lambda x, t: x, 3, (1.0,)), r"score\(state, t, \*args"),
        (lambda: jaxips.ExternalModel(START, STEP, SCORE, 3, (1,), batched=True), "rng, n, "),
        (lambda: jaxips.estimate(0, MODEL, above=1, record=SCORE), "record.*not given"),
        (lambda: jaxips.mean_passage_time(0, MODEL, above=1, home=SCORE), "home.*not given"),
    ],
)
def test_the_error_names_the_function_and_what_it_is_given(call, message):
    with pytest.raises(TypeError, match=message):
        call()
