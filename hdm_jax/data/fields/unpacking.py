"""Reads one variable's fields in any order, at a cost that does not depend on its chunks.

A compressed chunk may hold a part of thousands of fields. So each block of chunks is unpacked once,
into a copy that the system deletes when the process ends.
"""

from __future__ import annotations

import functools
import io
import itertools
import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from hdm_jax.data.fields import cf
from hdm_jax.data.fields.libraries import NETCDF_LOCK, xr
from hdm_jax.data.fields.opening import File
from hdm_jax.errors import InputError
from hdm_jax.files import cache_folder

BLOCK_BYTES = 2**22  # Small chunks are read together.
BAND_BYTES, MAX_BAND_BYTES = 2**24, 2**29  # A large block is read in bands of rows.
IN_MEMORY, LARGEST_COPY = 2**22, 2**34  # bytes

Block = tuple[range, ...]  # the places along each dimension that numbers the fields


class Part:
    """One variable in one file, as fields of (height, width, channels)."""

    def __init__(self, file: File, name: Hashable, axes: cf.Axes) -> None:
        self.file, self.array, self.axes = file, file.dataset[name], axes
        sizes = self.array.sizes
        self.counts = tuple(sizes[name] for name in axes.samples)
        sides = [sizes[name] for name in axes.sides] or [1, 1]
        self.shape = (*sides, math.prod(sizes[name] for name in axes.levels))
        self.field_bytes = 4 * math.prod(self.shape)
        lazy = {name: sizes[0] for name, sizes in self.array.variable.chunksizes.items()}
        self._chunks = lazy or self.array.encoding.get("preferred_chunks", {})
        self._spans = [self._chunk(name) for name in axes.samples]
        self.fields_per_chunk = math.prod(self._spans)
        for axis in reversed(range(len(self._spans))):
            more = max(BLOCK_BYTES // (self.field_bytes * math.prod(self._spans) or 1), 1)
            self._spans[axis] = min(more * self._spans[axis], self.counts[axis]) or 1

    def __len__(self) -> int:
        return math.prod(self.counts)

    def block(self, place: int, alone: bool = False) -> Block:
        """Returns the block that holds a field, or a block of that field `alone`."""
        spans = [1] * len(self._spans) if alone else self._spans
        places = zip(
            map(int, np.unravel_index(place, self.counts)), spans, self.counts, strict=True
        )
        return tuple(range(i - i % span, min(i - i % span + span, n)) for i, span, n in places)

    def bands(self, block: Block) -> Iterator[tuple[int, np.ndarray]]:
        """Yields a block's fields in bands, as float32, each with the number of its first row."""
        row_bytes = math.prod(map(len, block)) * self.field_bytes // self.shape[0]
        chunk = self._chunk(self.axes.sides[0]) if self.axes.sides else 1
        height = min(
            max(BAND_BYTES // row_bytes // chunk, 1) * chunk, MAX_BAND_BYTES // row_bytes + 1
        )
        with self.file.reading():
            for top in range(0, self.shape[0], height):
                with np.errstate(over="ignore"):
                    values = self._load(block, slice(top, top + height)).astype("f4", copy=False)
                if np.isinf(values).any():
                    raise InputError(
                        f"{self.array.name} in {self.file} has values that are infinite, or too "
                        "large for float32. Mark a missing cell as NaN, or change the units."
                    )
                yield top, values

    @functools.cached_property
    def numbering(self) -> xr.Dataset:
        """The coordinates that number the fields, such as their dates."""
        coords = {}
        with self.file.reading():
            for name, each in self.array.coords.items():
                is_own = each.ndim or cf.role(each) in cf.SAMPLE_ROLES
                if is_own and set(each.dims) <= set(self.axes.samples):
                    decoded = cf.with_dates(each.variable)
                    coords[name] = decoded.dims, decoded.values, cf.attributes(decoded.attrs)
        return xr.Dataset(coords=coords)

    @property
    def time(self) -> xr.DataArray | None:
        """The times: dates before numbers, and a dimension's own before any others."""
        counted = [self.array[name] for name in self.axes.samples if name not in self.array.coords]
        found = [*self.numbering.coords.values(), *counted]
        return min(
            (each for each in found if each.ndim < 2 and cf.role(each) == "T"),
            key=lambda each: (not each.ndim, not cf.is_dated(each), each.name not in each.dims),
            default=None,
        )

    def precise(self, place: int) -> np.ndarray:
        """Reads one field at the precision with which it is stored."""
        with self.file.reading():
            return self._load(self.block(place, alone=True), slice(None))

    def _load(self, block: Block, rows: slice) -> np.ndarray:
        axes = self.axes
        picks: Any = {n: slice(r.start, r.stop) for n, r in zip(axes.samples, block, strict=True)}
        # Transposing before loading would make xarray build an index for every cell.
        loaded: xr.Variable = self.array.variable.isel(picks | dict.fromkeys(axes.sides[:1], rows))
        values = loaded.compute().transpose(*axes.samples, *axes.sides, ...).values
        values = values.reshape(math.prod(map(len, block)), -1, *self.shape[1:])
        return cf.masked(values, self.array)

    def _chunk(self, name: Hashable) -> int:
        return max(min(int(np.max(self._chunks.get(name, 1))), self.array.sizes[name]), 1)


class Unpacked:
    """The fields of several parts, which any thread can read."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts, self._lock = parts, threading.Lock()
        self._starts = [0, *itertools.accumulate(len(p) * p.field_bytes for p in parts)]
        self._is_there = [np.zeros(part.counts, bool) for part in parts]
        self._copy = self._new_copy(self._starts[-1])

    def read(self, number: int, place: int) -> np.ndarray:
        """Returns the field at a `place` of the part of that `number`."""
        part = self._parts[number]
        if self._copy is None:
            return np.concatenate([band[0] for _, band in part.bands(part.block(place, True))])
        if not self._is_there[number].flat[place]:
            with NETCDF_LOCK:
                self._unpack(number, place)
        field = np.empty(part.shape, np.float32)
        with self._lock:
            self._copy.seek(self._starts[number] + place * part.field_bytes)
            self._copy.readinto(field)
        return field

    def _unpack(self, number: int, place: int) -> None:
        part = self._parts[number]
        if self._is_there[number].flat[place]:  # Another thread was first.
            return
        block = np.ix_(*part.block(place))
        places = np.ravel(np.ravel_multi_index(block, part.counts)).tolist()
        for top, band in part.bands(part.block(place)):
            start = self._starts[number] + top * part.field_bytes // part.shape[0]
            with self._lock:
                for each, rows in zip(places, band, strict=True):
                    self._copy.seek(start + each * part.field_bytes)
                    self._copy.write(rows.tobytes())
        self._is_there[number][block] = True

    def _new_copy(self, size: int) -> Any:
        if size <= IN_MEMORY:
            return io.BytesIO()
        (folder := cache_folder("fields")).mkdir(parents=True, exist_ok=True)
        free = shutil.disk_usage(folder).free
        if size > min(LARGEST_COPY, free // 2) and all(
            p.fields_per_chunk == 1 for p in self._parts
        ):
            return None
        if size > free:
            first = self._parts[0]
            raise InputError(
                f"Each chunk of {first.array.name} in {first.file} holds several fields, so it is "
                f"unpacked into {folder}. That needs {size / 1e9:.1f} GB, and {free / 1e9:.1f} are "
                "free. Set XDG_CACHE_HOME to a larger disk, or save it with one field to a chunk."
            )
        copy = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, copy.close)
        return copy
