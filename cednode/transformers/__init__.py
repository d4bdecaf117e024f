"""cednode under the Hugging Face Trainer. Install the extra `transformers` to use it."""

from cednode.transformers.callback import CednodeCallback

__all__ = ["CednodeCallback"]
