"""The sites of an external model, learned from the draws that it made along a few paths."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxips.engine.generator.tape import ALONE, EXPOSED, Census, at_any_line
from jaxips.potentials.steering import Draws, Site

_MOST_DRAWS = 2**22  # Of a path. A scout holds a few hundred paths' worth, so more are left alone.
_SPARE = 8  # Turns or numbers, beyond twice those seen without inflation, that a site may have.
_MOST_COUNTS = 2  # Of the draws at a line that is in a branch, and in no loop.


class Sighting(NamedTuple):
    """The draws of one call."""

    census: Census
    is_inflated: bool


def _words(law: str) -> str:
    return "whatever uses rng.bit_generator or a copy of rng" if law == EXPOSED else law


def _laws(calls: list[Census]) -> list[str]:
    """The names to find places under. A sampler goes by its lines if several take turns at it."""
    seen, found = sorted({law for census in calls for law in census}), []
    for law in (law for law in seen if law == at_any_line(law)):
        lines = [other for other in seen if other != law == at_any_line(other)]
        varies = lambda law: len({len(census.get(law, ())) for census in calls}) > _MOST_COUNTS
        is_whole = all(ALONE not in census.get(law, ()) for census in calls)
        found += lines if is_whole and sum(map(varies, lines)) > 1 else [law]
    return found


def _sites(calls: list[Sighting]) -> tuple[Site, ...]:
    sites: list[Site] = []
    used = 0
    for law in _laws([call.census for call in calls]):
        seen = [call.census.get(law, []) for call in calls]
        usual = [sizes for sizes, call in zip(seen, calls, strict=True) if not call.is_inflated]
        # Inflated noise shows rare branches, but may also make a loop absurdly long.
        most_turns = 2 * max(map(len, usual), default=0) + _SPARE
        if law != at_any_line(law):  # A rare event may be a matter of more turns than were seen.
            most_turns += _SPARE
            seen.append([min(size for sizes in seen for size in sizes)] * most_turns)
        largest = max((size for sizes in usual for size in sizes), default=0)
        kinds = []
        for turn in itertools.islice(itertools.zip_longest(*seen), most_turns):
            sizes = set(turn) - {None}
            size = min(max(sizes), 2 * largest + _SPARE) if largest > 0 else max(sizes)
            kinds.append((ALONE if ALONE in sizes else max(size, 1), set(turn) == {size}))
        for (size, is_alike), group in itertools.groupby(kinds):
            rows = len(list(group))
            words = (
                _words(law)
                + f" of {size:,} numbers" * (size > 1)
                + f", {rows:,} times" * (rows > 1)
            )
            start = ALONE if size == ALONE else used
            sites.append(Site(law, words, max(size, 1), rows * is_alike, rows, start))
            used += rows * max(size, 0)
    # With the bit generator in hand, a simulator could even repeat the draws made before.
    return _alone(sites) if any(site.law == EXPOSED for site in sites) else tuple(sites)


def _alone(sites: list[Site] | tuple[Site, ...], why: str = "") -> tuple[Site, ...]:
    return tuple(site._replace(start=ALONE, words=site.words + why) for site in sites)


def all_alone(draws: Draws, why: str) -> Draws:
    """The same sites, none of them steered."""
    return Draws(_alone(draws.init, f" ({why})"), _alone(draws.step, f" ({why})"), draws.n_steps)


def without(calls: list[Sighting], ending: str) -> list[Sighting]:
    """The same calls, had they left alone the samplers whose names end so."""
    left = lambda law, sizes: [ALONE] * len(sizes) if law.endswith(ending) else sizes
    return [
        call._replace(census={law: left(law, sizes) for law, sizes in call.census.items()})
        for call in calls
    ]


def places_of_laws(draws: Draws, *endings: str) -> np.ndarray:
    """Which of a path's numbers go to the samplers whose names end so."""
    return draws.where(lambda site: site.law.endswith(endings))


def layout(of_init: list[Sighting], of_step: list[Sighting], n_steps: int) -> Draws:
    """Sites with room for what was seen. `turns` is 0 for one that not every call made alike."""
    draws = Draws(_sites(of_init), _sites(of_step), n_steps)
    return all_alone(draws, "a path has too many") if draws.size > _MOST_DRAWS else draws


def is_regular(sites: tuple[Site, ...]) -> bool:
    """Whether every call makes the same draws, all steered, so that a batch can share them."""
    return all(site.is_steered and site.turns for site in sites)


def expected_of(sites: tuple[Site, ...]) -> dict[str, int | None]:
    """The numbers that a call takes from each sampler. None if they vary, or are left alone."""
    totals: dict[str, int | None] = {}
    for site in sites:
        total = totals.get(site.law, 0)
        is_fixed = site.turns and site.is_steered
        totals[site.law] = total + site.rows * site.size if is_fixed and total is not None else None
    return totals


def strays(census: Census, expected: dict[str, int | None]) -> list[str]:
    """The samplers of which a call drew more than the survey saw, or left a draw alone."""
    return [
        law
        for law, sizes in census.items()
        if (most := expected.get(law, 0)) is not None and (ALONE in sizes or sum(sizes) > most)
    ]


def with_strays(sites: tuple[Site, ...], laws: set[str]) -> tuple[Site, ...]:
    """The sites, and after them these draws of rare branches, which are left alone."""
    rare = [Site(law, f"{_words(law)}, in a rare branch", 1, 0, 1, ALONE) for law in sorted(laws)]
    return (*sites, *rare)


def is_external(draws: Draws) -> bool:
    """Whether these are the sites of an `ExternalModel`."""
    return all(site.law.startswith("rng.") for site in draws.init + draws.step)


def misfit(name: str, sites: tuple[Site, ...], calls: list[Census]) -> str | None:
    """How the calls of one function, along one path, belie its sites. What varied may vary."""
    if not calls:  # The path failed before, which a run will report.
        return None
    laws = [law for census in calls for law in census] + [site.law for site in sites]
    for law in sorted(set(map(at_any_line, laws))):
        own = [site for site in sites if at_any_line(site.law) == law]
        seen = [census.get(law, []) for census in calls]
        if law == EXPOSED and not own and any(seen):
            return f"{name} uses rng.bit_generator or a copy of rng"
        if not own and all(seen):
            return f"{name} draws {law}, which the plan does not know"
        if own and all(site.turns and site.is_steered and site.law == law for site in own):
            expected = [site.size for site in own for _ in range(site.rows)]
            if expected not in seen:
                wanted = " and ".join(site.words for site in own)
                return f"the plan expects {name} to draw {wanted}, and it draws otherwise"
    return None
