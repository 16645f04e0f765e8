"""A model's Hamiltonian as a matrix product operator.

A link's channels say how far a term has come. In the first nothing has acted yet, and in the last
the term is complete. Each of the others carries one operator of one site that awaits its partner.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.mps import environments
from tnsp_gpu.mps.gauge import with_norm_one
from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.physics import Lattice, Model
from tnsp_gpu.physics.operators import Matrix
from tnsp_gpu.tensor import Tensor, concatenate, contract
from tnsp_gpu.tensor.dtypes import DTypeLike, complex_dtype, floating_dtype, resolve_dtype

HostArray = NDArray[Any]
Converted = TypeVar("Converted")

LEGS = ("left", "right", "out", "phys")
_SLICE_ELEMENTS = 1 << 17  # cutting smaller work would save little room, and take time


@dataclass(frozen=True, repr=False, eq=False)
class MPO:
    """An operator on a finite lattice, along the line that a new MPS takes there."""

    _line: Line
    nodes: tuple[Tensor, ...]
    """In the order of the line. The outer legs have every channel, as the inner ones do."""

    @classmethod
    def from_model(
        cls, lattice: Lattice, model: Model, *, dtype: DTypeLike = "float64", device: str = "cpu"
    ) -> Self:
        """The exact Hamiltonian. If that is complex, so is the data type."""
        line = Line.narrowest(lattice)
        return cls(line, tuple(operator_nodes(line, model, dtype, device)))

    @property
    def bond_dim(self) -> int:
        return max((node.dim("right") for node in self.nodes[:-1]), default=1)

    def tensors(self) -> list[Tensor]:
        """One tensor for each site, such that `contract(*tensors)` is the operator.

        The legs are `link.n`, and for site i `phys.i'` on the rows and `phys.i` on the columns.
        """
        tensors, last = [], len(self.nodes) - 1
        for place, (site, node) in enumerate(zip(self._line.sites, self.nodes, strict=True)):
            ends = {leg: n for leg, n, at in (("left", 0, 0), ("right", -1, last)) if place == at}
            names = {"left": f"link.{place - 1}", "right": f"link.{place}"}
            names = {leg: name for leg, name in names.items() if leg not in ends}
            names |= {"out": f"phys.{site}'", "phys": f"phys.{site}"}
            tensors.append(node.select(ends).rename(names))
        return [tensors[place] for place in self._line.places]

    def __repr__(self) -> str:
        node = self.nodes[0]
        return f"MPO(D={self.bond_dim}, {node.dtype} on {node.device}, {self._line.lattice!r})"


def working_dtype(dtype: DTypeLike, model: Model) -> np.dtype[Any]:
    """`dtype`, or its complex counterpart if the model needs that."""
    floating = floating_dtype(resolve_dtype(dtype))
    return floating if model.is_real else complex_dtype(floating)


def operator_nodes(
    line: Line, model: Model, dtype: DTypeLike, device: str, shift: float = 0.0
) -> list[Tensor]:
    dtype = working_dtype(dtype, model)
    arrays = operator_arrays(line, model, shift)
    return once_each(lambda array: Tensor(array, LEGS, dtype=dtype, device=device), arrays)


def once_each(
    convert: Callable[[HostArray], Converted], arrays: Sequence[HostArray]
) -> list[Converted]:
    """Sites that share an array share what it is converted to."""
    distinct = {key: convert(array) for key, array in {id(a): a for a in arrays}.items()}
    return [distinct[id(array)] for array in arrays]


def operator_arrays(line: Line, model: Model, shift: float = 0.0) -> list[HostArray]:
    """With the axes `LEGS`, for the Hamiltonian plus `shift` on every site."""
    if line.lattice.is_infinite:
        raise ValueError(f"an MPO needs a finite lattice, not {line.lattice}")
    couplings = Line(line.lattice, line.by_columns).couplings(model)
    d = model.dimension
    openers = opening_operators(couplings.values(), model)
    own = model.site_operator + shift * np.eye(d)
    last_partner = {span.start: span.stop for span in couplings}
    partners = defaultdict(list)
    for (start, stop), matrix in couplings.items():
        partners[stop].append((stop - start, matrix))

    arrays, known = [], {}
    before: tuple[int, ...] = ()  # how far back each site lies that awaits a partner
    for place in range(line.lattice.site_count):
        after = tuple(back for back in (*before, 0) if last_partner.get(place - back, 0) > place)
        key = before, after, tuple((back, matrix.tobytes()) for back, matrix in partners[place])
        if key not in known:
            array = _site_array(before, after, partners[place], openers, own)
            known[key] = array.real if model.is_real else array
        arrays.append(known[key])
        before = tuple(back + 1 for back in after)
    return arrays


def opening_operators(couplings: Iterable[Matrix], model: Model) -> HostArray:
    """The fewest orthonormal operators on the earlier site that all couplings are made of."""
    d = model.dimension
    distinct = {matrix.tobytes(): matrix for matrix in couplings if matrix.any()}
    columns = [_by_site(matrix / np.abs(matrix).max(), d) for matrix in distinct.values()]
    joined = np.hstack(columns) if columns else np.eye(d * d)[:, :1]
    basis, values, _ = np.linalg.svd(joined.real if model.is_real else joined, full_matrices=False)
    openers: HostArray = basis[:, values > 1e-15 * d * values[0]].T.reshape(-1, d, d)
    return openers


def _by_site(matrix: Matrix, d: int) -> Matrix:
    return np.reshape(matrix.reshape(d, d, d, d).swapaxes(1, 2), (d * d, d * d))


def _site_array(
    before: Sequence[int],
    after: Sequence[int],
    partners: Sequence[tuple[int, Matrix]],
    openers: HostArray,
    own: HostArray,
) -> HostArray:
    rank, d, _ = openers.shape

    def channels(waiting: Sequence[int], back: int) -> HostArray:
        return np.arange(rank * waiting.index(back), rank * (waiting.index(back) + 1)) + 1

    # A link that no term crosses gets one idle channel, so that no tensor is empty.
    sizes = [2 + max(rank * len(waiting), 1) for waiting in (before, after)]
    array = np.zeros((*sizes, d, d), complex)
    array[0, 0] = array[-1, -1] = np.eye(d)
    array[0, -1] = own
    for back in after:
        if back:
            array[channels(before, back), channels(after, back)] = np.eye(d)
        else:
            array[0, channels(after, back)] = openers
    for back, matrix in partners:
        closers = openers.reshape(rank, -1).conj() @ _by_site(matrix, d)
        array[channels(before, back), -1] = closers.reshape(rank, d, d)
    return array


def entering(environment: Tensor, operator: Tensor, side: str, leg: str = "mpo") -> Tensor:
    """An environment at the edge on that side, in the channel that the operator has there."""
    unit = np.eye(operator.dim(side))[0 if side == "left" else -1]
    return environment * Tensor(unit, leg, dtype=operator.dtype, device=operator.device)


def variance(line: Line, model: Model, nodes: Sequence[Tensor]) -> float:
    """⟨(H − E)²⟩. Taking E out of H first keeps two large numbers from cancelling."""
    scale, model = model.energy_scale, model._reduced
    dtype, device = nodes[0].dtype, nodes[0].device
    energy = _moment(nodes, operator_nodes(line, model, dtype, device), ["mpo"])
    centred = operator_nodes(line, model, dtype, device, -energy / len(nodes))
    return max(_moment(nodes, centred, ["mpo", "again"]), 0.0) * scale * scale


def slice_length(environment_size: int, site_size: int, link: int) -> int:
    """How much of a link `variance` takes at once, so that its work is a part of an environment."""
    room = max(environment_size // 6, _SLICE_ELEMENTS)
    return min(max(link * room // (environment_size * site_size), 1), link)


def _moment(nodes: Sequence[Tensor], operators: Sequence[Tensor], legs: Sequence[str]) -> float:
    """The value of the operator to the power of the number of `legs`."""
    environment = environments.edge(nodes[0], nodes[0], "left")
    for leg in legs:
        environment = entering(environment, operators[0], "left", leg)
    for node, operator in zip(nodes, operators, strict=True):
        parts = list(_slices(environment, node, operator, legs))
        del environment
        environment = concatenate(parts, "onward")
        del parts
        environment, _ = with_norm_one(environment.rename({"onward": "ket", "right": "bra"}))
    totals = environment.trace({"end.ket": "ket", "end.bra": "bra"}).numpy()
    return float((totals.flat[-1] / totals.flat[0]).real)


def _slices(
    environment: Tensor, node: Tensor, operator: Tensor, legs: Sequence[str]
) -> Iterator[Tensor]:
    """The environment with one more site, in parts along the ket's new link."""
    ket, bra = node.rename({"left": "ket", "right": "onward"}), node.conj().rename({"left": "bra"})
    left, link = node.dim("left"), node.dim("right")
    ends = environment.dim("end.ket") * environment.dim("end.bra")
    channels = max(operator.dim("left"), operator.dim("right")) ** len(legs)
    length = slice_length(ends * channels * left * link, node.size // (left * link), link)
    for start in range(0, link, length):
        part = contract(environment, ket.select({"onward": slice(start, start + length)}))
        for leg in legs:
            part = environments.operated(part, operator, "right", leg)
        part = contract(part, bra)
        yield part
