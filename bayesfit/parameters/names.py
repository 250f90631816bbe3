"""The names of a vector's elements: `flux[0]`, `flux[1]`, …"""

from collections.abc import Iterable


def element_names(name: str, size: int) -> tuple[str, ...]:
    return tuple(f"{name}[{index}]" for index in range(size))


def vectors_among(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Each vector that has its elements among these names, with them."""
    known = dict.fromkeys(names)
    vectors = {}
    for stem in (name[:-3] for name in known if name.endswith("[0]")):
        size = 1
        while f"{stem}[{size}]" in known:
            size += 1
        if stem not in known:
            vectors[stem] = element_names(stem, size)
    return vectors
