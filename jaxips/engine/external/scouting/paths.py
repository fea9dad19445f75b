"""An `ExternalModel` as a function of standard normal numbers, and the check of a plan for one."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxips.engine.checkpoints.fingerprint import alike
from jaxips.engine.draws.paths import Paths
from jaxips.engine.external.scouting.rounds import Rounds
from jaxips.engine.external.scouting.trips import Outcome, Trip
from jaxips.engine.generator import layout
from jaxips.engine.generator.tape import WIDE
from jaxips.model import ModelError
from jaxips.potentials.steering import Draws

_SCALES = (1, 1, 1.5, 1.5, 2.5, 2.5, 4)  # Of the noise in a survey. Rare branches show last.
_IN_A_FIRST_BATCH, _BATCH_SCALES = 5, (1.5, 2.5, 4)
_MOST_IN_A_BATCH = 32  # So that a round is spread over workers, and one crash spoils few paths.
_PATHS_FOR_A_CHECK = 128  # In batches, of which one then shows that its rows own their numbers.
_FEW_FLOATS = 16  # Between a uniform number and 1. Rounding then moves its chance by 3% or more.
_NUDGED, _NUDGE, _NEAR = 8, 0.01, 0.1  # Paths; in z; and times the change that a new draw makes.
_FIRST_SEED = np.array([[0x6A09E667, 0xBB67AE85]], np.uint32)  # A plan's check takes this path too.
_NOTICED, _SUDDEN = 0.01, 10  # Times the change of the reversed rows; and that of a step before.
_ENTANGLED = "a particle depends on what is drawn for other rows of its batch"

Ticker = Callable[[], contextlib.AbstractContextManager[Callable[[int], None]]]


def _survey_trip(seed: np.ndarray, scales: tuple[float, ...]) -> Trip:
    return Trip(seed.reshape(1, 2), np.array(scales, float))


def _first_trips(rounds: Rounds) -> list[Trip]:
    """One path. For batches, a small one, and the same with the noise of some rows reversed."""
    n = min(rounds.model.batch_size, _IN_A_FIRST_BATCH) if rounds.model.batched else 1
    turned = n // 2
    scales = [(1,) * n, (-1,) * turned + (1,) * (n - turned)]
    return [_survey_trip(_FIRST_SEED, each) for each in scales[:n]]


def _is_entangled(outcomes: list[Outcome]) -> bool:
    """Whether the rows that were not reversed noticed. Their weights would then be wrong.

    An adaptive solver couples rows within its tolerance, and chaos makes that grow, but smoothly.
    """
    before = 0.0
    for one, other in zip(outcomes[0].glimpses, outcomes[-1].glimpses, strict=False):
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(abs(one - other), posinf=0).max(1, initial=0)
        turned, rest = changes[: len(one) // 2].max(initial=0), changes[len(one) // 2 :].max()
        if rest > max(_NOTICED * turned, _SUDDEN * before):
            return True
        before = max(before, rest)
    return False


class ExternalPaths(Paths):
    """Learns what the model draws from a few paths, which are counted."""

    def __init__(self, rounds: Rounds, rng: np.random.Generator, ticker: Ticker) -> None:
        self._rounds, self._ticker = rounds, ticker
        self._strays: tuple[set[str], set[str]] = set(), set()
        self._surveyed = Draws((), (), rounds.model.n_steps)
        self._surveyed = self._survey(rng.integers(2**32, size=(len(_SCALES), 2), dtype=np.uint32))
        # What is left alone must follow from each path's own seed, which a batch cannot offer.
        is_fed = rounds.model.batched and layout.is_regular(self.draws.init + self.draws.step)
        self._at_once = min(rounds.model.batch_size, _MOST_IN_A_BATCH) if is_fed else 1
        self._next_check, self.is_tangled = 0, False

    @property
    def draws(self) -> Draws:  # type: ignore[override]
        """Those of the survey, and any that have shown since, which are left alone."""
        init, step = map(layout.with_strays, self._surveyed[:2], self._strays)
        return self._surveyed._replace(init=init, step=step)

    def _uniform_places(self) -> np.ndarray:
        """Which of a path's numbers become uniform ones."""
        return layout.places_of_laws(self._surveyed, ".random", ".uniform")

    @property
    def resolutions(self) -> tuple[float, ...]:
        """Nothing shows whether a simulator casts its uniform numbers to float32."""
        return (2.0**-52, 2.0**-23)[: 1 + self._uniform_places().any()]

    def lack_digits(self, z: np.ndarray) -> np.ndarray:
        spacing = 2.0**-24 if self._is_short else 2.0**-53
        lacks: np.ndarray = z[:, self._uniform_places()] > -special.ndtri(_FEW_FLOATS * spacing)
        return np.asarray(lacks.any(1))

    def wide_scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        if not self._is_short:
            return None
        trips = [trip._replace(widens=True) for trip in Trip(seeds, z).singles()]
        return np.concatenate([outcome.scores for outcome in self._take(trips)])

    def _take(self, trips: list[Trip]) -> list[Outcome]:
        draws = self._surveyed
        with self._ticker() as tick:
            outcomes = self._rounds.take(trips, draws, lambda n: tick(n * draws.n_steps))
        self.count += sum(len(trip.z) for trip in trips)
        self._rounds.workers.check_steps += sum(outcome.n_checks for outcome in outcomes)
        of_init, of_step = (set().union(*(x.strays[i] for x in outcomes)) for i in (0, 1))
        self._strays = self._strays[0] | of_init, self._strays[1] | of_step
        return outcomes

    def _survey(self, seeds: np.ndarray) -> Draws:
        trips = _first_trips(self._rounds)
        n_first, n = len(trips), len(trips[0].z)
        if n == 1:
            trips += [_survey_trip(*path) for path in zip(seeds, zip(_SCALES), strict=True)]
        else:  # Batches of two sizes tell the axis of particles from any other.
            trips.append(_survey_trip(seeds[0], _BATCH_SCALES[: n - 1]))
        outcomes = self._take(trips)
        self._is_short = any(outcome.is_short for outcome in outcomes)
        if any(outcome.foreign for outcome in outcomes):
            self._refuse_foreign(next(t for t, x in zip(trips, outcomes, strict=True) if x.foreign))
        usual = [bool(abs(trip.z).max() == 1) for trip in trips]
        calls = [
            [layout.Sighting(census, not is_usual) for census in outcome.censuses]
            for outcome, is_usual in zip(outcomes, usual, strict=True)
        ]
        of_init, of_step = ([x for c in calls for x in c[i]] for i in (slice(1), slice(1, None)))
        draws = layout.layout(of_init, of_step, self.draws.n_steps)
        if all(np.isnan(outcome.scores).all() for outcome in outcomes):
            # A run will say what is wrong, and once that is mended the survey is made again.
            self._rounds.logbook.clear()
            return layout.all_alone(draws, "the model failed on every path")
        if _is_entangled(outcomes[:n_first]):
            return layout.all_alone(draws, _ENTANGLED)
        if self._are_seeds(draws, np.random.default_rng(seeds.ravel())):
            calls = [layout.without(sightings, WIDE) for sightings in (of_init, of_step)]
            return layout.layout(calls[0], calls[1], draws.n_steps)
        return draws

    def _are_seeds(self, draws: Draws, rng: np.random.Generator) -> bool:
        """Whether nothing shows that near values of its wide integers give near scores."""
        if not (is_wide := layout.places_of_laws(draws, WIDE)).any():
            return False
        z, other = rng.normal(0, 0.5, (2, _NUDGED, draws.size))
        seeds = np.tile(rng.integers(2**32, size=(_NUDGED, 2), dtype=np.uint32), (3, 1))
        points = np.concatenate([z, z + _NUDGE * is_wide, np.where(is_wide, other, z)])
        self._surveyed = draws
        outcomes = self._take(Trip(seeds, points).singles())
        first, nudged, redrawn = np.reshape([outcome.scores for outcome in outcomes], (3, -1))
        with np.errstate(invalid="ignore"):
            return not np.median(abs(nudged - first)) < _NEAR * np.median(abs(redrawn - first))

    def _refuse_foreign(self, trip: Trip) -> None:
        """A global generator does no harm if `rng` seeds it, or it does not reach the state."""
        one, other = (self._rounds.alone(trip, self._surveyed) for _ in range(2))
        self.count += 2 * len(trip.z)
        names = [name for name, end in one.foreign if dict(other.foreign).get(name, end) != end]
        if names and not alike(list(one.ending), list(other.ending)):
            self._rounds.logbook.clear()
            raise ModelError(
                f"The model draws from the global generator of {' and of '.join(names)}. Such "
                "draws cannot be steered or repeated, and workers may make the same ones. Draw "
                "from the rng that init and step are given, and pass it to SciPy as "
                "random_state=rng. If the code cannot be changed, begin both functions with "
                f"{names[0]}.seed(int(rng.integers(2**31)))."
            )

    def scores(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        rows = [slice(i, i + self._at_once) for i in range(0, len(z), self._at_once)]
        trips = [Trip(seeds[own], z[own]) for own in rows]
        if len(trips[0].z) > 1 and self.count >= self._next_check:
            trips[0] = trips[0]._replace(checks_rows=True)
            self._next_check = self.count + _PATHS_FOR_A_CHECK
        outcomes = self._take(trips)
        if any(outcome.is_tangled for outcome in outcomes):
            self._at_once, self.is_tangled = 1, True
            return self.scores(z, seeds)
        scores = np.concatenate([outcome.scores for outcome in outcomes])
        crashed = np.concatenate(
            [[x.crashed and len(x.scores) > 1] * len(x.scores) for x in outcomes]
        )
        if crashed.any():  # One path's crash says nothing of the others in its batch.
            again = self._take(Trip(seeds[crashed], z[crashed]).singles())
            scores[crashed] = [outcome.scores[0] for outcome in again]
        return scores


def check_plan(draws: Draws, rounds: Rounds) -> None:
    """Refuse a plan that was made for other draws. It takes one path to see this model's."""
    if not layout.is_external(draws):
        raise ValueError(
            "This potential is a steering plan for a jaxips.Model, and the model is an "
            "ExternalModel. Tune one for this model."
        )
    if not draws.size:
        return
    outcomes = rounds.take(_first_trips(rounds), draws)
    calls = outcomes[0].censuses
    trouble = layout.misfit("init", draws.init, calls[:1]) or layout.misfit(
        "step", draws.step, calls[1:]
    )
    if _is_entangled(outcomes):
        trouble = _ENTANGLED
    if trouble:
        raise ValueError(
            f"This potential is a steering plan for a model with other draws: {trouble}. "
            "Tune one for this model."
        )
