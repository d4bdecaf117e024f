"""Contractive compressors and their byte encodings."""

import operator

from cednode.catalog import Catalog, blame
from cednode.compress.base import VALUE_NAMES, Compression, Compressor
from cednode.compress.dense import Qsgd, ScaledSign, Uncompressed
from cednode.compress.sparse import RandK, TopK
from cednode.compress.values import VALUE_TYPES
from cednode.errors import BadInput

COMPRESSORS = Catalog[Compressor](
    Compressor,
    "cednode.compressors",
    {"topk": TopK, "randk": RandK, "sign": ScaledSign, "qsgd": Qsgd, "none": Uncompressed},
)


def make_compressor(settings: Compression, size: int) -> Compressor:
    kind = COMPRESSORS[settings.kind]
    try:
        compressor = kind(settings, size, **settings.own)
        delta, most = float(compressor.delta), operator.index(compressor.payload_bytes)
        compressor.delta, compressor.payload_bytes = delta, most  # they may be NumPy's numbers
        compressor.paper_bits = int(compressor.paper_bits)
    except Exception as error:
        raise blame(kind, "__init__()", error) from error.__cause__
    if not (0 < delta <= 1 and most > 0):
        raise BadInput(
            f"{settings.kind}: delta must be above 0 and at most 1, and payload_bytes at least 1; "
            f"they are {delta:g} and {most}"
        )
    return compressor


__all__ = [
    "COMPRESSORS",
    "VALUE_NAMES",
    "VALUE_TYPES",
    "Compression",
    "Compressor",
    "make_compressor",
]
