"""Merging thin bins with their neighbours, from the simulation alone."""

import heapq

import numpy as np

from bayesfit.native import Floats, Ints


def effective_events(sumw: Floats, sumw2: Floats) -> Floats:
    """W²/V: infinite for an exact prediction, and zero unless W is positive.

    It is rounded, so that 25 events of equal weight count as 25 whatever the weight and the order of the sum.
    """
    with np.errstate(all="ignore"):
        return np.where(sumw > 0, np.round(sumw / sumw2 * sumw, 6), 0.0)


def merged_groups(
    shape: tuple[int, ...], included: np.ndarray, sumw: Floats, sumw2: Floats, fewest: float
) -> Ints:
    """Each bin's group, or −1 if it is excluded.

    The thinnest group joins its thinnest neighbour until all hold `fewest` effective events. A group
    that excluded bins cut off joins the nearest.
    """
    numbers = np.arange(len(included)).reshape(shape)
    neighbours: dict[int, set[int]] = {int(i): set() for i in np.flatnonzero(included)}
    for axis in range(len(shape)):
        line = np.moveaxis(numbers, axis, 0)
        for a, b in zip(line[:-1].ravel().tolist(), line[1:].ravel().tolist(), strict=True):
            if a in neighbours and b in neighbours:
                neighbours[a].add(b)
                neighbours[b].add(a)
    members = {group: [group] for group in neighbours}
    sumw, sumw2 = sumw.copy(), sumw2.copy()
    events = effective_events(sumw, sumw2)

    # Among equally thin groups the smallest goes first, lest one group swallow a whole empty region.
    def rank(group: int) -> tuple[float, int, int]:
        return events[group], len(members[group]), group

    queue = [rank(group) for group in members if events[group] < fewest]
    heapq.heapify(queue)
    while queue and len(members) > 1:
        entry = heapq.heappop(queue)
        thin = entry[-1]
        if thin not in members or entry != rank(thin):
            continue
        other = min(neighbours[thin], key=rank) if neighbours[thin] else _nearest(shape, members, thin)
        kept, gone = sorted((thin, other), key=lambda group: -len(members[group]))
        members[kept] += members.pop(gone)
        for group in neighbours.pop(gone):
            neighbours[group].discard(gone)
            if group != kept:
                neighbours[group].add(kept)
                neighbours[kept].add(group)
        sumw[kept], sumw2[kept] = sumw[kept] + sumw[gone], sumw2[kept] + sumw2[gone]
        events[kept] = effective_events(sumw[kept], sumw2[kept])
        if events[kept] < fewest:
            heapq.heappush(queue, rank(kept))

    target = np.full(len(included), -1)
    for number, bins in enumerate(sorted(members.values(), key=min)):
        target[bins] = number
    return target


def _nearest(shape: tuple[int, ...], members: dict[int, list[int]], group: int) -> int:
    owners, bins = np.array([(other, i) for other, own in members.items() if other != group for i in own]).T
    centre = np.mean(np.unravel_index(members[group], shape), axis=1)
    return int(owners[np.linalg.norm(np.transpose(np.unravel_index(bins, shape)) - centre, axis=1).argmin()])
