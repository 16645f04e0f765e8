"""A string-bond state for the Heisenberg model on the 4×4 torus, optimised by Monte Carlo.

The amplitude of a configuration is a product over strings of sites: here every row, column,
diagonal and plaquette. Each string gives the trace of one matrix for each of its spins. Strings
and Markov chains are batch legs. Marshall's sign is taken out of the amplitudes.
"""

import argparse

import numpy as np

import tnsp_gpu as tn

EXACT = -0.701780201  # the energy per site, by exact diagonalisation
BONDS = np.array([bond.sites for bond in tn.Lattice("square", [4, 4], "periodic").bonds])
GRID, FOUR = np.arange(16).reshape(4, 4), np.arange(4)
DIAGONALS = [GRID[FOUR, (start + slope * FOUR) % 4] for slope in (1, -1) for start in FOUR]
CORNERS = [np.roll(GRID, shift, (0, 1)).ravel() for shift in ((0, 0), (0, 1), (1, 1), (1, 0))]
STRINGS = np.vstack([GRID, GRID.T, DIAGONALS, np.transpose(CORNERS)])
SPINS = [f"spin{n}" for n in range(4)]


def traces(matrices: list[tn.Tensor]) -> tn.Tensor:
    """The factor of every string, for each pattern of its spins.

    +--M0--M1--M2--M3--+
    +--|---|---|---|---+
       s0  s1  s2  s3
    """
    return tn.contract(*matrices, output=("string", *SPINS)).fuse(SPINS, "pattern")


def patterns(spins: np.ndarray) -> np.ndarray:
    return spins[:, STRINGS] @ [8, 4, 2, 1]


def amplitudes(table: tn.Tensor, spins: np.ndarray) -> np.ndarray:
    """Of the configuration of each chain."""
    return table.numpy("string", "pattern")[np.arange(len(STRINGS)), patterns(spins)].prod(axis=1)


def exchanged(spins: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Each chain with the spins of its own pair of sites exchanged."""
    result, chains = spins.copy(), np.arange(len(spins))[:, None]
    result[chains, pairs] = spins[chains, pairs[..., ::-1]]
    return result


def sweep(table: tn.Tensor, spins: np.ndarray, rng: np.random.Generator) -> None:
    """Move every chain by Metropolis steps, in place. They keep the total Sz."""
    current = amplitudes(table, spins)
    for _ in range(GRID.size):
        proposal = exchanged(spins, rng.choice(BONDS, len(spins)))
        proposed = amplitudes(table, proposal)
        accepted = rng.random(len(spins)) < (proposed / current) ** 2
        spins[accepted], current[accepted] = proposal[accepted], proposed[accepted]


def local_energies(table: tn.Tensor, spins: np.ndarray) -> np.ndarray:
    """⟨s|H|ψ⟩ / ⟨s|ψ⟩ per site, for the configuration s of each chain."""
    current, total = amplitudes(table, spins), np.zeros(len(spins))
    for bond in BONDS:
        ratios = amplitudes(table, exchanged(spins, bond)) / current
        total += np.where(spins[:, bond[0]] == spins[:, bond[1]], 1 / 4, -1 / 4 - ratios / 2)
    return total / GRID.size


def gradients(matrices: list[tn.Tensor], table: tn.Tensor, spins: np.ndarray) -> list[tn.Tensor]:
    """The energy's derivatives, 2 ⟨(E - ⟨E⟩) ∂ ln ψ⟩: the strings with one matrix left out."""
    energies = local_energies(table, spins)
    weights = tn.Tensor(2 * (energies - energies.mean()) / len(spins), "chain", device=table.device)
    seen = tn.Tensor(np.eye(16)[patterns(spins)], ("chain", *table.names), device=table.device)
    by_trace = (tn.contract(weights, seen) / table).split("pattern")
    return [
        tn.contract(by_trace, *matrices[:n], *matrices[n + 1 :], output=matrix.names)
        for n, matrix in enumerate(matrices)
    ]


def optimise(
    bond_dim: int = 2, chains: int = 512, steps: int = 100, seed: int = 0, device: str = "cpu"
) -> tuple[list[tn.Tensor], float, float]:
    """The matrices, their energy per site, and its statistical error."""
    rng, shape = np.random.default_rng(seed), (len(STRINGS), 2, bond_dim, bond_dim)
    legs = [("string", SPINS[n], f"link{n}", f"link{(n + 1) % 4}") for n in range(4)]
    # Start with links that tell of the spin before them: from featureless ones, progress is slow.
    start = 0.25 + 0.5 * np.eye(2, bond_dim)[:, None, :] + 0.05 * rng.random((4, *shape))
    matrices = [
        tn.Tensor(array, own, device=device) for array, own in zip(start, legs, strict=True)
    ]
    spins = rng.permuted(np.tile([0, 1], (chains, 8)), axis=1)
    for step in range(steps):
        table = traces(matrices)
        sweep(table, spins, rng)
        length = 0.4 * (1 - step / steps)  # shorter steps average the noise out
        for n, slope in enumerate(gradients(matrices, table, spins)):
            matrices[n] -= length * slope / slope.norm()

    table, samples = traces(matrices), []
    for _ in range(max(steps // 5, 1)):
        sweep(table, spins, rng)
        samples.append(local_energies(table, spins))
    means = np.mean(samples, axis=0)  # the chains are independent, and a chain's samples are not
    return matrices, means.mean(), means.std(ddof=1) / chains**0.5


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bond-dim", type=int, default=2)
    parser.add_argument("--chains", type=int, default=512)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    sizes = options.bond_dim, options.chains, options.steps
    _, energy, error = optimise(*sizes, device=options.device)
    print(f"energy per site {energy:.5f} ± {error:.5f}, {1 - energy / EXACT:.2%} above exact")
