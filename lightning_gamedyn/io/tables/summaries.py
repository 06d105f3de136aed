"""Rows that sum up a table, such as a total or a mean, and so are no points.

A label tells in some languages, and the numbers tell in all: they are statistics of the other rows.
"""

import math
import re
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import InputError, InputWarning
from lightning_gamedyn.io.tables.cells import is_number, split
from lightning_gamedyn.io.tables.layout import Layout
from lightning_gamedyn.io.tables.lines import Line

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


class _Row(NamedTuple):
    values: np.ndarray
    rounding: np.ndarray  # Half a unit of the last digit that each cell shows.


def without_summaries(points: np.ndarray, body: Sequence[Line], layout: Layout, source: str) -> np.ndarray:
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
            warnings.warn(
                f"{source}: row {row}, {shown(text)}, is {verdict}{more}", InputWarning, stacklevel=2
            )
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
        others = _Statistics(np.delete(self.points, candidates, axis=0))
        matching = {
            i
            for previous, i in pairwise([-1, *candidates])
            if others.include(self._row(i)) or self._sums_up(i, self.points[previous + 1 : i])
        }
        # Total is also a firm and Max a name, but not among numbered rows.
        summaries = {i for i in named if unusual.get(i)}
        # Where one row sums up the table, its like are no accident.
        if any(i in named or unusual[i] or others.chance(self._row(i)) < _SUSPECT for i in matching):
            summaries |= matching
        doubtful = [i for i in candidates if unusual.get(i) or self._label(i).strip(" :.").lower() in _WORDS]
        return sorted(summaries), [i for i in doubtful if i not in summaries]

    def unlabelled_summaries(self) -> list[int]:
        """Raise for sums and means at either end of the table, or return them if they may be chance."""
        n = len(self.points)
        blocks = [
            (range(n - size, n), self.points[:-size]) for size in range(1, min(_LONGEST_BLOCK, n - 2) + 1)
        ]
        suspects = []
        for block, others in [*blocks, (range(1), self.points[1:])] if n > 2 else []:
            statistics, rows = _Statistics(others), [self._row(i) for i in block]
            # Each further row of a block is one more try.
            chances = [statistics.chance(row) * len(block) for row in rows]
            chance, index = min(zip(chances, block, strict=True))
            if chance >= _SUSPECT or not all(map(statistics.include, rows)):
                continue
            # An error stops a file that may be right, so a row amid the others must match ten times better.
            stands_out = len(others) > 2 and statistics.outside(self.points[index]).any()
            if chance < (_SURE if stands_out else _SURE / 10):
                row, text = self.body[index]
                raise InputError(
                    f"row {row}, {shown(text)}, holds the sum or the mean of the other rows, so it seems "
                    "to be no point. Remove it, or move it among the others if it is one."
                )
            suspects.append(index)
        return suspects[:1]

    def _sums_up(self, index: int, group: np.ndarray) -> bool:
        return len(group) > 1 and _Statistics(group).include(self._row(index))

    def _unusually_labelled(self) -> dict[int, bool]:
        """Return the rows at either end whose label is of another kind than most, and if most are numbers."""
        n = len(self.body)
        ends = sorted({*range(min(n, 3 * _LONGEST_BLOCK)), *range(max(0, n - 3 * _LONGEST_BLOCK), n)})
        unusual: dict[int, bool] = {}
        rows = {i: split(self.body[i][1], self.layout.separator) for i in ends}
        for column in self.label_columns:
            kinds = {i: _kind(cells[column] if column < len(cells) else "") for i, cells in rows.items()}
            seen = list(kinds.values())
            usual = "number" if "number" in seen[:2] else max(seen, key=seen.count)
            # A last column of numbers is the log-density, which may be -inf.
            is_index = usual == "number" and column < min(self.layout.columns)
            for i, kind in kinds.items():
                if kind != usual and (is_index or usual != "number"):
                    unusual[i] = unusual.get(i, False) or is_index
        return unusual

    def _label(self, index: int) -> str:
        cells = split(self.body[index][1], self.layout.separator)
        return " ".join(cells[i] for i in self.label_columns if i < len(cells) and cells[i])

    def _row(self, index: int) -> _Row:
        cells = split(self.body[index][1], self.layout.separator)
        return _Row(self.points[index], np.array([_rounding(cells[i]) for i in self.layout.columns]))


class _Statistics:
    """What a summary row might say of some points."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.sum, self.low, self.high = points.sum(0), points.min(0), points.max(0)
        self.mean = self.sum / len(points)

    def outside(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values - self.high, self.low - values).clip(0)

    def include(self, row: _Row) -> bool:
        """Whether each cell is a usual statistic of its column."""
        # Sums of rounded cells are off by more than one rounding.
        slack = row.rounding * min(3.0, math.sqrt(len(self.points)))
        found = (
            _near(row, self.sum, slack) | _near(row, self.mean) | _near(row, self.low) | _near(row, self.high)
        )
        variances = [self.points.var(0, ddof=min(ddof, len(self.points) - 1)) for ddof in (0, 1)]
        for value in (*variances, *np.sqrt(variances), len(self.points)):
            found |= _near(row, value)
        return bool(
            found.all() or (found | _near(row, np.quantile(self.points, [0.25, 0.5, 0.75], 0)).any(0)).all()
        )

    def chance(self, row: _Row) -> float:
        """Return how likely a true point is to match the sums or the means as well as this row does."""
        is_sum, is_mean = _near(row, self.sum), _near(row, self.mean)
        if not (is_sum | is_mean).all():
            return 1.0
        if len(self.points) <= 3 and _is_grid(np.sort(np.vstack([self.points, row.values]), axis=0)):
            return 1.0  # 0, 1, 2, 3
        if (self.points == row.values).all(1).any():
            return 1.0
        spread, outside = self.high - self.low, self.outside(row.values)
        # A design that is symmetric about its centre often lists the centre too.
        telling = (spread > 0) & ~_near(row, self.low / 2 + self.high / 2)
        # The density of true points is about 1 / spread among the others, and falls off quickly beyond.
        density = 1 / (spread + outside) / (1 + (outside / spread) ** 2)
        odds = np.where(telling, 2 * row.rounding * density, np.where(outside > 0, _SUSPECT / 2, 1.0)).clip(
            max=1
        )
        # Equal columns are one piece of evidence.
        distinct = np.unique(self.points[:100], axis=1, return_index=True)[1]
        return float(odds[distinct].prod())


def _near(row: _Row, values: np.ndarray | float, slack: np.ndarray | None = None) -> np.ndarray:
    # Arithmetic in float32 leaves seven digits.
    return np.abs(row.values - values) <= (row.rounding if slack is None else slack) + 1e-6 * np.abs(values)


def _is_grid(points: np.ndarray) -> bool:
    steps = np.diff(points, axis=0)
    return bool(np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _has_word(text: str) -> bool:
    return not _WORDS.isdisjoint(_LETTERS.findall(text.lower()))


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "text" if cell else "empty"


def _rounding(cell: str) -> float:
    match = re.search(r"(?:[.,](\d+))?(?:[eE]([-+]?\d{1,3}))?$", cell)
    decimals, exponent = match.groups() if match else (None, None)
    return 0.5 * 10.0 ** min(300, int(exponent or 0) - len(decimals or ""))
