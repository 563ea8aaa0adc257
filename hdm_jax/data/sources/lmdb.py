"""LSUN's LMDB folders, in which each value is one encoded image."""

import weakref
from pathlib import Path
from typing import Any

from hdm_jax.data.errors import blaming, some, unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.listing import Listing
from hdm_jax.data.table import IMAGE, Column, Table

# lmdb refuses to open a database twice in a process, as a run and its evaluation would.
_open_databases: weakref.WeakValueDictionary[tuple[int, int], Any] = weakref.WeakValueDictionary()


def read_lmdb(listing: Listing, names: list[str], options: DataOptions) -> Table:
    """Reads the images of an LMDB folder, in the order of their keys."""
    if len(names) > 1:
        raise unusable(f"{listing.origin} holds {some(names, 'LMDB')}. Give just one of them.")
    file = listing.path(names[0])
    with blaming(file), (database := _open(file)).begin() as transaction:
        keys: list[bytes] = list(transaction.cursor().iternext(values=False))

    def read(index: int) -> bytes:
        with database.begin() as transaction:
            return transaction.get(keys[index])

    def name(index: int) -> str:
        return f"{file.parent}[{keys[index].decode(errors='backslashreplace')}]"

    # The file's size would set the sample by how the database was written, not what it holds.
    images = Column(read, holds_images=True, nbytes=len(keys) and len(keys) * len(read(0)))
    return Table(listing.origin, len(keys), {IMAGE: images}, name, lambda: keys)


def _open(file: Path) -> Any:
    import lmdb

    state = file.stat()
    if (database := _open_databases.get((state.st_dev, state.st_ino))) is None:
        # No lock, so that read-only disks work. No read-ahead, since access is random.
        database = lmdb.open(str(file.parent), readonly=True, lock=False, readahead=False)
        _open_databases[state.st_dev, state.st_ino] = database
    # Reading past the end of a mapped file would kill the process with SIGBUS.
    if state.st_size < (database.info()["last_pgno"] + 1) * database.stat()["psize"]:
        raise EOFError("it is too short")
    return database
