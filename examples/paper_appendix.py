"""The appendix of the TNSPackage paper, line for line: the simple update on the 4×4 torus.

The four errors of the printed program are mended, and marked MENDED.
"""

import argparse
from dataclasses import dataclass, field

from tnsp_gpu.classic import (
    Tensor,
    contract,
    expm,
    eye,
    generate,
    pauli_matrix,
    set_device,
    set_seed,
)

datatype = "real"


@dataclass
class Node:
    # MENDED 4: the paper's tensors slip into double precision at the division by smax().
    # Pinning their type holds them to `datatype`. (Here that division would not widen them.)
    site: Tensor = field(default_factory=lambda: Tensor(datatype=datatype))
    Up: Tensor = field(default_factory=lambda: Tensor(datatype=datatype))
    Down: Tensor = field(default_factory=lambda: Tensor(datatype=datatype))
    Left: Tensor = field(default_factory=lambda: Tensor(datatype=datatype))
    Right: Tensor = field(default_factory=lambda: Tensor(datatype=datatype))


def initialH(H):
    Sx, Sy, Sz = Tensor(), Tensor(), Tensor()
    pauli_matrix(Sx, Sy, Sz, 0.5)
    H.setType(datatype)
    H.assign(Sx.xx(Sx) + Sy.xx(Sy) + Sz.xx(Sz))
    H.setName("H")


def gate(H, tau):
    gate = H * -tau  # MENDED 2: the paper has +tau, which leads to the ferromagnet
    gate.fuse(1, 2)
    gate.fuse(2, 3)
    gate = expm(gate)
    gate.split()
    return gate


def initialPEPS(A, L1, L2, D):
    for j in range(1, L2 + 1):
        for i in range(1, L1 + 1):
            A[i, j] = Node()
            A[i, j].site.assign(generate([D, D, D, D, 2], datatype))
            A[i, j].site.setName(1, f"A{i}_{j}.Left")
            A[i, j].site.setName(2, f"A{i}_{j}.Down")
            A[i, j].site.setName(3, f"A{i}_{j}.Right")
            A[i, j].site.setName(4, f"A{i}_{j}.Up")
            A[i, j].site.setName(5, f"A{i}_{j}.phy")
            A[i, j].Up.allocate([D, D], datatype)
            A[i, j].Up.eye()
            A[i, j].Up.setName(1, "Lambda.Leg1")
            A[i, j].Up.setName(2, "Lambda.Leg2")
            A[i, j].Down.assign(A[i, j].Up)
            A[i, j].Left.assign(A[i, j].Up)
            A[i, j].Right.assign(A[i, j].Up)


def step(A, Lambda, B, expmH, CutOff, AName, BName, cha1, cha2):
    C = contract(A, AName + "." + cha1, Lambda.invTensor(), "Lambda.Leg1")
    C = contract(C, "Lambda.Leg2", B, BName + "." + cha2)
    C = contract(C, [AName + ".phy", BName + ".phy"], expmH, ["H.1", "H.2"])
    C.setName("H.3", AName + ".phy")
    C.setName("H.4", BName + ".phy")
    SVD = C.SVDTensor(AName, BName, CutOff)
    Lambda.assign(eye(SVD(2)) / SVD(2).smax())
    A.assign(SVD(1) * Lambda)
    A.setName(A.getRank(), AName + "." + cha1)
    B.assign(Lambda * SVD(3))
    B.setName(1, BName + "." + cha2)
    Lambda.setName(1, "Lambda.Leg1")
    Lambda.setName(2, "Lambda.Leg2")


# fmt: off
def sampleUpdate(A, expmH, L1, L2, CutOff):
    for i in range(1, L1 + 1):
        for j in range(1, L2):
            step(A[i, j].site, A[i, j].Right, A[i, j + 1].site,
                 expmH, CutOff, f"A{i}_{j}", f"A{i}_{j + 1}", "Right", "Left")
            A[i, j + 1].Left.assign(A[i, j].Right)
        step(A[i, L2].site, A[i, L2].Right, A[i, 1].site,
             expmH, CutOff, f"A{i}_{L2}", f"A{i}_1", "Right", "Left")
        A[i, 1].Left.assign(A[i, L2].Right)
    for j in range(1, L2 + 1):
        for i in range(1, L1):
            step(A[i, j].site, A[i, j].Down, A[i + 1, j].site,
                 expmH, CutOff, f"A{i}_{j}", f"A{i + 1}_{j}", "Down", "Up")
            A[i + 1, j].Up.assign(A[i, j].Down)
        step(A[L1, j].site, A[L1, j].Down, A[1, j].site,
             expmH, CutOff, f"A{L1}_{j}", f"A1_{j}", "Down", "Up")
        A[1, j].Up.assign(A[L1, j].Down)
# fmt: on


def PEPSrun(D=4, tau=0.1, runningnum=50, stages=4):
    L1 = 4
    L2 = 4
    A, H = {}, Tensor()
    initialPEPS(A, L1, L2, D)
    initialH(H)
    for _ in range(stages):
        expmH = gate(H, tau)  # MENDED 1: the paper calls expmTensor, which it never defines
        for _ in range(runningnum):
            sampleUpdate(A, expmH, L1, L2, D)
        tau = tau * 0.1  # MENDED 3: the paper shrinks tau every sweep, and keeps the first gate
    return A


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bond-dim", type=int, default=4)
    parser.add_argument("--tau", type=float, default=0.1)
    parser.add_argument("--sweeps", type=int, default=50, help="for each value of tau")
    parser.add_argument("--stages", type=int, default=4, help="how many values of tau")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    set_device(options.device)
    set_seed(options.seed)
    A = PEPSrun(options.bond_dim, options.tau, options.sweeps, options.stages)
    weights = (A[1, 1].Right.di([k, k]) for k in range(1, options.bond_dim + 1))
    print("bond weights", *(f"{weight:.5f}" for weight in weights))
    bonds = [bond for node in A.values() for bond in (node.Right, node.Down)]
    if max((bond - A[1, 1].Right).dmax("maxa") for bond in bonds) > 0.2:
        print("Other bonds have quite different weights: this start is stuck. Try another --seed.")
