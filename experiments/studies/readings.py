"""Whether steering reads a program as JAX runs it, on generated models.

Each is run as it was written, and as steering runs it on unshifted normal numbers. The two samples
of all its draws must agree in every mean rank, and in every product of two ranks. Some are also
put to the proof of each call, which must find no fault. Run it under each JAX of interest.
"""

import argparse
import functools
import gc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from experiments.studies.eager import eagerly
from experiments.studies.random_programs import program
from jaxips import Model
from jaxips.engine.cpu.compiling import Compiled
from jaxips.engine.draws.census import census_of
from jaxips.engine.draws.fed import Fed, reading_of
from jaxips.engine.draws.proof import prove

PATHS, MOST_COLUMNS = 512, 96
LIMIT = 6.5  # In standard errors. A right reading passes it once in 1e10 comparisons.
PROVED_EVERY = 25  # Programs. The proof takes longer to compile than all the rest.


class Outcome(NamedTuple):
    """Of one program."""

    gap: float  # The largest, in standard errors.
    refuted: bool
    steered: int  # Sites.
    sites: int

    @property
    def agrees(self) -> bool:
        """Whether both checks passed."""
        return self.gap < LIMIT and not self.refuted


def _samples(draws: Any, model: Model, z: jax.Array, words: jax.Array) -> Any:
    keys = jax.random.wrap_key_data(words)  # (2, paths, steps + 1)
    fed = Fed(model, keys[0, 0, 0])

    def path(is_steered: bool, z: jax.Array, keys: jax.Array) -> jax.Array:
        def call(name: str, z: jax.Array, *inputs: Any) -> Any:
            if is_steered:
                return fed.call(name, getattr(draws, name), z, *inputs)[0]
            return fed.as_written(name, *inputs)

        def step(state: Any, row: Any) -> Any:
            state = call("step", row[0], row[1], state, row[2])
            return state, state[2]

        (first, later), times = draws.split(z), np.arange(draws.n_steps, dtype=np.int32)
        start = call("init", first, keys[0])
        end, drawn = jax.lax.scan(step, start, (later, keys[1:], times))
        return fed.as_written("score", end, jnp.int32(draws.n_steps)), start[1], drawn

    return [jax.vmap(functools.partial(path, i))(z, keys[i]) for i in (0, 1)]


def _columns(score: Any, start: Any, drawn: Any) -> np.ndarray:
    return np.column_stack([score, start, np.swapaxes(drawn, 1, 2).reshape(len(score), -1)])


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    fractions, exponents = np.frexp(np.nan_to_num(np.vstack([first, second])[:, :MOST_COLUMNS]))
    ranks = stats.rankdata(np.ldexp(fractions.round(3), exponents), axis=0)  # Rounding is no fault.
    ranks = np.column_stack([np.ones(len(ranks)), ranks / len(ranks) - 0.5])
    a, b = np.split(ranks, 2)
    variance = (ranks**2).T @ ranks**2 / len(ranks) - (ranks.T @ ranks / len(ranks)) ** 2
    return float((abs(a.T @ a - b.T @ b) / np.sqrt(len(ranks) * (variance + 1e-12))).max())


_compiled = Compiled(_samples, n_static=1, rare=True)


def compare(seed: int, proves: bool, compiles: bool = True) -> Outcome:
    """The outcome for the program of this seed."""
    model, rng = program(seed), np.random.default_rng([seed, 1])
    draws = reading_of(model).draws({}, census_of(model))
    z = rng.standard_normal((PATHS, draws.size)).astype(jnp.result_type(float))
    words = rng.integers(2**32, size=(2, PATHS, draws.n_steps + 1, 2), dtype=np.uint32)
    run = _compiled if compiles else lambda d, *xs: eagerly(functools.partial(_samples, d), *xs)
    samples = run(draws, model, z, words)
    gap = _gap(*(_columns(*x) for x in jax.device_get(samples)))
    sites = draws.init + draws.step
    refuted = proves and bool(prove(model, draws, z, rng).refuted)
    return Outcome(gap, refuted, sum(site.is_steered for site in sites), len(sites))


def main() -> None:
    """Print each program that disagrees, and the totals so far."""
    parser = argparse.ArgumentParser("python -m experiments.studies.readings", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed; odd seeds run in float64")
    parser.add_argument("count", type=int, help="the number of programs")
    parser.add_argument("--eager", action="store_true", help="compile no program whole: quicker")
    gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects, and few cycles.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_disable_most_optimizations", True)
    options, found = parser.parse_args(), []
    for seed in range(options.first, options.first + options.count):
        with jax.enable_x64(bool(seed % 2)):
            try:
                found.append(compare(seed, seed // 2 % PROVED_EVERY == 0, not options.eager))
            except Exception as error:  # It counts against the reading, and the study goes on.
                print(seed, repr(error))
                found.append(Outcome(np.inf, False, 0, 0))
        if not found[-1].agrees:
            print(seed, found[-1], flush=True)
        if len(found) % 1500 == 0:
            jax.clear_caches()  # Or the process runs out of mappings.
        if len(found) % 250 == 0 or len(found) == options.count:
            _report(found)


def _report(found: list[Outcome]) -> None:
    gaps, _, steered, sites = np.transpose(found)
    print(
        f"JAX {jax.__version__}: {sum(not x.agrees for x in found)} of {len(found)} disagree; "
        f"largest gap {gaps.max():.1f}; {steered.sum():.0f} of {sites.sum():.0f} sites steered",
        flush=True,
    )


if __name__ == "__main__":
    main()
