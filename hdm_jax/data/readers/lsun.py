"""LSUN's LMDB folders, in which each value is one encoded image."""

import weakref
from pathlib import Path
from typing import Any

from hdm_jax.data.discover.containers import LMDB_FILE, Found
from hdm_jax.data.errors import unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.source import Identity, Record, Source

# lmdb refuses to open a database twice in a process, as the training and held-out parts would.
_open_databases: weakref.WeakValueDictionary[tuple[int, int], Any] = weakref.WeakValueDictionary()


def read_lmdb(found: Found, options: DataOptions) -> Source:
    """Reads the images of an LMDB folder, in key order. Only keys stay in memory."""
    database = _open_database(folder := found.paths[0].parent)
    with database.begin() as transaction:
        keys: list[bytes] = list(transaction.cursor().iternext(values=False))
    if not keys:
        raise unusable(f"the LMDB {folder} holds no images. Fetch it again.")

    def record(index: int) -> Record:
        with database.begin() as transaction:
            return Record(transaction.get(keys[index]))

    def name(index: int) -> str:
        return f"{folder}[{keys[index].decode(errors='backslashreplace')}]"

    # The file's size would set the sample by how the database was written, not what it holds.
    identity = Identity(lambda: keys, len(keys) * len(record(0).image))
    return Source(str(folder), len(keys), record, name, identity)


def _open_database(folder: Path) -> Any:
    import lmdb

    file = (folder / LMDB_FILE).stat()
    identity = file.st_dev, file.st_ino
    damaged = f"the LMDB {folder} is truncated or damaged"
    if (database := _open_databases.get(identity)) is None:
        try:
            # No lock, so that read-only disks work. No read-ahead, since access is random.
            database = lmdb.open(str(folder), readonly=True, lock=False, readahead=False)
        except lmdb.Error as error:
            raise unusable(f"{damaged} ({error}). Unzip it again.") from None
        _open_databases[identity] = database
    # Reading past the end of a mapped file would kill the process with SIGBUS.
    if file.st_size < (database.info()["last_pgno"] + 1) * database.stat()["psize"]:
        raise unusable(f"{damaged} ({LMDB_FILE} is too short). Unzip it again.")
    return database
