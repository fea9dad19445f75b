"""When an error bar cannot be trusted, why, and what to do about it."""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxips.results.tally import Tally


class Doubt(enum.IntFlag):
    """The reasons why an estimate is not reliable. Saved files hold these numbers."""

    MODEL_FAILED = 1
    EXTINCT = 2
    NO_HITS = 4
    FEW_FAMILIES = 8
    HEAVY_WEIGHTS = 16
    OVERSHOT = 32
    REPEATS_DISAGREE = 64
    NEEDS_REPEATS = 128
    PATHS_CUT_OFF = 256
    NOT_REACHED = 512
    LARGE_JUMPS = 1024
    INTERRUPTED = 2048
    AT_THE_EDGE = 4096
    REMEMBERS = 8192
    ROUNDING = 16384
    MISSES_PART = 32768
    STALE_KEYS = 65536
    MISSED_WAY = 131072
    METHODS_DISAGREE = 262144
    RARE_REGIME = 524288
    CUT_TAIL = 2**20
    HIDDEN_BRANCH = 2**21
    ROUGH_STAND_IN = 2**22
    UNSTEERED_NOISE = 2**23
    LEVEL_NOT_FOUND = 2**24
    NOT_SMOOTH = 2**25
    FAILS_NEARBY = 2**26
    UNSURE_NEARBY = 2**27
    NO_DERIVATIVE = 2**28
    NOT_BEGUN = 2**29
    FAILED_CALLS = 2**30


_ADVICE = {
    Doubt.MISSES_PART: "The steering plan misses part of the event, as when the ways to it form a "
    'continuum, so the value may be far too low. Use method="auto", which then tries selection, '
    "or raise max_model_steps.",
    Doubt.RARE_REGIME: "A rare draw switches the chain to another regime, and the runs do not "
    "sample the event in every regime, so the value may be far too low. Make the switch an "
    "argument of the model, estimate each case, and add them up, weighted by their chances.",
    Doubt.HIDDEN_BRANCH: "The model has a branch{branches} that could lead to the event, and that "
    "the runs take too seldom to tell, so the value may be far too low. Make its outcome an "
    "argument of the model, estimate each case, and add them up, weighted by their chances. Or "
    'use method="auto", and raise max_model_steps if it was spent.',
    Doubt.ROUGH_STAND_IN: "The surrogate does not yet fit the model where it matters, so the error "
    "bar is itself uncertain. Raise max_model_steps.",
    Doubt.UNSTEERED_NOISE: "Draws that cannot be steered change the score, and so few calls cannot "
    "show what their rare values do. Draw them from the key or the rng that the model is given, or "
    'use method="auto" with a larger max_model_steps.',
    Doubt.FAILED_CALLS: "The model failed or gave NaN on paths that could have hit the event. They "
    "count as misses, so the value may be too low. Have the model return a score for them.",
    Doubt.CUT_TAIL: "Rounding cuts the tail of a draw where it matters for this event: the model "
    "works with a number so near 1 that its float type cannot hold the difference, as in "
    "log(1 - u). The value is that of the rounded model. For float32, enable float64 with "
    'jax.config.update("jax_enable_x64", True); or draw from the law\'s own sampler, such as '
    "exponential.",
    Doubt.STALE_KEYS: "On the way to the event, a steered draw was not the one that the model "
    'makes, as when one key goes to several draws. Split the key, or use method="selection".',
    Doubt.MISSED_WAY: "The scout found a way to the event that the particles did not take, so "
    'the value is too low. Use method="auto" or "steering".',
    Doubt.METHODS_DISAGREE: "Selection and steering disagree by more than their errors. Both "
    "fail low, so this is the higher value. Give a score or features that show every way to the "
    "event, or estimate each way as its own event.",
    Doubt.LEVEL_NOT_FOUND: "The search ended before it had made sure of a level with this "
    "probability; {range}. Raise max_model_steps, or give a score or features that show progress.",
    Doubt.NOT_SMOOTH: "The value changes by jumps with a parameter, as when that is rounded or is "
    "compared with a count, so it has no derivative to give. Leave the parameter out of "
    "sensitivity=, and compare its values with jaxips.curve.",
    Doubt.FAILS_NEARBY: "The model fails when a parameter moves a little to one side, so no "
    "derivative was found. Leave the parameter out of sensitivity=, or move it off its bound.",
    Doubt.UNSURE_NEARBY: "A derivative rests on runs at nearby parameters that are not reliable. "
    "Raise max_model_steps, or leave that parameter out of sensitivity=.",
    Doubt.NO_DERIVATIVE: "The work ended before every derivative had been found. Raise "
    "max_model_steps, or ask for fewer with sensitivity=.",
    Doubt.NOT_BEGUN: "The call was interrupted before it came to this point. Call again, with "
    "checkpoint= to keep what is done.",
    Doubt.MODEL_FAILED: "The model, the potential or the function averaged gave NaN or "
    "infinity. Call simulate outside jit and vmap to see the step.",
    Doubt.EXTINCT: "The potential killed every particle. Use more particles, or a gentler "
    "potential.",
    Doubt.NO_HITS: "No particle hit the event; {range}. If it is possible at all, aim the "
    "potential at it, or let jaxips.estimate do so.",
    Doubt.FEW_FAMILIES: "The hits descend from only {families:.1f} effective families, too few "
    "for an error bar. Use more particles or repeats, or a better potential.",
    Doubt.HEAVY_WEIGHTS: "A few families carry most of the variance, so heavier ones were "
    "probably missed. Use more particles, or a potential aimed at this event.",
    Doubt.OVERSHOT: "The particles overshot ({range}), so much of what was asked for was "
    "never sampled. Use a weaker potential.",
    Doubt.AT_THE_EDGE: "The value rests on the few particles that selection favoured least, so "
    "paths that it favoured even less were probably missed. Use a weaker potential, or more "
    "particles.",
    Doubt.REPEATS_DISAGREE: "The repeats disagree by more than their own error bars allow. Use "
    "more particles in each, or a better potential.",
    Doubt.NEEDS_REPEATS: "Quasi-random runs get an error bar only from repeats. Use jaxips.sweep "
    "with repeats=8 or more.",
    Doubt.PATHS_CUT_OFF: "Paths were cut off, by the cap on their length or by the budget, and "
    "could have changed the answer. Raise the model's n_steps, or max_model_steps.",
    Doubt.NOT_REACHED: "The pilots could not climb to the event, or did so too seldom; {range}. If "
    "it is possible at all, raise max_model_steps, or give a score or features that show progress "
    "towards it.",
    Doubt.LARGE_JUMPS: "Single large jumps seem to make this event, and selection cannot favour "
    "a jump before it happens, so the value may be far too low. Split the step into smaller "
    'ones, or use method="auto" or "steering".',
    Doubt.INTERRUPTED: "It was interrupted before enough runs had finished. Call again, with "
    "checkpoint= to keep what is done.",
    Doubt.REMEMBERS: "The chain does not forget its start well before the event, which this mean "
    "time assumes. Choose a home that it keeps returning to, or give it more time to forget.",
    Doubt.ROUNDING: "The threshold is within rounding of a value that many particles take, so "
    "rounding decides whether they count. Put it between two values that the score can take, or "
    "keep the count in whole numbers.",
}

_CAUSES_OF_THEIR_OWN = Doubt.LARGE_JUMPS | Doubt.ROUNDING | Doubt.CUT_TAIL | Doubt.HIDDEN_BRANCH
# More runs of the same kind can lift these.
CURABLE = Doubt.FEW_FAMILIES | Doubt.HEAVY_WEIGHTS | Doubt.AT_THE_EDGE | Doubt.REPEATS_DISAGREE

# docs/calibration.md measures what these limits let through.
MIN_FAMILIES = 15  # With fewer, the error bar is itself uncertain by a fifth or more.
MAX_VARIANCE_SHARE = 0.5  # Of one family. Beyond it the bar measures that family alone.
MAX_MISSED_IF_OVERSHOT = 0.3  # At the best α, about half of the particles miss.
MIN_MISSING_FAMILIES = 10  # Enough to show that the particles straddle the event's edge.
LOG_NEARLY_CERTAIN = -0.1  # Above this probability, little can lie in what was not sampled.
MIN_FAMILIES_IF_ALL_HIT = 200  # For an expectation, which has no edge to straddle.
MIN_AS_HEAVY, AS_HEAVY_ONE_IN = 200, 8  # Set on the walk and the fibre with too strong an α.
MAX_DISAGREEMENT, DISAGREEMENT_Z = 1.5, 3.5  # Family errors run a little low; one alarm in 4,000.
MIN_QUASI_REPEATS = 4  # Student's quantile with fewer is too wide to be of use.
MIN_NEAR, NEAR_OVER_AROUND = 10, 4  # A continuous score passes both once in 20,000 at the most.
MAX_GROWTH = 10  # Of the variance from the pilots to the final runs. Light tails stay under 3.
HOPELESS_GROWTH = 50  # Beyond this, more runs only find heavier weights.
MAX_WHOLE_JUMPS = 1  # In the errors asked for. The extrapolation is good to a factor at best.
MAX_PART_JUMPS = 1.2  # In standard errors. It parts the calibration's two sums of exponentials.
MAX_MEMORY = 1  # In standard errors. The method measures it net of its own noise.
MAX_RISE = 0.3  # Of the log weights of wandering hits, net of noise. A sound plan's is zero.
MAX_UNSEEN = 0.015  # Of wandering hits. Markov's inequality puts a sound plan's under 1%.
MAX_TAIL_INDEX = 0.7  # Of the weights, as in Vehtari and others' Pareto smoothed sampling.
MAX_GAP = 4  # In standard errors. Two right estimates differ by more once in 16,000 times.
HARMLESS_CUT = 0.2  # In standard errors. A bias this small moves the coverage by half a point.


class Findings(NamedTuple):
    """What a method knows about its result, beyond the sums of the final runs."""

    aimed: bool = False  # The runs were made for this very event, so all may rightly hit.
    climbed: bool = False  # Pilots tried to reach the event, so no hit means that they could not.
    seldom: bool = False  # They reached it, but too seldom for a final run.
    unfinished: bool = False  # No final run was made, and the sums are those of a pilot.
    variance_growth: float = 0  # From the pilots to the final runs.
    whole_jumps: float = 0  # What unsampled jumps to the event could add, in the errors asked for.
    part_jumps: float = 0  # What unsampled jumps towards it could add, in standard errors.
    cut_off_share: float = 0  # What paths cut off at their cap could add, over the value.
    steered: bool = False  # The weights are those of steering, and no particle was cloned.
    unexplained: bool = False  # The scout stopped before it had checked its plan.
    wander_rise: float = 0  # Of the mean log weight of hits that wandered, net of its noise.
    unseen_share: float = 0  # Of those hits, with weights too heavy for the runs to meet.
    least_variance: float = 0  # N × relative variance, as those hits show it. It bounds the error.
    unseen_regimes: float = 0  # The share of the event in regimes that the runs cannot meet.
    tail_index: float = 0  # Pareto's k of the weights, net of its noise.
    stale_keys: bool = False  # A steered draw failed its proof on the way to the event.
    cut_by_rounding: bool = False  # A tail that matters is beyond the model's floats.
    fails_nearby: bool = False  # Paths with no score are likely enough to matter.
    corrected: bool = False  # A stand-in gave most of the value, so the hits need not be many.
    rough_stand_in: bool = False  # The calls that correct it show it to be far off.
    unsteered_noise: bool = False  # It could not see all the draws that change the score.
    below_scout: float = 0  # How far the value is below the scout's, in standard errors.
    gap: float = 0  # To the value of the other method, in standard errors.
    memory: float = 0  # How far what the chain remembers could move a mean time, in errors.


def effective_families(t: Tally, xp: Any = np) -> Any:
    """(Σ |S|)² / Σ S²: the number of equal families that would give the same error."""
    return t.mass**2 / xp.where(t.squares > 0, t.squares, 1)


def judge(t: Tally, is_event: bool, findings: Findings | None, xp: Any) -> Any:
    """The doubts about a tally, as the bits of an integer. `xp` has the functions to use."""
    hit = t.n_hits > 0
    families = effective_families(t, xp)
    few = families < MIN_FAMILIES
    # When nearly all the particles hit, the weight lies with the few that barely did, and with
    # those that are missing altogether. That is harmless only if the event is nearly certain.
    missed = 1 - t.n_hits / t.n_particles
    overshot = (
        t.weighted & (missed < MAX_MISSED_IF_OVERSHOT) & (missed * families < MIN_MISSING_FAMILIES)
    )
    if is_event:
        overshot &= (
            t.log_unit + xp.log(t.value + 3 * xp.sqrt(t.variance) + 1e-30) < LOG_NEARLY_CERTAIN
        )
    else:
        overshot &= families < MIN_FAMILIES_IF_ALL_HIT
    # When the value rests on the very heaviest particles, nothing shows that still heavier ones,
    # which selection never let through, would have missed.
    at_edge = t.n_as_heavy < xp.minimum(MIN_AS_HEAVY, t.n_particles / AS_HEAVY_ONE_IN)
    # Wilson and Hilferty's cube root makes a variance ratio nearly normal.
    spread = 2 / (9 * xp.maximum(t.n_repeats - 1, 1))
    allowed = MAX_DISAGREEMENT * (1 - spread + DISAGREEMENT_Z * xp.sqrt(spread)) ** 3
    found = {
        Doubt.MODEL_FAILED: ~xp.isfinite(t.value),
        Doubt.NO_HITS: ~hit,
        Doubt.FEW_FAMILIES: hit & few,
        Doubt.HEAVY_WEIGHTS: ~few & (t.largest**2 > MAX_VARIANCE_SHARE * t.squares),
        Doubt.OVERSHOT: hit & overshot,
        Doubt.AT_THE_EDGE: hit & at_edge & ~overshot,
        Doubt.REPEATS_DISAGREE: t.disagreement > allowed,
        Doubt.ROUNDING: (t.n_near >= MIN_NEAR) & (t.n_near > NEAR_OVER_AROUND * t.n_around),
    }
    # A repeat that died out is a zero like any other, so long as some repeat lived.
    doubts = t.doubts & ~xp.where(hit, int(Doubt.EXTINCT), 0)
    doubts = doubts & ~xp.where(t.n_repeats >= MIN_QUASI_REPEATS, int(Doubt.NEEDS_REPEATS), 0)
    for doubt, holds in found.items():
        doubts = doubts | xp.where(holds, int(doubt), 0)
    return doubts.astype(np.int32) if findings is None else _with_findings(doubts, t, findings)


def misses_part(findings: Findings) -> bool:
    """Whether a steering plan failed its checks, or never came to them."""
    wandered_off = findings.wander_rise > MAX_RISE or findings.unseen_share > MAX_UNSEEN
    return findings.unexplained or wandered_off or findings.unseen_regimes > MAX_UNSEEN


def _with_findings(of_sums: Any, t: Tally, findings: Findings) -> np.int32:
    """The doubts about one result on the host, once the method has had its say."""
    doubts, hit = Doubt(int(of_sums)), bool(t.n_hits)
    if findings.aimed:
        doubts &= ~Doubt.OVERSHOT
    if findings.steered:
        doubts &= ~Doubt.AT_THE_EDGE
    if findings.corrected:
        doubts &= ~(Doubt.FEW_FAMILIES | Doubt.HEAVY_WEIGHTS)
    rel_error = np.sqrt(t.variance) / t.value if hit else 0
    found = {
        Doubt.NOT_REACHED: findings.seldom or (findings.climbed and not hit),
        Doubt.INTERRUPTED: findings.unfinished,
        Doubt.HEAVY_WEIGHTS: findings.variance_growth > MAX_GROWTH
        or findings.tail_index > MAX_TAIL_INDEX,
        Doubt.MISSES_PART: hit and misses_part(findings),
        Doubt.RARE_REGIME: hit and findings.unseen_regimes > MAX_UNSEEN,
        Doubt.FAILED_CALLS: findings.fails_nearby,
        Doubt.ROUGH_STAND_IN: findings.rough_stand_in,
        Doubt.UNSTEERED_NOISE: findings.unsteered_noise,
        Doubt.STALE_KEYS: findings.stale_keys,
        Doubt.CUT_TAIL: findings.cut_by_rounding,
        Doubt.MISSED_WAY: findings.below_scout > MAX_GAP,
        Doubt.METHODS_DISAGREE: findings.gap > MAX_GAP,
        Doubt.LARGE_JUMPS: findings.whole_jumps > MAX_WHOLE_JUMPS
        or findings.part_jumps > MAX_PART_JUMPS,
        Doubt.REMEMBERS: findings.memory > MAX_MEMORY,
        Doubt.PATHS_CUT_OFF: findings.cut_off_share > HARMLESS_CUT * rel_error,
    }
    return np.int32(doubts | sum(doubt for doubt, holds in found.items() if holds))


def explain(
    doubts: int, families: float, lowest: float, highest: float, branches: tuple[str, ...] = ()
) -> list[str]:
    """One sentence of cause and one of remedy for each doubt."""
    found = Doubt(doubts)
    # These causes make the symptoms that follow from them not worth telling.
    for cause in (Doubt.MODEL_FAILED, Doubt.EXTINCT, Doubt.NOT_REACHED, Doubt.RARE_REGIME):
        if cause in found:
            found = cause | (found & _CAUSES_OF_THEIR_OWN)
    seen = f"the scores seen run from {lowest:.6g} to a highest of {highest:.6g}"
    lines = f", at {' and at '.join(branches)}," if branches else ""
    return [_ADVICE[x].format(families=families, range=seen, branches=lines) for x in found]
