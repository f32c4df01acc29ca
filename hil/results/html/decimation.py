"""Decimate long series for plotting. Each bin keeps its least and its greatest value, so no extreme is ever hidden."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.common.signals import Floats


class MinMaxDecimator:
    """Takes `columns` series a chunk of rows at a time, and keeps at most `bins` pairs of values for each.

    A row's position is its tick, or its index, from 0 to `length - 1`. Memory is bins x columns, whatever the length.
    """

    def __init__(self, length: int, columns: int, bins: int) -> None:
        # The positions in a bin. It is 1, and nothing is lost, if two values a bin are enough for every row.
        self.width = 1 if length <= 2 * bins else -(-length // bins)
        self._length = length
        # Each is (bins, columns), and NaN where a bin had no row, or nothing but NaN.
        self.low, self.high, self._first, self._last = np.full((4, -(-length // self.width), columns), np.nan)

    def add(self, positions: NDArray[Any], values: Floats) -> None:
        """Take `values` (rows, columns). Positions rise, within a chunk and from one chunk to the next."""
        if not len(positions):
            return
        of_row = positions // self.width
        starts = np.flatnonzero(np.diff(of_row, prepend=-1))
        bins = of_row[starts]
        self.low[bins] = np.fmin(self.low[bins], _reduced(np.fmin, values, starts))
        self.high[bins] = np.fmax(self.high[bins], _reduced(np.fmax, values, starts))
        self._first[bins] = np.where(np.isnan(self._first[bins]), values[starts], self._first[bins])
        self._last[bins] = values[np.append(starts[1:], len(values)) - 1]

    def positions(self) -> NDArray[np.int64]:
        """Return where the rows of `line` belong: at the first and the last position of each bin."""
        first = np.arange(0, self._length, self.width, dtype=np.int64)
        if self.width == 1:
            return first
        return np.column_stack((first, np.minimum(first + self.width, self._length) - 1)).ravel()

    def line(self) -> Floats:
        """Return (points, columns): both extremes of each bin, the high one first where the series fell."""
        if self.width == 1:
            return np.asarray(self.low)
        fell = self._last < self._first
        pairs = np.stack((np.where(fell, self.high, self.low), np.where(fell, self.low, self.high)), axis=1)
        return np.asarray(pairs.reshape(2 * len(self.low), self.low.shape[1]))


def _reduced(how: np.ufunc, values: Floats, starts: NDArray[Any]) -> Floats:
    # `reduceat` walks down one column at a time, which is slow where there are many.
    if values.shape[1] < 64:
        return np.asarray(how.reduceat(values, starts))
    lasts = np.append(starts[1:], len(values)) - 1
    # A short bin repeats its last row, which changes no extreme.
    rows = np.minimum(starts[:, None] + np.arange((lasts - starts).max() + 1), lasts[:, None])
    return np.asarray(how.reduce(values[rows], axis=1))


def decimate(x: NDArray[Any], y: Floats, bins: int = 1000) -> tuple[NDArray[Any], Floats]:
    """Decimate one series that is already in memory to at most `2 * bins` points."""
    decimator = MinMaxDecimator(len(y), 1, bins)
    decimator.add(np.arange(len(y)), y[:, None])
    return x[decimator.positions()], decimator.line()[:, 0]
