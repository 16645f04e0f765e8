"""The labelled tensor and its linear algebra, the same on every device."""

from tnsp_gpu.tensor.contraction import ContractionCost, contract, contraction_cost, inner
from tnsp_gpu.tensor.core import Tensor
from tnsp_gpu.tensor.creation import (
    concatenate,
    diagonal,
    direct_product,
    identity,
    ones,
    random,
    stack,
    zeros,
)
from tnsp_gpu.tensor.dtypes import DTypeError
from tnsp_gpu.tensor.legs import LegError
from tnsp_gpu.tensor.linalg.decompositions import SVD, eig, eigh, lq, qr, svd
from tnsp_gpu.tensor.linalg.functions import expm, inv
from tnsp_gpu.tensor.linalg.gram import gram_factor
from tnsp_gpu.tensor.linalg.krylov import ConvergenceWarning, Eigenpairs, arnoldi, lanczos
from tnsp_gpu.tensor.linalg.randomized import randomized_svd
from tnsp_gpu.tensor.normalising import normalise
from tnsp_gpu.tensor.resizing import Piece, joined, pieces, resized

__all__ = [
    "SVD",
    "ContractionCost",
    "ConvergenceWarning",
    "DTypeError",
    "Eigenpairs",
    "LegError",
    "Piece",
    "Tensor",
    "arnoldi",
    "concatenate",
    "contract",
    "contraction_cost",
    "diagonal",
    "direct_product",
    "eig",
    "eigh",
    "expm",
    "gram_factor",
    "identity",
    "inner",
    "inv",
    "joined",
    "lanczos",
    "lq",
    "normalise",
    "ones",
    "pieces",
    "qr",
    "random",
    "randomized_svd",
    "resized",
    "stack",
    "svd",
    "zeros",
]
