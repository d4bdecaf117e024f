"""How long a node pauses between two steps, in a run without end.

It is awake from its start and from any change of the fleet, for as long as its model gets anywhere.
Then it rests, and takes only the steps that new rows earn. Rows earn them for all nodes, since the
optimum is that of all.
"""

import math
from collections.abc import Callable

from cednode.job import Job
from cednode.job.job import MAX_ROUNDS
from cednode.peer.own_pace.learner import OwnLearner
from cednode.peer.own_pace.trail import Trail

SHORTEST_PAUSE = 0.001  # that an event loop can time

_LONGEST_PAUSE = 60.0
_STEPS_A_WINDOW = 4000  # are earned when all of a node's rows are replaced
_SOON = 1.0  # seconds over which earned steps are spread, at least,
_TURNS_TO_SPREAD = 8  # and turns of the slowest edge
_STEPS_A_LEG, _TURNS_A_LEG = 4, 0.5  # at least, in the first stretch
_LONGER = 1.4  # each stretch than the last, so that ever slower progress shows
_QUIET = 10.0  # seconds that a change, or a new row, counts as recent
_BUSIER = 4  # times, is a neighbor that must be answered
_JOLT = 30  # times the usual leg
_ENOUGH_A_TURN = 32  # steps; more only make each other shorter, and use up a decay
_GREATEST_AGE = 2000  # steps; an older model would be too stiff for a node that comes or goes
_UNCHECKED = 500  # steps after waking, before that holds


def may_rest(job: Job) -> bool:
    """A script sets its own pace, and a run that has an end is in a hurry to reach it."""
    is_endless = job.duration == math.inf and job.rounds == MAX_ROUNDS and not job.tolerance
    return job.follows or (is_endless and job.problem is not None)


class Rest:
    def __init__(
        self, learner: OwnLearner, now: Callable[[], float], on_stir: Callable[[], None]
    ) -> None:
        """`on_stir` is called when the pause may have become shorter."""
        self.turn = 0.0  # the seconds in which the slowest edge carries the model once
        self.knows_turn = True  # if not, it is at least as long as the wait so far
        self.earned = 0.0  # by the rows of the node that has had the most
        self.is_resting = False
        self._learner, self._now, self._on_stir = learner, now, on_stir
        learner.steps.greatest_age = _GREATEST_AGE
        self._trail = Trail(learner.method.x)
        self._own = self._owed = 0.0  # steps: earned here, and yet to take
        self._noise = 0.0  # a leg over the step's rate, when there was last nothing to learn
        self._last_rows = -math.inf
        self._steps = self._taken = 0  # of this leg, and since it woke
        self._since = self._leg_began = self._stepped = now()
        self._begin()

    @property
    def period(self) -> float:
        """The seconds from one step to the next, at least."""
        if self.is_resting:
            usual = max(self._spread, min(max(_QUIET, self._stepped - self._since), _LONGEST_PAUSE))
        else:
            is_dragged = self._learner.method.parameters["drag"] and self._taken > _UNCHECKED
            turn = self.turn if self.knows_turn else max(self.turn, self._stepped - self._since)
            usual = turn / _ENOUGH_A_TURN if is_dragged else 0.0
        return min(usual, self._spread / self._owed) if self._owed >= 1 else usual

    @property
    def is_idle(self) -> bool:
        return self.is_resting and self._owed < 1 and not self._has_new_rows

    def wake(self) -> None:
        self._begin()
        self._on_stir()

    def notice_rows(self, share: float) -> None:
        self._own = max(self._own, self.earned - self._owed) + share * _STEPS_A_WINDOW
        self.hear(self._own)

    def hear(self, earned: float) -> None:
        if earned > self.earned:
            news, self.earned, self._last_rows = earned - self.earned, earned, self._now()
            self._owe(news)

    def notice_transfer(self, their_pause: float) -> None:
        """A neighbor that is far busier gets nowhere unless this node answers with steps."""
        if self.is_resting:
            if _BUSIER * their_pause < self._spread / max(1.0, self._owed):
                self._owe(1)
            self._look_for_jolt()

    def note_step(self) -> None:
        self._owed, self._stepped = max(0.0, self._owed - 1), self._now()
        if self.is_resting:
            self._look_for_jolt()
            self._trail.begin()
            return
        self._steps, self._taken = self._steps + 1, self._taken + 1
        if (
            self.knows_turn
            and self._steps >= self._scale * _STEPS_A_LEG
            and self._stepped >= self._leg_began + self._scale * _TURNS_A_LEG * self.turn
        ):
            self._end_leg()

    @property
    def _spread(self) -> float:
        return max(_SOON, _TURNS_TO_SPREAD * self.turn)

    @property
    def _is_fresh(self) -> bool:
        return self._now() < self._since + _QUIET

    @property
    def _has_new_rows(self) -> bool:
        """Word of them comes seldom over slow edges."""
        return self._now() < self._last_rows + _QUIET + 2 * self._spread

    def _begin(self) -> None:
        self.is_resting, self._scale = False, 1.0
        self._steps = self._taken = 0
        self._since = self._leg_began = self._stepped = self._now()
        self._trail.begin()

    def _owe(self, steps: float) -> None:
        self._owed = min(self._owed + steps, _STEPS_A_WINDOW)
        if self.is_resting:
            self._since = self._stepped
            self._on_stir()

    def _end_leg(self) -> None:
        self._steps, self._leg_began = 0, self._stepped
        if not (stretch := self._trail.end_leg(self._learner.model)):
            return
        # A step decays where there is noise, and the model then converges for ever. A mean loses
        # much of its noise in the first seconds. New rows undo both.
        is_noisy = self._learner.method.pace < 1
        converges = stretch.converges and not is_noisy
        is_refining = stretch.leg and (converges or self._is_fresh) and not self._has_new_rows
        if stretch.travels or is_refining:
            self._scale *= _LONGER
            return
        self.is_resting, self._since = True, self._stepped
        if is_noisy or not self._has_new_rows:
            self._noise = stretch.leg / (self._learner.steps.rate or math.inf)

    def _look_for_jolt(self) -> None:
        usual = self._noise * self._learner.steps.rate
        if not self._has_new_rows and self._trail.leg > _JOLT * usual:
            self.wake()
