"""Rare events of two reaction networks: `python -m experiments.examples.reaction_network`.

The futile cycle is from Kuwahara and Mura (2008), and the births and deaths from Daigle, Roh,
Gillespie and Petzold (2011). Each is compared with the solution of its master equation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

import jaxips

DURATION = 100.0

# The enzyme S1 turns S2 into S5 by way of the complex S3, and S4 turns it back by way of S6.
CYCLE_START = (1, 50, 0, 1, 50, 0)
CYCLE_CHANGES = [
    [-1, -1, 1, 0, 0, 0],  # S1 + S2 → S3
    [1, 1, -1, 0, 0, 0],  # S3 → S1 + S2
    [1, 0, -1, 0, 1, 0],  # S3 → S1 + S5
    [0, 0, 0, -1, -1, 1],  # S4 + S5 → S6
    [0, 0, 0, 1, 1, -1],  # S6 → S4 + S5
    [0, 1, 0, 1, 0, -1],  # S6 → S4 + S2
]


def cycle_rates(x: Any) -> list[Any]:
    """Mass action."""
    s1, s2, s3, s4, s5, s6 = x
    return [s1 * s2, s3, 0.1 * s3, s4 * s5, s6, 0.1 * s6]


def birth_rates(x: Any) -> list[Any]:
    """Of a birth, and of a death."""
    return [1.0, 0.025 * x[0]]


# S5 falls to 25 when its negative rises to −25.
FUTILE_CYCLE = jaxips.models.jump_process(
    CYCLE_START, CYCLE_CHANGES, cycle_rates, lambda x: -x[4], duration=DURATION, peak=True
)
BIRTHS = jaxips.models.jump_process(
    [40], [[1], [-1]], birth_rates, lambda x: x[0], duration=DURATION, peak=True
)


def exact(start: Any, changes: Any, rates: Any, hits: Callable[..., bool], time: float) -> float:
    """The chance of a hit by `time`, from the generator on the states that come before one."""
    index, entries = {None: 0, tuple(start): 1}, []
    for state in (states := [tuple(start)]):
        for change, rate in zip(changes, rates(state), strict=True):
            if rate > 0:
                after = tuple(np.add(state, change).tolist())
                after = None if hits(after) else after
                if after not in index:
                    index[after] = len(index)
                    states.append(after)
                entries.append((index[state], index[after], rate))
    generator = np.zeros((len(index), len(index)))
    for i, j, rate in entries:
        generator[i, j] += rate
        generator[i, i] -= rate
    return float(linalg.expm(generator * time)[1, 0])


def exact_cycle() -> float:
    """That S5 falls to 25."""
    return exact(CYCLE_START, CYCLE_CHANGES, cycle_rates, lambda x: x[4] <= 25, DURATION)


def exact_births() -> float:
    """That the population reaches 80."""
    return exact([40], [[1], [-1]], birth_rates, lambda x: x[0] >= 80, DURATION)


def main() -> None:
    """Estimate both."""
    print(jaxips.estimate(0, FUTILE_CYCLE, above=-25))
    print(f"S5 falls to 25 with probability {exact_cycle():.5g}.\n")
    print(jaxips.estimate(0, BIRTHS, above=80))
    print(f"The population reaches 80 with probability {exact_births():.5g}.")


if __name__ == "__main__":
    main()
