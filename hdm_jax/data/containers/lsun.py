"""LSUN's LMDB folders, in which each value is one encoded image."""

import weakref
from pathlib import Path
from typing import Any

from hdm_jax.data.faults import unusable
from hdm_jax.data.records import Records
from hdm_jax.data.request import Request
from hdm_jax.spelling import spell

DATA_FILE = "data.mdb"

# lmdb refuses to open a database twice in a process, as the training and held-out parts would.
_open_databases: weakref.WeakValueDictionary[tuple[int, int], Any] = weakref.WeakValueDictionary()


class LmdbImages(Records):
    """The images of an LMDB folder, in key order. Only keys stay in memory."""

    def __init__(self, folder: Path, request: Request | None = None) -> None:
        self._folder = folder
        self._database = _open_database(folder)
        with self._database.begin() as transaction:
            self._keys: list[bytes] = list(transaction.cursor().iternext(values=False))
        if not self._keys:
            raise unusable(f"the LMDB {folder} holds no images. Fetch it again.")
        # The file's size would set the sample by how the database was written, not what it holds.
        total_bytes = len(self) * len(self._contents(0))
        self._settle(str(folder), request or Request(), self._keys, total_bytes)

    def __len__(self) -> int:
        return len(self._keys)

    def record(self, index: int) -> tuple[bytes, int]:
        return self._contents(index), 0

    def name(self, index: int) -> str:
        return f"{self._folder}[{self._keys[index].decode(errors='backslashreplace')}]"

    def _contents(self, index: int) -> bytes:
        with self._database.begin() as transaction:
            return transaction.get(self._keys[index])


def missing_lsun(path: Path) -> FileNotFoundError:
    return FileNotFoundError(
        f"{spell('data.source')}: the LSUN folder {path} does not exist. Download {path.name}.zip "
        "as https://github.com/fyu/lsun describes, unzip it, and pass "
        f"{spell('data.source', f'PATH/{path.name}')}."
    )


def _open_database(folder: Path) -> Any:
    import lmdb

    file = (folder / DATA_FILE).stat()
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
        raise unusable(f"{damaged} ({DATA_FILE} is too short). Unzip it again.")
    return database
