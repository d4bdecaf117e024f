"""Several files as one table, which is read as if their rows were in one file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from cednode.errors import BadInput, listing, quoted
from cednode.problems.readers.frame import Column, Frame
from cednode.problems.readers.sheet import Declared
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import Reading
from cednode.problems.table import Table, fold, number_classes, plain


def join_frames(frames: Sequence[Frame], reading: Reading) -> Frame:
    """Columns are matched by name. A file without a header has those of the others."""
    if len(frames) == 1:
        return frames[0]
    first = next((frame for frame in frames if frame.has_header), frames[0])
    frames = [frame if frame.has_header else _named_like(frame, first, frames) for frame in frames]
    names = _all_names([first, *frames])
    for frame in frames:
        _require_columns(frame, names, frames, reading)
    if not reading.label:
        _require_one_label(frames, reading)
        names.sort(key=lambda name: name == list(first.columns)[-1])
    marks = _common_marks(frames, reading)
    starts = accumulate((len(frame.lines) for frame in frames), initial=0)
    return Frame(
        _name_of([frame.source for frame in frames]),
        first.form,
        {name: _join_column(name, frames, marks) for name in names},
        np.concatenate([frame.lines for frame in frames]),
        [(start, frame.source) for start, frame in zip(starts, frames, strict=False)],
        # The one with which the most numbers are ambiguous
        max((frame.delimiter for frame in frames), key=lambda mark: mark == ";"),
        marks,
        first.has_header,
    )


def join_tables(tables: Sequence[Table]) -> Table:
    """Of numbered features."""
    if len(tables) == 1:
        return tables[0]
    first, source = tables[0], _name_of([table.source for table in tables])
    parts = [table.features for table in tables if isinstance(table.features, SparseRows)]
    for table, part in zip(tables, parts, strict=True):
        if _is_libsvm(table) != _is_libsvm(first):
            raise mixed_kinds(first, table)
        if not _is_libsvm(table) and part.width != parts[0].width:
            raise BadInput(
                f"{table.source} has {part.width:,} features, "
                f"and {first.source} has {parts[0].width:,}"
            )
    labels, classes = np.concatenate([table.labels for table in tables]), first.classes
    if classes:
        spelled = [table.classes[int(label)] for table in tables for label in table.labels]
        labels, classes = number_classes(spelled, source)
    lowest = min(tables, key=lambda table: table.first_index)
    return Table(source, labels, SparseRows.stack(parts), classes, lowest.first_index, lowest.form)


def mixed_kinds(one: Table | Frame, other: Table | Frame) -> BadInput:
    return BadInput(
        f"{one.source} is {one.form}, and {other.source} is {other.form}, so they make no table; "
        "name the files with a pattern such as *.csv"
    )


def _is_libsvm(table: Table) -> bool:
    return table.form.startswith("LIBSVM")


def _name_of(sources: Sequence[str]) -> str:
    return f"{sources[0]} and {len(sources) - 1:,} more"


def _named_like(frame: Frame, first: Frame, frames: Sequence[Frame]) -> Frame:
    if frame.columns.keys() == first.columns.keys():
        return frame
    if len(frame.columns) != len(first.columns):
        raise BadInput(
            f"{frame.source} has {len(frame.columns)} columns without a header, "
            f"and {first.source} has {len(first.columns)}"
        )
    if any(list(other.columns) != list(first.columns) for other in frames if other.has_header):
        raise BadInput(f"{frame.source} has no header, and those of the other files differ")
    return replace(frame, columns=dict(zip(first.columns, frame.columns.values(), strict=True)))


def _all_names(frames: Sequence[Frame]) -> list[str]:
    """Lists that differ in length in one file are left out in all."""
    columns = [each for frame in frames for each in frame.columns.items()]
    unreadable = tuple({f"{name}." for name, column in columns if column.declared.unreadable})
    return list(dict.fromkeys(name for name, _ in columns if not name.startswith(unreadable)))


def _require_columns(
    frame: Frame, names: list[str], frames: Sequence[Frame], reading: Reading
) -> None:
    if frame.form.startswith("JSON"):  # where a key that is left out is a missing cell
        return
    ignored = _folded(reading.ignore) | {"unnamed: 0", "__index_level_0__"}
    wanted = _folded([*reading.columns, reading.label or ""]) if reading.columns else set(names)
    for name in names:
        if name not in frame.columns and name in wanted and name not in ignored:
            other = next(each for each in frames if name in each.columns)
            if not other.columns[name].declared.unreadable:
                raise BadInput(
                    f"{frame.source} has no column {quoted(name)}, unlike {other.source}; its "
                    f"columns are {listing(map(quoted, frame.columns))}. Leave out that file, or "
                    "list the column in problem.ignore"
                )


def _require_one_label(frames: Sequence[Frame], reading: Reading) -> None:
    ignored = _folded(reading.ignore)
    lasts = {
        name: frame.source
        for frame in frames
        for name in [name for name in frame.columns if name not in ignored][-1:]
    }
    if len(lasts) > 1:
        (one, here), (other, there), *_ = lasts.items()
        raise BadInput(
            f"the last column is {quoted(one)} in {here} and {quoted(other)} in {there}; "
            "name the label in problem.label"
        )


def _common_marks(frames: Sequence[Frame], reading: Reading) -> set[str]:
    only = {min(frame.marks): frame.source for frame in frames if len(frame.marks) == 1}
    if len(only) > 1 and not reading.decimal:
        raise BadInput(
            f"{only[',']} has decimal commas, and {only['.']} has decimal points; save them alike"
        )
    return {mark for frame in frames for mark in frame.marks}


def _join_column(name: str, frames: Sequence[Frame], marks: set[str]) -> Column:
    parts = [frame.columns.get(name) or Column.constant("", len(frame.lines)) for frame in frames]
    texts: list[Callable[[], str]] = [part.text for part in parts]
    numbers = [part.numbers for part in parts if part.numbers is not None]
    are_numbers = len(numbers) == len(parts) and marks != {","}
    return Column(
        lambda: "\n".join(text() for text in texts),
        np.concatenate(numbers) if are_numbers else None,
        Declared(
            any(part.declared.is_categorical for part in parts),
            frozenset().union(*(part.declared.exact for part in parts)),
            max(part.declared.unreadable for part in parts),
        ),
    )


def _folded(names: Sequence[str]) -> set[str]:
    return {plain(fold(name)) for name in names}
