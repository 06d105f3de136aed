"""Rows that sum up a table, such as a total or a mean, and so are no points.

A label tells in some languages, and the numbers tell in all: they are statistics of the other rows.
"""

import math
import re
from collections.abc import Sequence
from itertools import compress, pairwise

import numpy as np

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.tables.cells import is_number, split
from lightning_gamedyn.io.tables.layout import Layout, Line, Warn

_WORDS = frozenset(
    """
    total totals subtotal totale totali totales totaux totaal totalt sum sums summe summa som somme somma suma
    soma gesamt insgesamt gesamtsumme zwischensumme gesamtergebnis razem celkem toplam yhteensä összesen
    итого всего сумма σύνολο المجموع 合計 合计 总计 總計 小計 小计 합계 overall all
    mean means average averages avg mittel mittelwert durchschnitt moyenne media média promedio gemiddelde
    średnia průměr medel среднее 平均 平均值 평균
    median mediana médiane std stdev stddev sd deviation variance min minimum max maximum count
    """.split()  # noqa: SIM905
)
_LETTERS = re.compile(r"[^\W\d_]{2,}")
# pandas' describe() has eight rows.
_LONGEST_BLOCK = 8
# How seldom a true point would match by chance: for a row to be called a summary, and to be mentioned.
_SURE, _SUSPECT = 0.01, 0.1


def without_summaries(points: np.ndarray, body: Sequence[Line], layout: Layout, warn: Warn) -> np.ndarray:
    """Return the points that are no summary. A warning or an error names each row that is, or may be, one."""
    table = _Table(points, body, layout)
    with np.errstate(all="ignore"):
        summaries, doubtful = table.labelled_summaries()
        if not summaries:
            doubtful += table.unlabelled_summaries()
    for rows, verdict in (
        (summaries, "left out as a summary of the other rows."),
        (doubtful, "read as data, but may be a summary of the other rows. If so, remove it."),
    ):
        if rows:
            row, text = body[min(rows)]
            more = f" So it is with {len(rows) - 1} more." * (len(rows) > 1)
            warn(f"row {row}, {shown(text)}, is {verdict}{more}")
    return np.delete(points, summaries, axis=0) if summaries else points


class _Table:
    def __init__(self, points: np.ndarray, body: Sequence[Line], layout: Layout) -> None:
        self.points, self.body, self.layout = points, body, layout
        self.label_columns = [i for i in range(layout.margin, layout.width) if i not in layout.columns]

    def labelled_summaries(self) -> tuple[list[int], list[int]]:
        """Return the rows that their label and their numbers show to be summaries, and those in doubt."""
        if not self.label_columns or len(self.body) < 2:
            return [], []
        named = {i for i, (_, text) in enumerate(self.body) if _has_word(text) and _has_word(self._label(i))}
        unusual = self._unusually_labelled()
        candidates = sorted({*named, *unusual})
        # A word on most rows, as in "mean field", says what the points are.
        if len(candidates) == len(self.body) or len(named) > max(_LONGEST_BLOCK, len(self.body) // 2):
            named, candidates = named & {*unusual}, sorted(unusual)
        if not candidates:
            return [], []
        others = np.delete(self.points, candidates, axis=0)
        matching = set(compress(candidates, self._are_statistics(candidates, others)))
        for previous, i in pairwise([-1, *candidates]):
            if len(group := self.points[previous + 1 : i]) > 1 and self._are_statistics([i], group).all():
                matching.add(i)
        # Total is also a firm and Max a name, but not among numbered rows.
        summaries = {i for i in named if unusual.get(i)}
        # Where one row sums up the table, its like are no accident.
        if any(i in named or unusual[i] or self._chances([i], others) < _SUSPECT for i in matching):
            summaries |= matching
        doubtful = [i for i in candidates if unusual.get(i) or self._label(i).strip(" :.").lower() in _WORDS]
        return sorted(summaries), [i for i in doubtful if i not in summaries]

    def unlabelled_summaries(self) -> list[int]:
        """Raise for sums and means at either end of the table, or return them if they may be chance."""
        n = len(self.points)
        sizes = range(1, min(_LONGEST_BLOCK, n - 2) + 1)
        last = [(range(n - size, n), self.points[:-size]) for size in sizes]
        suspects = []
        for block, others in [*last, (range(1), self.points[1:])] if n > 2 else []:
            # Each further row of a block is one more try.
            chance, index = min(zip(self._chances(block, others) * len(block), block, strict=True))
            if chance >= _SUSPECT or not self._are_statistics(block, others).all():
                continue
            # An error stops a file that may be right, so a row amid the others must match ten times better.
            stands_out = len(others) > 2 and _outside(self.points[index], others).any()
            if chance < (_SURE if stands_out else _SURE / 10):
                row, text = self.body[index]
                raise InputError(
                    f"row {row}, {shown(text)}, holds the sum or the mean of the other rows, so it seems "
                    "to be no point. Remove it, or move it among the others if it is one."
                )
            suspects.append(index)
        return suspects[:1]

    def _unusually_labelled(self) -> dict[int, bool]:
        """Return the rows at either end whose label is of another kind than most, and if most are numbers."""
        n = len(self.body)
        ends = sorted({*range(min(n, 3 * _LONGEST_BLOCK)), *range(max(0, n - 3 * _LONGEST_BLOCK), n)})
        unusual: dict[int, bool] = {}
        for column in self.label_columns:
            kinds = {i: _kind(self._cells(i)[column]) for i in ends}
            seen = list(kinds.values())
            usual = "number" if "number" in seen[:2] else max(seen, key=seen.count)
            # A last column of numbers is the log-density, which may be -inf.
            is_index = usual == "number" and column < min(self.layout.columns)
            for i, kind in kinds.items():
                if kind != usual and (is_index or usual != "number"):
                    unusual[i] = unusual.get(i, False) or is_index
        return unusual

    def _cells(self, index: int) -> list[str]:
        return split(self.body[index][1], self.layout.separator) + [""] * self.layout.width

    def _label(self, index: int) -> str:
        cells = self._cells(index)
        return " ".join(cells[i] for i in self.label_columns if cells[i])

    def _roundings(self, rows: Sequence[int]) -> np.ndarray:
        columns = self.layout.columns
        return np.array([[_rounding(cells[i]) for i in columns] for cells in map(self._cells, rows)])

    def _are_statistics(self, rows: Sequence[int], others: np.ndarray) -> np.ndarray:
        """Return whether each cell of a row is a usual statistic of its column in the others."""
        values, rounding, n = self.points[rows], self._roundings(rows), len(others)
        # Sums of rounded cells are off by more than one rounding.
        found = _near(values, others.sum(0), rounding * min(3.0, math.sqrt(n)))
        variances = [others.var(0, ddof=min(ddof, n - 1)) for ddof in (0, 1)]
        quartiles = np.quantile(others, [0, 0.25, 0.5, 0.75, 1], axis=0)
        for statistic in (others.mean(0), *variances, *np.sqrt(variances), *quartiles, n):
            found |= _near(values, statistic, rounding)
        return np.asarray(found.all(1))

    def _chances(self, rows: Sequence[int], others: np.ndarray) -> np.ndarray:
        """Return how likely a true point is to match the others' sums or means as well as each row does."""
        values, rounding = self.points[rows], self._roundings(rows)
        total, low, high = others.sum(0), others.min(0), others.max(0)
        spread, outside = high - low, _outside(values, others)
        # A design that is symmetric about its centre often lists the centre too.
        telling = (spread > 0) & ~_near(values, low / 2 + high / 2, rounding)
        # The density of true points is about 1 / spread among the others, and falls off quickly beyond.
        density = 1 / (spread + outside) / (1 + (outside / spread) ** 2)
        odds = np.where(telling, 2 * rounding * density, np.where(outside > 0, _SUSPECT / 2, 1.0)).clip(max=1)
        # Equal columns are one piece of evidence.
        distinct = np.unique(others[:100], axis=1, return_index=True)[1]
        match = (_near(values, total, rounding) | _near(values, total / len(others), rounding)).all(1)
        match[match] = [not _belongs(point, others) for point in values[match]]
        return np.where(match, odds[:, distinct].prod(1), 1.0)


def _outside(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(values - others.max(0), others.min(0) - values).clip(0)


def _near(values: np.ndarray, statistic: np.ndarray | float, slack: np.ndarray) -> np.ndarray:
    # Arithmetic in float32 leaves seven digits.
    return np.abs(values - statistic) <= slack + 1e-6 * np.abs(statistic)


def _belongs(point: np.ndarray, others: np.ndarray) -> bool:
    """Whether the point is one of the others, or makes a short grid with them, such as 0, 1, 2, 3."""
    steps = np.diff(np.sort(np.vstack([others[:3], point]), axis=0), axis=0)
    is_grid = len(others) <= 3 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    return bool(is_grid or (others == point).all(1).any())


def _has_word(text: str) -> bool:
    return not _WORDS.isdisjoint(_LETTERS.findall(text.lower()))


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "text" if cell else "empty"


def _rounding(cell: str) -> float:
    """Return half a unit of the last digit that the cell shows."""
    match = re.search(r"(?:[.,](\d+))?(?:[eE]([-+]?\d{1,3}))?$", cell)
    decimals, exponent = match.groups() if match else (None, None)
    return 0.5 * 10.0 ** min(300, int(exponent or 0) - len(decimals or ""))
