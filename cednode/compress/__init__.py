"""Contractive compressors and their byte encodings."""

from cednode.compress.base import VALUE_NAMES, Compression, Compressor
from cednode.compress.dense import Qsgd, ScaledSign, Uncompressed
from cednode.compress.sparse import RandK, TopK
from cednode.compress.values import VALUE_TYPES

COMPRESSORS: dict[str, type[Compressor]] = {
    "topk": TopK,
    "randk": RandK,
    "sign": ScaledSign,
    "qsgd": Qsgd,
    "none": Uncompressed,
}


def make_compressor(settings: Compression, size: int) -> Compressor:
    return COMPRESSORS[settings.kind](settings, size)


__all__ = [
    "COMPRESSORS",
    "VALUE_NAMES",
    "VALUE_TYPES",
    "Compression",
    "Compressor",
    "make_compressor",
]
