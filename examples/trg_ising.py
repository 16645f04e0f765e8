"""The partition function of the classical Ising model on the square lattice, by TRG.

Each step of the tensor renormalisation group (Levin and Nave) cuts every tensor in two and joins
the halves around every other plaquette, which leaves a square lattice of half as many tensors.
"""

import argparse
from math import exp, log, sqrt

import tnsp_gpu as tn

CRITICAL_BETA = log(1 + sqrt(2)) / 2
ONSAGER = 0.929695398342  # ln Z per site at the critical point


def site_tensor(beta: float, device: str) -> tn.Tensor:
    """One spin, with the square root of the Boltzmann weight of each of its four bonds."""
    even, odd = sqrt((exp(beta) + exp(-beta)) / 2), sqrt((exp(beta) - exp(-beta)) / 2)
    root = [[even, odd], [even, -odd]]
    legs = ("left", "up", "right", "down")
    return tn.contract(
        *(tn.Tensor(root, ("spin", leg), device=device) for leg in legs), output=legs
    )


def halves(tensor: tn.Tensor, rows: list[str], chi: int) -> tuple[tn.Tensor, tn.Tensor]:
    u, s, v = tn.svd(tensor, rows, bond="cut", max_dim=chi, multiplets="drop")
    return u * s.sqrt(), v * s.sqrt()


def coarse_grained(tensor: tn.Tensor, chi: int) -> tn.Tensor:
    r"""The four halves that face one plaquette, as one tensor turned by 45 degrees.

    left \       / up
          a--N--b
          W     E
          d--S--c
    down /       \ right
    """
    c, a = halves(tensor, ["left", "up"], chi)
    b, d = halves(tensor, ["left", "down"], chi)
    return tn.contract(
        a.rename({"cut": "left", "right": "N", "down": "W"}),
        b.rename({"cut": "up", "left": "N", "down": "E"}),
        c.rename({"cut": "right", "left": "S", "up": "E"}),
        d.rename({"cut": "down", "right": "S", "up": "W"}),
    )


def log_partition(
    beta: float = CRITICAL_BETA, chi: int = 24, steps: int = 24, device: str = "cpu"
) -> float:
    """ln Z per site on a torus of 2**steps spins."""
    tensor, total = site_tensor(beta, device), 0.0
    for step in range(steps):
        norm = tensor.norm()
        total += log(norm) / 2**step
        tensor = coarse_grained(tensor / norm, chi)
    torus = tensor.trace({"left": "right", "up": "down"})
    return total + log(torus.item()) / 2**steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chi", type=int, default=24, help="the most values that a cut keeps")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    value = log_partition(chi=options.chi, device=options.device)
    print(f"ln Z per site {value:.9f}, exact {ONSAGER:.9f}, error {value - ONSAGER:.1e}")
