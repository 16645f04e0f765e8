"""Sorting bonds, or any groups of sites, into layers that can be updated at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence


def colour(groups: Sequence[Iterable[int]], kinds: Sequence[Hashable]) -> list[list[int]]:
    """Layers of group numbers. The groups of a layer are of one kind and share no site.

    With a bond's direction as its kind, the layers of a lattice are as regular as the lattice.
    """
    layers: dict[Hashable, list[tuple[list[int], set[int]]]] = defaultdict(list)
    for number, (group, kind) in enumerate(zip(groups, kinds, strict=True)):
        sites = set(group)
        layer = next((layer for layer in layers[kind] if sites.isdisjoint(layer[1])), None)
        if layer is None:
            layer = ([], set())
            layers[kind].append(layer)
        layer[0].append(number)
        layer[1].update(sites)
    return [members for of_kind in layers.values() for members, _ in of_kind]
