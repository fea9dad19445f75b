"""How much of the event lies behind a branch, and laws that sample that part."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxips.engine.comparisons.margins import Spot
from jaxips.engine.draws.paths import FEW
from jaxips.methods.branches.landing import resolution
from jaxips.methods.branches.narrow import NarrowMixture
from jaxips.methods.branches.openings import Opening, ShapelessError, moved, openings
from jaxips.methods.branches.probe import Probe
from jaxips.methods.branches.survey import Suspect, richest
from jaxips.methods.event import FAMILIES_TO_JUDGE, Event, Evidence
from jaxips.methods.steering.ground import Ground, Points, joined
from jaxips.methods.steering.mixture import Mixture
from jaxips.methods.steering.scout import Scout
from jaxips.methods.steering.wander import climb
from jaxips.methods.task import Task

_CLIMBERS = 128
_ASIDE, _SLIGHT = 5, 0.01  # In widths of an opening; and in standard deviations of the score.
_LOG_ROUGHNESS = math.log(3)  # By which the distance of a way, or a climb, may understate it.
_MOST_SPOTS = 512  # That get laws of their own. A plan's cost grows with their number.
_PILOT, _MOST_FOR_A_HIT = 128, 4096  # Paths. The final runs need 400 times the second.
_SCOUTING = 100_000  # Paths, for the ways behind one opening.
_LOOSELY = 0.2  # The relative error that a scout there refines its laws for.
_WIDEST = 2  # A variance that may be cut to 1.
_FINEST = (
    4  # Times the resolution. A narrower law would be drawn with another density than its own.
)


class Part(NamedTuple):
    """The event's share in some part of a branch."""

    log_value: float
    log_chance: float  # Of taking that part of the branch at all.
    hits: Points | None = None  # A sample of equal weights, if there is one.
    laws: NarrowMixture | None = None
    variance: float = math.inf  # N × relative variance under them.


class Behind:
    """Weighs the suspects of one task. Less than `log_share` of all that is known is negligible."""

    def __init__(self, task: Task, probe: Probe, log_known: float, log_share: float) -> None:
        self._task, self._probe, self._log_share = task, probe, log_share
        self._log_known = log_known
        self._last: tuple[Mixture, float] | None = None  # Laws behind an opening; their variance.

    @property
    def log_negligible(self) -> float:
        """The most that a branch may add unseen."""
        return self._log_known + self._log_share

    def parts(self, suspect: Suspect) -> list[Part]:
        """Those that are not negligible. Raises `ShapelessError` if that cannot be told."""
        probe, size, first = self._probe, suspect.size, suspect.nearest[0]
        log_count = math.log(len(suspect.times) * size)
        reach = 1 - special.ndtri_exp(self.log_negligible - log_count)
        if not (nearest := openings(probe, first, reach) if suspect.has_slope else None):
            return self._climbed(suspect) if nearest is None else []
        found = {first: nearest}

        def at(spot: Spot) -> list[Opening]:
            if spot not in found:
                found[spot] = openings(probe, spot, reach) or []
            return found[spot]

        # A few spots stand for all, unless that leaves room for something.
        few = list(dict.fromkeys([richest(probe, suspect), *suspect.nearest]))
        if all(self._changes_nothing(x, suspect.tried) for spot in few[:2] for x in at(spot)):
            return []
        chances = [special.logsumexp([x.log_chance for x in at(spot)]) for spot in few if at(spot)]
        log_least = self.log_negligible - log_count - max(chances)
        if all(self._log_given(x, log_least)[0] < log_least for spot in few for x in at(spot)):
            return []
        if len(suspect.times) * size > _MOST_SPOTS:
            raise ShapelessError
        parts, self._last = [], None
        every = [Spot(suspect.branch, int(t), i) for t in suspect.times for i in range(size)]
        for spot in dict.fromkeys(few[:1] + every):
            for opening in at(spot):
                if part := self._part(opening, self.log_negligible - log_count, reach):
                    parts.append(part)
                    if part.laws:
                        self._log_known = np.logaddexp(self._log_known, part.log_value)
                    elif part.log_value > self.log_negligible:
                        return parts  # No plan can serve, so the rest would change nothing.
        return parts

    def _changes_nothing(self, opening: Opening, tried: Points) -> bool:
        """Whether paths score no more in a narrow opening than beside it, as at a guard of 0/0."""
        probe, usual = self._probe, tried.scores[:FEW]
        if not (len(opening.axes) and np.isfinite(usual).all()):
            return False
        z = opening.centre + opening.scaled(tried.z, 0)
        aside = _ASIDE * opening.widths.min() * opening.axes[opening.widths.argmin()]
        inside = probe.sight(z, tried.seeds, opening.spot, not opening.is_flat)
        beside = probe.sight(z + aside, tried.seeds, opening.spot)
        with np.errstate(invalid="ignore"):
            gains = probe.ground.heights(inside.scores) - probe.ground.heights(beside.scores)
        return bool(np.all(gains < _SLIGHT * usual.std()) and np.all(beside.margins <= 0))

    def _ground(self, opening: Opening) -> Ground:
        """Paths that are held in an opening. Where they cannot be, the branch is forced."""
        probe, spot, forces = self._probe, opening.spot, not opening.is_flat
        held = lambda z: opening.centre + opening.scaled(z, 0)

        def slopes(z: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
            found = probe.slopes(held(z), seeds, spot, forces)
            return found and opening.scaled(found[0], 0)

        scores = lambda z, seeds: probe.sight(held(z), seeds, spot, forces).scores
        return probe.ground_of(scores, slopes)

    def _log_given(self, opening: Opening, log_least: float) -> tuple[float, Scout | None]:
        """Roughly the chance of the event from an opening, and the scout that found it."""
        if log_least > 0:
            return 0, None
        scout = Scout(self._task, ground := self._ground(opening))
        if not (search := scout.search()):
            return scout.evidence.log_value, scout
        if search.is_explained:
            return special.logsumexp(search.log_masses) + _LOG_ROUGHNESS / 3, scout
        starts = ground.run(ground.normals(_CLIMBERS))
        summit = climb(ground, starts, careful=True, log_least=log_least - _LOG_ROUGHNESS)
        return summit.log_chance + _LOG_ROUGHNESS if summit else -math.inf, scout

    def _part(self, opening: Opening, log_least: float, reach: float) -> Part | None:
        if opening.log_chance < log_least:
            return None
        # The same branch at the next time often has the same ways behind it.
        if self._last and opening.is_flat:
            part = self._piloted(opening, self._last[0], reach, 2 * self._last[1] + 2)
            if part:
                return part
        log_given, scout = self._log_given(opening, log_least - opening.log_chance)
        if not scout or opening.log_chance + log_given < log_least:
            return None
        guess = Part(opening.log_chance + log_given, opening.log_chance)
        if not (opening.is_flat or len(opening.axes)):
            return guess
        scout.run(_LOOSELY, scout.steps + _SCOUTING * scout.draws.n_steps, patient=True)
        law = scout.law
        if not (scout.is_common or scout.is_sound) or not isinstance(law, Mixture) or law.warps:
            return guess
        part = self._piloted(opening, law, reach, math.inf)
        self._last = (law, part.variance) if part else None
        return part or guess

    def _piloted(
        self, opening: Opening, law: Mixture, reach: float, most_variance: float
    ) -> Part | None:
        """The part as narrow laws at the centres of `law` measure it, if they can."""
        probe, ground = self._probe, self._probe.ground
        is_too_fine = opening.widths < _FINEST * resolution(opening.axes @ opening.centre)
        if is_too_fine.any() or (law.variances[:, (opening.axes != 0).any(0)] > _WIDEST).any():
            return None
        try:
            shifted = [moved(probe, opening, centre, reach) for centre in law.centres]
        except ShapelessError:
            return None
        if not opening.is_flat:  # How far a sheet bends away has a longer tail than a normal law.
            shifted, law = shifted + [x.widened() for x in shifted], law + law
        laws = NarrowMixture.of(shifted, law.variances, law.masses)
        evidence, hits, logs = Evidence(), [], []
        while evidence.families < FAMILIES_TO_JUDGE:
            most = min(_MOST_FOR_A_HIT * (1 + evidence.families), FAMILIES_TO_JUDGE * most_variance)
            if evidence.n_particles >= most:
                return None
            z, log_weights = laws.sample(ground.rng, ground.normals(_PILOT))
            sight = probe.sight(z, seeds := ground.seeds(_PILOT), opening.spot)
            hit = ground.event.hits(sight.scores) & (sight.margins > 0)
            evidence.add_paths(log_weights[hit], _PILOT)
            hits.append(Points(z.astype(np.float32), seeds, sight.scores).pick(hit))
            logs.append(log_weights[hit])
        chances = special.softmax(np.concatenate(logs))
        some = joined(hits).pick(ground.rng.choice(len(chances), FAMILIES_TO_JUDGE, p=chances))
        return Part(evidence.log_value, opening.log_chance, some, laws, evidence.variance)

    def _climbed(self, suspect: Suspect) -> list[Part]:
        """With no gradient: climb on the margin, and then within the branch on the score."""
        probe, log_least = self._probe, self.log_negligible - _LOG_ROUGHNESS

        def both(z: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sight = probe.sight(z, seeds)
            return sight.best[suspect.branch][:, suspect.times].max(1).astype(float), sight.scores

        def within(z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
            margins, scores = both(z, seeds)
            return np.where(margins > 0, scores, np.nan)

        ground = probe.ground_of(lambda *path: both(*path)[0], event=Event(0, math.inf))
        starts = ground.run(ground.normals(_CLIMBERS))
        if not (inside := climb(ground, starts, careful=True, log_least=log_least)):
            if suspect.is_near and probe.draws.left_alone:  # A climb cannot move those draws.
                raise ShapelessError
            return []
        ground = probe.ground_of(within)
        starts = ground.run(inside.hits.z, inside.hits.seeds)
        summit = climb(ground, starts, careful=True, log_least=log_least - inside.log_chance)
        if not summit:
            return []
        log_value = inside.log_chance + summit.log_chance + _LOG_ROUGHNESS
        return [Part(log_value, inside.log_chance, summit.hits)]
