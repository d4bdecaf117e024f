"""cednode in a PyTorch script. Install the extra `torch` to use it."""

from cednode.torch.attachment import Attachment, attach
from cednode.torch.models import load
from cednode.torch.sgd import CedEF

__all__ = ["Attachment", "CedEF", "attach", "load"]
