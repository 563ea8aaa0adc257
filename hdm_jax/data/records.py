"""What all sources of separately stored images share: decoding them, and their fingerprint."""

import abc
from collections.abc import Iterable, Iterator

import numpy as np
from PIL import Image

from hdm_jax.data.decoding import Decoding, Evidence, decode, own_shape
from hdm_jax.data.faults import BadImageError
from hdm_jax.data.formats import Record, open_record
from hdm_jax.data.pixels import Shape
from hdm_jax.data.request import Request
from hdm_jax.data.source import digest, sample_indices


class Records(abc.ABC):
    """A `Source` for a container that can fetch any one image. Its `__init__` ends in `_settle`."""

    encoded = True
    class_names: tuple[str, ...] = ()
    labels: np.ndarray | None = None

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def record(self, index: int) -> tuple[Record, int]:
        """The stored image and its label. May raise `BadImageError`."""

    @abc.abstractmethod
    def name(self, index: int) -> str: ...

    def read(self, index: int, shape: Shape) -> tuple[np.ndarray, int]:
        record, label = self.record(index)
        return decode(record, shape, self._decoding), label

    def own_shape(self, index: int) -> Shape:
        return own_shape(self.record(index)[0])

    def size(self, index: int) -> tuple[int, int]:
        return self.own_shape(index)[:2]

    def _settle(
        self, origin: str, request: Request, listing: Iterable[bytes | str], total_bytes: int
    ) -> None:
        """Reads a sample once, for both the decoding and the fingerprint, which has `listing`."""
        evidence = Evidence(request)

        def sample() -> Iterator[bytes]:
            for index in sample_indices(len(self), total_bytes):
                try:
                    record, label = self.record(index)
                    yield self._identity(record, label)
                except BadImageError:
                    continue
                evidence.add(record)

        self.fingerprint = digest(listing, sample())
        self._decoding: Decoding = evidence.settle(origin)
        self.value_range = evidence.value_range
        if departures := evidence.departures(self._decoding):
            self.fingerprint = digest([self.fingerprint], departures)

    def _identity(self, record: Record, label: int) -> bytes:
        return contents(record)


def contents(record: Record) -> bytes:
    """A file's bytes, or the pixels of what is not a whole file."""
    if isinstance(record, bytes):
        return record
    with open_record(record) as opened:
        is_indexed = isinstance(opened, Image.Image) and opened.mode == "P"
        values = np.asarray(opened.convert("RGBA") if is_indexed else opened)  # type: ignore[union-attr]
        return f"{values.shape} {values.dtype.str}".encode() + values.tobytes()
