"""A ternary MERA for the critical Ising chain, H = -Σ ZZ - Σ X, on a ring.

Each layer turns three sites into one. All that the method needs of a layer, be it the Hamiltonian
above, the density matrix below or the gradient of a tensor, is one network with a tensor left out.
"""

import argparse
from collections.abc import Iterator
from itertools import pairwise
from math import pi
from typing import NamedTuple

import numpy as np

import tnsp_gpu as tn

EXACT = -4 / pi  # the energy per spin of the infinite chain
PAIR = ("bra1", "bra2", "ket1", "ket2")
ISOMETRY = ("left", "middle", "right", "top")
DISENTANGLER = ("low1", "low2", "high1", "high2")


class Layer(NamedTuple):
    u: tn.Tensor
    w: tn.Tensor


def environment(hole: str, layer: Layer, h: tn.Tensor, rho: tn.Tensor) -> tn.Tensor:
    """The energy's derivative by the tensor `hole`, summed over the three places of h.

       A           B        to rho
    [ w1  ]     [ w2  ]
    a  b  c     d  e  f
    |  |  [  u  ]  |  |
    a  b  x     y  e  f     h acts on bx, xy or ye; below it lies the mirror image
    """
    kets = {"w1": (layer.w, "abcA"), "w2": (layer.w, "defB"), "u": (layer.u, "xycd")}
    terms = []
    for sites in ("bx", "xy", "ye"):
        bra = {leg: leg + "*" for leg in "ABcd" + sites}  # the other legs meet the ket's
        network = {name: (t, list(legs)) for name, (t, legs) in kets.items()}
        for name, (tensor, legs) in kets.items():
            network[name + "*"] = tensor.conj(), [bra.get(leg, leg) for leg in legs]
        network["h"] = h, [*(bra[leg] for leg in sites), *sites]
        network["rho"] = rho, ["A*", "B*", "A", "B"]
        missing, open_legs = network.pop(hole)
        rest = [tn.Tensor(tensor, legs) for tensor, legs in network.values()]
        terms.append(tn.Tensor(tn.contract(*rest, output=open_legs), missing.names))
    return terms[0] + terms[1] + terms[2]


def best_isometry(gradient: tn.Tensor, rows: tuple[str, ...]) -> tn.Tensor:
    """The isometry whose overlap with `gradient` is lowest."""
    u, _, v = tn.svd(gradient, rows)
    return -tn.contract(u, v).conj()


def two_spin_sites(device: str) -> tuple[tn.Tensor, float]:
    """The coupling of two sites of two spins each, lowered by a shift to be negative definite."""
    x, z, one = tn.spin_operator("X").real, tn.spin_operator("Z").real, np.eye(2)
    bond = -np.kron(z, z) - (np.kron(x, one) + np.kron(one, x)) / 2
    h = np.kron(np.kron(one, bond), one) + (np.kron(bond, np.eye(4)) + np.kron(np.eye(4), bond)) / 2
    shift = np.linalg.eigvalsh(h)[-1]
    return tn.Tensor((h - shift * np.eye(16)).reshape(4, 4, 4, 4), PAIR, device=device), shift


def top_state(h: tn.Tensor) -> tn.Tensor:
    """The density matrix of the ground state of the last two sites, which share two bonds."""
    swap = {"bra1": "bra2", "bra2": "bra1", "ket1": "ket2", "ket2": "ket1"}
    ground = tn.eigh(h + h.rename(swap), PAIR[:2])[1].select({"bond": 0})
    rho = ground.conj() * tn.Tensor(ground, PAIR[2:])
    return (rho + rho.rename(swap)) / 2


def optimise(chi: int = 4, depth: int = 4, seed: int = 0, device: str = "cpu") -> Iterator[float]:
    """The energy per spin of a ring of 4 * 3**depth spins, sweep after sweep."""
    h, shift = two_spin_sites(device)
    sizes, generator = [4] + [chi] * depth, np.random.default_rng(seed)
    layers = []
    for low, high in pairwise(sizes):
        w = tn.random((low, low, low, high), ISOMETRY, seed=generator, device=device)
        u = tn.identity((low,) * 4, DISENTANGLER, device=device)
        layers.append(Layer(u, best_isometry(w, ISOMETRY[:3])))
    hs = [h] + [tn.identity((chi,) * 4, PAIR, device=device)] * depth
    rhos = [tn.identity((size,) * 4, PAIR, device=device) / size**2 for size in sizes]
    while True:
        for n, layer in enumerate(layers):
            around = hs[n], rhos[n + 1]
            gradient = environment("w1", layer, *around) + environment("w2", layer, *around)
            layer = Layer(layer.u, best_isometry(gradient, ISOMETRY[:3]))
            gradient = environment("u", layer, *around)
            layers[n] = Layer(best_isometry(gradient, DISENTANGLER[:2]), layer.w)
            hs[n + 1] = environment("rho", layers[n], *around) / 3
        rhos[depth] = top_state(hs[depth])
        for n in reversed(range(depth)):
            rhos[n] = environment("h", layers[n], hs[n], rhos[n + 1]) / 3
        yield (tn.contract(h, rhos[0]).item() + shift) / 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chi", type=int, default=4, help="the size of a coarse site")
    parser.add_argument("--sweeps", type=int, default=1000)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    energies = optimise(options.chi, device=options.device)
    for sweep, energy in zip(range(1, options.sweeps + 1), energies, strict=False):
        if sweep % 100 == 0 or sweep == options.sweeps:
            print(f"sweep {sweep}: energy per spin {energy:.7f}, error {energy - EXACT:.1e}")
