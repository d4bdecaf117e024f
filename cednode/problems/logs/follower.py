"""A node's share of a problem under `follow`."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import msgspec
import numpy as np

from cednode.errors import BadInput, listing
from cednode.methods import Curvature
from cednode.problems.census import Census
from cednode.problems.classes import of_known_classes
from cednode.problems.encoding import Encoding
from cednode.problems.logs import throttle
from cednode.problems.logs.bookmark import Bookmark, Kept
from cednode.problems.logs.damping import Damping, damping_for
from cednode.problems.logs.reading import Piece, Reader, Seen
from cednode.problems.logs.scores import FreshScores
from cednode.problems.logs.tracker import Log, Tracker
from cednode.problems.logs.window import Encoded, Newest
from cednode.problems.models import blank_model, census_of
from cednode.problems.moments import Moments
from cednode.problems.objective import Share
from cednode.problems.readers import Purpose
from cednode.problems.readers.sheet import NoRows
from cednode.problems.spec import ProblemSpec, Source, entries_of
from cednode.problems.supervised import Supervised
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_SURVEYED = 20_000  # rows at most, in set-up; as text, they take far more memory than in the window
_FEW = 20  # rows
_MISFIT = 10  # bad rows for each good one, at a first start, mean that the logs do not fit the run
_MOST_BAD = 1000  # rows more than the window has, and a start looks no further back


class Present(NamedTuple):
    """What a step works with."""

    objective: Supervised
    damping: Damping | None = None


class Follower(Share):
    """After set-up, one thread polls it. Any may read `present`, `bookmark` and the figures."""

    present: Present  # these from `objective` on
    _blank: Supervised
    _reader: Reader
    _usual_rows: float  # at a node, in set-up

    def __init__(
        self, spec: ProblemSpec, source: Source, seed: int, now: Callable[[], float] = time.time
    ) -> None:
        self.window = Newest[Log](spec.window)
        self.seen, self.scores = Seen(), FreshScores(spec.window.rows)
        self.bookmark = b""  # all that a later process needs to go on
        self._spec, self._source, self._seed, self._now = spec, source, seed, now
        self._tracker, self._gate = Tracker(source, now), throttle.hourly(now)
        self._stored: Bookmark | None = None
        self._planned: Curvature | None = None
        self._kept: dict[Log, Kept] = {}
        self._failure: BadInput | None = None  # the latest, of a whole file
        throttle.install()

    @property
    def unreadable_files(self) -> int:
        return sum(file.is_unreadable for file in list(self._tracker.logs.values()))

    def describe(self) -> str:
        return (
            f"{listing(entries_of(self._source))}: followed, with a window of {self._spec.window}"
        )

    def fingerprint(self) -> str:
        return "followed" + super().fingerprint()

    def resume(self, bookmark: bytes) -> None:
        """Call before set-up."""
        self._stored = stored = msgspec.msgpack.decode(bookmark, type=Bookmark)
        self.seen = stored.seen
        self.scores.restore(stored.scores)
        self._kept = stored.restore(self._tracker)

    def census(self) -> Census:
        reader, pieces = Reader(self._spec, self._purpose(), Seen()), list[Piece]()

        def take(piece: Piece, wanted: int) -> int:
            pieces.insert(0, piece.tail(wanted))
            return piece.size

        with throttle.warning(throttle.never):
            self._look_back(reader, take, min(self._spec.window.rows, _SURVEYED))
        with throttle.warning(self._gate):
            table = of_known_classes(reader.table(pieces), self._spec.classes) if pieces else None
        self._tracker.close()
        return census_of(table, self._spec) if table else Census(Moments(0))

    def objective(self, census: Census) -> Supervised:
        spec, encoding = self._spec, Encoding(census, self._spec)
        self._blank = blank_model(spec, encoding, self._seed)
        if encoding.rows < min(_FEW, spec.window.rows) and not self._stored:
            log.warning(
                "set-up has seen only %d rows, and they fix the columns and their scaling for good",
                encoding.rows,
            )
        self._usual_rows = encoding.rows / (census.nodes or 1)
        purpose = Purpose(self._purpose().labels, encoding.layout)
        self._reader = Reader(spec, purpose, self.seen)
        if self._stored:  # these rows have been counted and complained of
            with throttle.warning(throttle.never):
                self._fill(Reader(spec, purpose, Seen(header=self.seen.header)))
        else:
            with throttle.warning(self._gate):
                self._fill(self._reader)
            if self._reader.complaint and self.seen.bad_rows > _MISFIT * max(1, self.seen.rows):
                raise BadInput(self._reader.complaint)
        self._publish()
        return self.present.objective

    def keep_stable(self, planned: Curvature | None) -> None:
        """Takes what the run's step was chosen for."""
        self._planned = planned
        self._publish()

    def poll(self, x: Vector) -> Iterator[float]:
        """Scores x on new rows, and takes them in. Yields the share of the window that changes."""
        with throttle.warning(self._gate):
            files = self._tracker.scan()
            before = len(self.window)
            if expired := self.window.expire(self._now()):
                self._publish()
        if expired:
            yield expired / before
        for file in files:
            pieces = self._new_pieces(file)
            while True:
                with throttle.warning(self._gate):  # not across a yield
                    if (piece := next(pieces, None)) is None:
                        break
                    share = self._take(piece, x)
                yield share
        if files:
            self._mark()

    def close(self) -> None:
        self._tracker.close()

    def _purpose(self) -> Purpose:
        return Purpose("classes" if self._spec.classifies else "numbers")

    def _new_pieces(self, file: Log) -> Iterator[Piece]:
        if self._tracker.hold(file):
            with self._forgiving(file):
                yield from self._reader.new(file)
            file.is_unread = not file.held  # a change of permissions would go unnoticed

    def _take(self, piece: Piece, x: Vector) -> float:
        if not (parts := self._reader.encode(piece, self._blank)):
            self._mark()
            return 0.0
        rows = Encoded.join(parts)
        count = len(rows.targets)
        self.scores.add(self._blank.on_encoded(*rows).quality(x), count)
        self.window.add([(piece.log, rows)], np.full(count, self._now()))
        if len(self.window) == (limits := self._spec.window).rows and limits.seconds < math.inf:
            log.warning("a window of %s holds only the newest %d rows", limits, limits.rows)
        self._publish()
        return min(1.0, count / len(self.window))

    def _fill(self, reader: Reader) -> None:
        parts: list[tuple[Log, Encoded]] = []

        def take(piece: Piece, wanted: int) -> int:
            found = 0
            while piece.rows and found < wanted:  # again if some are bad
                tail = piece.tail(wanted - found)
                for rows in reversed(reader.encode(tail, self._blank)):
                    parts.append((piece.log, rows))
                    found += len(rows.targets)
                piece = piece._replace(rows=piece.rows[: -len(tail.rows)])
            return found

        self._look_back(reader, take, self._spec.window.rows)
        if parts := parts[::-1]:
            sizes, now = [len(rows.targets) for _, rows in parts], self._now()
            written = np.repeat([self._written(file) for file, _ in parts], sizes)
            stored = self._stored
            arrivals = stored.arrivals(written) if stored else written - written[-1] + now
            self.window.add(parts, np.minimum(arrivals, now))
            self.window.expire(now)

    def _look_back(self, reader: Reader, take: Callable[[Piece, int], int], rows: int) -> None:
        """Offers what is before the files' places, the newest first, up to that many rows.

        `take` hears how many rows are wanted, and says how many it has found.
        """
        tracker, window, stored = self._tracker, self._spec.window, self._stored
        if not (stored or tracker.logs):
            tracker.pass_over_all()
        tracker.scan()
        files = tracker.in_order(file for file in tracker.logs.values() if file.place.offset)
        room, since = rows, -math.inf
        for file in sorted(files, key=self._written)[::-1]:
            wanted = room
            if stored and stored.window == window:  # files may have grown side by side
                wanted = self._kept[file].rows if file in self._kept else 0
            if wanted <= 0 or self._written(file) < since or not tracker.hold(file):
                continue
            with self._forgiving(file), closing(reader.last(file)) as pieces:
                for piece in pieces:
                    if piece.rows and (found := take(piece, wanted)):
                        room, wanted = room - found, wanted - found
                        since = max(since, self._written(file) - window.seconds)
                    if wanted <= 0 or reader.seen.bad_rows > _MOST_BAD + window.rows:
                        break
        if room == rows and self._failure and not stored:
            raise self._failure

    def _written(self, file: Log) -> float:
        """When the last row before its place was."""
        return (self._kept.get(file) or file).stamp.modified

    @contextmanager
    def _forgiving(self, file: Log) -> Iterator[None]:
        file.is_unreadable = False
        try:
            yield
        except NoRows:
            pass
        except BadInput as error:
            why = str(error).replace(str(file.way_in), file.path)
            file.is_unreadable, self._failure = True, BadInput(why)
            log.warning("%s; skipping the file for now", why)

    def _publish(self) -> None:
        if rows := self.window.rows:
            objective = self._blank.on_encoded(*rows)
            if self._spec.weighting == "rows":
                # With the penalty weighted too, the sum is a multiple of the pooled objective,
                # and no node needs to know how many rows the others have by now.
                objective = objective.times(len(self.window) / self._usual_rows)
            damping = damping_for(objective, self._planned) if self._planned else None
            self.present = Present(objective, damping)
        else:
            self.present = Present(self._blank.times(0.0))
        self._mark()

    def _mark(self) -> None:
        bookmark = Bookmark.of(self._tracker, self.window, self.seen, self.scores.stored())
        self.bookmark = msgspec.msgpack.encode(bookmark)
