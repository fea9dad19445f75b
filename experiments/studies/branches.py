"""`estimate` with its defaults on chains with a narrow branch. It prints a line for each."""

from experiments.studies import branching_chains
from experiments.studies.outcomes import Outcomes, in_new_processes, joined, outcomes

SEEDS, HELD_OUT = 10, range(100, 140)


def _fixed(name: str) -> Outcomes:
    case = branching_chains.cases()[name]
    return outcomes(name, ((seed, case) for seed in range(SEEDS)))


def _random(seed: int) -> Outcomes:
    name, case = branching_chains.named(seed)
    return outcomes(f"{seed}: {name}", [(seed, case)])


if __name__ == "__main__":
    in_new_processes(_fixed, [(name,) for name in branching_chains.cases()])
    found = joined(in_new_processes(_random, [(seed,) for seed in HELD_OUT]))
    print(
        f"random chains: {found.reliable.sum()} of {len(HELD_OUT)} reliable, of which "
        f"{found.covers[found.reliable].sum()} cover and {found.confidently_wrong.sum()} are wrong"
    )
