"""The part of the protocol's state that a checkpoint holds."""

from msgspec import Struct, field
from msgspec.structs import replace

from cednode.job import Job
from cednode.methods.cadence import MAX_LAG
from cednode.peer.in_rounds.message_log import MessageLog


class Account(Struct):
    """What a node remembers of one neighbor."""

    tape: MessageLog = field(default_factory=MessageLog)
    saved: int = 0  # the round of that neighbor's last known checkpoint
    bond: int = 1
    start: int = 0  # the round from which the edge is in use; neither end needs an earlier one
    mean_of: int | None = None  # the last round, if the neighbor has saved the mean model


class Ledger(Struct):
    accounts: dict[str, Account]  # of the edges in use, in the graph's order
    agreed: list[bytes] = field(default_factory=list)  # the result of each set-up stage
    round: int = 0
    proposed: bool = False  # whether the first half of `round` is done
    own: MessageLog = field(default_factory=MessageLog)
    messages: int = 0  # counted once for each neighbor
    step: int = 0  # the local steps of `round` that are done
    lag: int = 0
    mean: bytes = b""  # of all models, once the run has ended
    declared: tuple[str, ...] = ()  # says what that mean holds beside the model
    spared: int = 0  # the bytes by which `messages` were shorter than the longest allowed
    has_rested: bool = False  # at own pace; if so, the node has had its say

    @property
    def rounds_begun(self) -> int:
        return self.round + bool(self.proposed or self.step)

    @property
    def due_round(self) -> int:
        """The round whose messages the current one applies."""
        return self.round - self.lag

    @property
    def rounds_a_hop(self) -> int:
        """How long news in the messages takes along one edge."""
        return self.lag + 1

    @classmethod
    def for_job(cls, job: Job, node: str) -> "Ledger":
        """Until the plan is known, its lag is a bound."""
        accounts = {name: Account() for name in job.graph.first_neighbors(node)}
        return cls(accounts, lag=MAX_LAG if "lag" in job.auto else job.method.lag)

    def copy(self) -> "Ledger":
        accounts = {name: replace(a, tape=a.tape.copy()) for name, a in self.accounts.items()}
        return replace(self, accounts=accounts, agreed=self.agreed.copy(), own=self.own.copy())

    def drop_unapplied(self) -> None:
        """Their senders may have taken these messages back. If not, they send them again."""
        self.own.truncate(self.round + self.proposed)
        for account in self.accounts.values():
            account.tape.truncate(self.due_round)

    def drop_mean(self) -> None:
        """For a run that goes on."""
        self.mean, self.declared = b"", ()
        for account in self.accounts.values():
            account.mean_of = None

    def unconfirmed(self, needs_mean: bool = False) -> list[str]:
        """The neighbors that may still need something from here, were this the last round."""
        return [
            name
            for name, account in self.accounts.items()
            if account.saved < self.round or (needs_mean and account.mean_of != self.round)
        ]

    @property
    def settled(self) -> bool:
        return not self.unconfirmed()
