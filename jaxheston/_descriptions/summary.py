"""How a result shows itself: as small tables in a terminal or a notebook, and as a DataFrame."""

import abc
import html
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class Section(NamedTuple):
    """A table of text. Its first column holds names, and the others numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()

    def as_text(self) -> str:
        table = [self.headers, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table]
        lines.insert(1, "-" * (sum(widths) + 3 * len(widths[1:])))
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in (*lines, *self.remarks))

    def as_html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        table = f"<table>{row('th', self.headers)}{''.join(row('td', cells) for cells in self.rows)}</table>"
        return table + "".join(f"<p>{html.escape(remark)}</p>" for remark in self.remarks)


class Summarised(abc.ABC):
    @abc.abstractmethod
    def _sections(self) -> list[Section]: ...

    @abc.abstractmethod
    def _columns(self) -> Mapping[str, Any]:
        """Those of `to_frame`, as arrays of one shape."""

    def to_frame(self) -> "pd.DataFrame":
        """A table with a row for each price or quote. A batch with several axes has a level of the index for each."""
        import pandas as pd

        columns = {name: np.asarray(column) for name, column in self._columns().items()}
        shape = np.broadcast_shapes(*(column.shape for column in columns.values()))
        index = pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        return pd.DataFrame({name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}, index)

    def __iter__(self) -> Iterator[Any]:
        """The rows of `to_frame` as dictionaries, so that `pandas.DataFrame` takes a result as it is."""
        return iter(self.to_frame().to_dict("records"))

    def __repr__(self) -> str:
        return "\n\n".join(section.as_text() for section in self._sections())

    def _repr_html_(self) -> str:
        return "".join(section.as_html() for section in self._sections())


def of_batch(title: str, columns: Mapping[str, Any], remarks: Sequence[str] = ()) -> Section:
    """One value for each name, or the range over a batch. What is not a number, as under `jit`, shows as it is."""
    values = list(columns.values())
    if not all(
        isinstance(v, jax.Array | np.ndarray | np.generic | float) and not isinstance(v, jax.core.Tracer)
        for v in values
    ):
        return Section((title, ""), [(name, repr(value)) for name, value in columns.items()])
    if all(np.size(value) == 1 for value in values):
        return Section(
            (title, "value"), [(name, f"{np.asarray(v).item():.8g}") for name, v in columns.items()], remarks
        )
    ranges = [
        (name, f"{np.min(v):.6g}", f"{np.max(v):.6g}")
        for name, v in jax.device_get(list(columns.items()))
        if np.size(v)
    ]
    return Section((f"{title} of shape {np.shape(values[0])}", "lowest", "highest"), ranges, remarks)
