"""Deduplicated storage for long queries and answers, so that a repeat takes little more space.

Content is cut into pieces of a few kilobytes, and each distinct piece is stored once for each
dataset. Where a cut falls depends on the bytes around it and not on its offset (content-defined
chunking). So two texts that differ in one place share all their pieces except those near it.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from analyzer_service.ledger.storage.store import Db

LONG = 1024  # bytes. Content up to this size is stored directly in its entry.

_LEAST, _MOST = 1024, 6144  # the range of a piece's size in bytes, except for the last piece
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # multiplying by this hashes eight bytes


def store(db: Db, dataset: str, parts: Sequence[bytes]) -> int:
    """Store some byte strings. Returns the id to `read` them by: that of their list of pieces."""
    ids = [[_stored(db, dataset, piece) for piece in _cut(part)] for part in parts]
    return _stored(db, dataset, json.dumps(ids).encode())


def read(db: Db, listing: int) -> list[bytes]:
    """The byte strings for which `store` returned the id `listing`."""
    return [b"".join(_piece(db, each) for each in ids) for ids in json.loads(_piece(db, listing))]


def _cut(content: bytes) -> Iterator[bytes]:
    """Cut content into pieces.

    Among the allowed ends of a piece, the one where the next eight bytes have the lowest hash is
    chosen. Ties go to the latest.
    """
    start = 0
    while len(content) - start > _MOST:
        last = start + _MOST - 8
        backwards = np.ndarray(_MOST - _LEAST, "<u8", content, offset=last, strides=(-1,))
        end = last - int(np.argmin(backwards * _MIXER))
        yield content[start:end]
        start = end
    yield content[start:]


def _stored(db: Db, dataset: str, piece: bytes) -> int:
    """The id of a piece, which is inserted unless the dataset has it already."""
    key = dataset, hashlib.sha256(piece).digest()
    row = db.execute("SELECT id FROM pieces WHERE dataset = ? AND hash = ?", key).fetchone()
    if row is None:
        insert = "INSERT INTO pieces VALUES (NULL, ?, ?, ?)"
        return db.execute(insert, [*key, zlib.compress(piece, 3)]).lastrowid or 0
    return int(row[0])


def _piece(db: Db, number: int) -> bytes:
    ((packed,),) = db.execute("SELECT content FROM pieces WHERE id = ?", [number])
    return zlib.decompress(packed)
