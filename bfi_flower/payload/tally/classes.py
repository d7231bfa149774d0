"""Patients by level and by pair of levels, in tables whose shape the study fixes."""

from collections.abc import Sequence

import numpy as np

from bfi_flower.models.by_patient import by_patient
from bfi_flower.models.linalg import Array, Index, Mask
from bfi_flower.models.row_sums import map_blocks, row_blocks
from bfi_flower.study.design import Values
from bfi_flower.study.model import Model


class Classes:
    """Each column as classes: its levels, or two sides for a number.

    No site can know whether a number has only two values in the whole federation. So each number
    is counted by side, and the trustee heeds that where the pooled column turns out two-valued.
    Every site must count it, or the sum would show the patients of the few that did.

    What is sent leaves out each column's first class, and has a constant in the place of those.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        names = [name for name in model.columns if name not in model.times]
        self.sizes = {name: len(model.columns[name].levels or "01") for name in names}
        ends = 1 + np.cumsum([size - 1 for size in self.sizes.values()])
        self.width = int(ends[-1])
        self.places = {
            name: range(end - size + 1, end)
            for (name, size), end in zip(self.sizes.items(), ends, strict=True)
        }

    def of(self, values: Values) -> dict[str, np.ndarray]:
        """Each row's class, by column. An event counts for all rows of the spell that it ends."""
        found: dict[str, np.ndarray] = {}
        for name in self.sizes:
            x = values[name]
            if name == self.model.outcome:
                spells = self.model.spells(values)
                x = spells.to_rows(spells.largest(x))
            if self.model.columns[name].levels:
                found[name] = x.astype(np.intp)
            elif name == self.model.outcome and self.model.family.rare_outcomes:
                found[name] = x > 0
            else:  # this tells apart 0 and 1, 1 and 2, -1 and 1, and nothing and a dose
                found[name] = (x > 0) & (x != 2)
        return found

    def cells(self, classes: dict[str, np.ndarray], by: Sequence[str], n: int) -> Index:
        """Each row's cell in the table of the columns `by`."""
        cell = np.zeros(n, dtype=np.intp)
        for name in by:
            cell = cell * self.sizes[name] + classes[name]
        return cell

    def indicators(self, classes: dict[str, np.ndarray], n: int) -> Mask:
        """For each row, whether it counts at each place."""
        Z = np.ones((n, self.width), dtype=bool, order="F")
        for name, of_row in classes.items():
            for k, place in enumerate(self.places[name], 1):
                np.equal(of_row, of_row.dtype.type(k), out=Z[:, place])
        return Z

    def sums(self, weights: Array, Z: Mask) -> Array:
        """For each row of `weights`, its sum over the patients' rows at each place."""
        return np.sum(
            map_blocks(lambda rows: weights[:, rows] @ Z[rows].astype(float), *Z.shape), axis=0
        )

    def pairs(self, values: Values, Z: Mask) -> Array:
        """The patients at each two places. One whose class changes is shared out among them."""
        if (patients := by_patient(values)).repeats:
            return (Z.T * patients.portions(*Z.T)) @ Z
        table = np.zeros((Z.shape[1],) * 2)
        for rows in row_blocks(*Z.shape):
            block = Z[rows].astype(np.float32)  # which counts a block's rows exactly
            table += block.T @ block
        return table

    def expansion(self, names: Sequence[str]) -> tuple[Array, list[str]]:
        """The map from what is sent to every class of these columns, and each class's column."""
        rows, owners = [np.empty((0, self.width))], []
        for name in names:
            part = np.zeros((self.sizes[name], self.width))
            part[1:, self.places[name]] = np.eye(self.sizes[name] - 1)
            part[0] = np.eye(self.width)[0] - part.sum(axis=0)
            rows.append(part)
            owners += [name] * self.sizes[name]
        return np.vstack(rows), owners
