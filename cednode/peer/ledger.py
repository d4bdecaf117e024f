"""The part of the protocol's state that a checkpoint holds."""

from msgspec import Struct, field
from msgspec.structs import replace

from cednode.peer.tape import Tape


class Account(Struct):
    """What a node remembers of one neighbor."""

    tape: Tape = field(default_factory=Tape)
    saved: int = 0  # the round of that neighbor's last known checkpoint


class Ledger(Struct):
    accounts: dict[str, Account]
    agreed: list[bytes] = field(default_factory=list)  # the result of each set-up stage
    round: int = 0
    proposed: bool = False  # whether the first half of `round` is done
    own: Tape = field(default_factory=Tape)
    payload_bytes: int = 0

    def copy(self) -> "Ledger":
        accounts = {name: Account(a.tape.copy(), a.saved) for name, a in self.accounts.items()}
        return replace(self, accounts=accounts, agreed=self.agreed.copy(), own=self.own.copy())

    @property
    def settled(self) -> bool:
        """Whether every neighbor has saved all rounds so far, and so needs nothing from here."""
        return all(account.saved >= self.round for account in self.accounts.values())
