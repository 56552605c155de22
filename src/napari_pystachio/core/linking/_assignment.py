"""Choosing among candidate links."""

import numpy as np

from .._compiled import kernel
from .._result import Array


@kernel
def assign(partners: Array, costs: Array, columns: int, unlinked: float) -> Array:
    """Each row's partner, or -1, with the least total cost; a row with none costs `unlinked`.

    Rows are added one by one along shortest augmenting paths. Leaving a row unlinked ends a
    path, so each search stays among near neighbours however dense the field is.
    """
    choice = np.full(len(partners), -1, np.int64)  # a place in the row's candidates
    owner = np.full(columns, -1, np.int64)
    price = np.zeros(columns)
    distance = np.full(columns, np.inf)
    via_row, via_place = np.empty(columns, np.int64), np.empty(columns, np.int64)
    reached = np.empty(columns, np.int64)  # settled columns first, then the frontier
    for start in range(len(partners)):
        row, base, settled, count = start, 0.0, 0, 0
        best, given_up, end = np.inf, -1, -1
        while True:
            if base + unlinked < best:
                best, given_up = base + unlinked, row
            for place in range(partners.shape[1]):
                column = partners[row, place]
                if column < 0:
                    break
                through = base + costs[row, place] + price[column]
                if through < distance[column] - 1e-12:
                    if distance[column] == np.inf:
                        reached[count] = column
                        count += 1
                    distance[column], via_row[column], via_place[column] = through, row, place
            nearest = settled
            for index in range(settled, count):
                if distance[reached[index]] < distance[reached[nearest]]:
                    nearest = index
            if settled == count or distance[reached[nearest]] > best:
                break
            column = reached[nearest]
            reached[nearest], reached[settled] = reached[settled], column
            settled += 1
            if owner[column] < 0:
                best, end = distance[column], column
                break
            row = owner[column]
            base = distance[column] - costs[row, choice[row]] - price[column]

        for index in range(count):
            if index < settled:
                price[reached[index]] += best - distance[reached[index]]
            distance[reached[index]] = np.inf
        if end < 0 and given_up != start:
            end = partners[given_up, choice[given_up]]
            choice[given_up] = -1
        while end >= 0:
            row = via_row[end]
            released = -1 if row == start else partners[row, choice[row]]
            owner[end], choice[row] = row, via_place[end]
            end = released
    for row in range(len(partners)):
        if choice[row] >= 0:
            choice[row] = partners[row, choice[row]]
    return choice


def unambiguous(partners: Array, columns: int) -> Array:
    """The paper's rule: a link only where neither end has another candidate."""
    suitors = np.bincount(partners[partners >= 0], minlength=columns + 1)
    alone = (partners[:, 1] < 0) & (suitors[partners[:, 0]] == 1)
    return np.where(alone, partners[:, 0], -1)
