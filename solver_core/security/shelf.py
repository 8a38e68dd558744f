"""Keeping a search's points in little memory."""

import numpy as np

from solver_core.arrays import Indices
from solver_core.security.probes import Probes


class Shelf:
    """Points are numbered as they come. Single precision is finer than they were solved to."""

    def __init__(self) -> None:
        self._batches: list[Probes] = []
        self._starts = [0]

    def __len__(self) -> int:
        return self._starts[-1]

    def keep(self, new: Probes) -> Probes:
        """Returns them as they are kept."""
        kept = new.blank(len(new), np.complex64)
        kept.put(slice(None), new)
        self._batches.append(kept)
        self._starts.append(len(self) + len(new))
        return kept

    def broken(self) -> Indices:
        return np.flatnonzero(np.concatenate([batch.excess for batch in self._batches]) > 0)

    def __getitem__(self, numbers: Indices) -> Probes:
        found = self._batches[0].blank(len(numbers), np.complex128)
        batch_of = np.searchsorted(self._starts, numbers, side="right") - 1
        for batch in np.unique(batch_of).tolist():
            places = np.flatnonzero(batch_of == batch)
            found.put(places, self._batches[batch][numbers[places] - self._starts[batch]])
        return found
