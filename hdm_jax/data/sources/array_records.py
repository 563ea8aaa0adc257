"""ArrayRecord shards, read by many threads through a bounded number of open files."""

import bisect
import collections
import itertools
import threading
from collections.abc import Sequence
from typing import Any

# ImageNet has 1,024 shards, which is also the usual limit on a process's open files.
MAX_IDLE_READERS = 64
READ_BUFFER_BYTES = 2**15


class ArrayRecords:
    """The records of TFDS's file instructions, each a `filename`, `skip` and `take`."""

    def __init__(self, instructions: Sequence[Any]) -> None:
        self._instructions = instructions
        self._starts = [0, *itertools.accumulate(shard.take for shard in instructions)]
        self._idle = collections.OrderedDict[int, Any]()  # by shard, the longest idle first
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> bytes:
        shard = bisect.bisect_right(self._starts, index) - 1
        instruction = self._instructions[shard]
        with self._lock:  # A reader belongs to one thread while it is out of the pool.
            reader = self._idle.pop(shard, None)
        try:
            reader = reader or _open(str(instruction.filename))
            (record,) = reader.read([instruction.skip + index - self._starts[shard]])
        except (RuntimeError, IndexError) as error:
            raise OSError(f"Cannot read {instruction.filename}: {error}") from None
        with self._lock:  # A reader that is dropped closes its file.
            self._idle[shard] = reader
            if len(self._idle) > MAX_IDLE_READERS:
                self._idle.popitem(last=False)
        return record


def _open(path: str) -> Any:
    from array_record.python.array_record_module import ArrayRecordReader

    options = "readahead_buffer_size:0,max_parallelism:0"  # Access is random.
    reader = ArrayRecordReader(path, options, file_reader_buffer_size=READ_BUFFER_BYTES)
    if not reader.ok():
        reader.close()  # This is what raises the reason.
    return reader
