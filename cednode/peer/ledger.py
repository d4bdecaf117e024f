"""The part of the protocol's state that a checkpoint holds."""

from msgspec import Struct, field
from msgspec.structs import replace

from cednode.peer.message_log import MessageLog


class Account(Struct):
    """What a node remembers of one neighbor."""

    tape: MessageLog = field(default_factory=MessageLog)
    saved: int = 0  # the round of that neighbor's last known checkpoint
    bond: int = 1
    start: int = 0  # the round from which the edge is in use; neither end needs an earlier one


class Ledger(Struct):
    accounts: dict[str, Account]  # of the edges in use, in the graph's order
    agreed: list[bytes] = field(default_factory=list)  # the result of each set-up stage
    round: int = 0
    proposed: bool = False  # whether the first half of `round` is done
    own: MessageLog = field(default_factory=MessageLog)
    messages: int = 0  # counted once for each neighbor

    def copy(self) -> "Ledger":
        accounts = {name: replace(a, tape=a.tape.copy()) for name, a in self.accounts.items()}
        return replace(self, accounts=accounts, agreed=self.agreed.copy(), own=self.own.copy())

    def drop_unapplied(self) -> None:
        """Their senders may have taken these messages back. If not, they send them again."""
        self.own.truncate(self.round + self.proposed)
        for account in self.accounts.values():
            account.tape.truncate(self.round)

    @property
    def settled(self) -> bool:
        """Whether every neighbor has saved all rounds so far, and so needs nothing from here."""
        return all(account.saved >= self.round for account in self.accounts.values())
