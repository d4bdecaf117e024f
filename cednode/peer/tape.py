"""The first name of `MessageLog`."""

from cednode.peer.message_log import MessageLog as Tape

__all__ = ["Tape"]
