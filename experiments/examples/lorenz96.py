"""Bursts of energy in the Lorenz-96 model, under SciPy: `python -m experiments.examples.lorenz96`.

On a ring, dx_i/dt = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + F. The equations are deterministic, so
each step begins with a small random kick, which lets clones part. The kicks belong to the
model: the probabilities are those of the perturbed chain.
"""

import numpy as np
from scipy.integrate import solve_ivp

import jaxips

N_SITES, FORCING = 8, 8.0
DT, N_STEPS, KICK = 0.1, 10, 0.3  # The sites themselves spread by about 3.6.
UNCOMMON, RARE = 14.2, 16.6  # Energies whose probabilities are near 1e-3 and 1e-6.


def tendency(time: float, flat: np.ndarray) -> np.ndarray:
    """The right-hand side, for many rings at once."""
    x = flat.reshape(N_SITES, -1)
    ring = np.concatenate([x[-2:], x, x[:1]])
    return ((ring[3:] - ring[:-3]) * ring[1:-2] - x + FORCING).ravel()


def integrate(x: np.ndarray, duration: float) -> np.ndarray:
    """Advance rings (n, N_SITES) with SciPy's adaptive Runge–Kutta method."""
    solution = solve_ivp(tendency, (0, duration), x.T.ravel(), first_step=DT / 2, rtol=1e-4)
    return solution.y[:, -1].reshape(N_SITES, -1).T


def init(rng: np.random.Generator, n: int) -> np.ndarray:
    """Every forecast starts from one state, near the attractor."""
    return np.tile([-1.2, 3.1, 7.9, 2.4, -2.6, 1.3, 4.8, 5.5], (n, 1))


def step(rng: np.random.Generator, x: np.ndarray, t: int) -> np.ndarray:
    """Kick, then follow the equations."""
    return integrate(x + KICK * rng.standard_normal(x.shape), DT)


def energy(x: np.ndarray, t: int) -> np.ndarray:
    """The mean of x²/2 over the ring."""
    return (x**2).mean(-1) / 2


MODEL = jaxips.ExternalModel(init, step, energy, N_STEPS, batched=True, batch_size=1024)


def main() -> None:
    """Check the estimate against crude Monte Carlo where that can see, and then go further."""
    crude = jaxips.simulate(0, MODEL, None, 1_000_000)
    print(f"P(energy >= {UNCOMMON}), crude: {crude.probability(above=UNCOMMON)}")
    for seed, level in enumerate((UNCOMMON, RARE), 1):
        print(f"P(energy >= {level}): {jaxips.estimate(seed, MODEL, above=level)}")


if __name__ == "__main__":
    main()
