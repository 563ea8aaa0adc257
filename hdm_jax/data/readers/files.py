"""Image files in a folder or an archive. A TIFF stack holds several images."""

import contextlib
import dataclasses
import functools
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdm_jax.data.decode import axes, colour, tiff
from hdm_jax.data.discover.class_names import inner_names
from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.images import IMAGE_EXTENSIONS
from hdm_jax.data.discover.stores import Store, extension, read_file
from hdm_jax.data.errors import BadImageError, bad_image, some, unusable
from hdm_jax.data.options import GREY, DataOptions
from hdm_jax.data.source import Identity, Notes, Record, Source, misreading

SINGLE_IMAGE_EXTENSIONS = IMAGE_EXTENSIONS - {"tif", "tiff"} | {"npy"}


def read_files(found: Found, options: DataOptions) -> Source:
    """Reads the listed files of a store. Only their names stay in memory."""
    store, images = found.store, found.images
    assert store is not None and images is not None
    source, file_of = _read(store, images.names, images.sizes, images.labels, options)

    def column(name: str) -> Any:
        cells, sizes = images.columns[name], images.given_sizes
        if not any(isinstance(cell, str) and cell in sizes for cell in cells):
            return [cells[file] for file in file_of]
        if lacking := [n for n, cell in zip(images.names, cells, strict=True) if cell not in sizes]:
            raise unusable(f"{store.path} has no {name} for {some(lacking, 'image')}. Add them.")
        own_sizes = np.array([sizes[cell] for cell in cells])
        return _read(store, cells, own_sizes, images.labels, options)[0]

    return dataclasses.replace(
        source,
        identity=dataclasses.replace(source.identity, extra=images.label_identity),
        class_names=images.class_names,
        notes=images.notes + source.notes,
        columns={name: functools.partial(column, name) for name in images.columns},
    )


def _read(
    store: Store,
    names: Sequence[str],
    sizes: np.ndarray,
    file_labels: np.ndarray,
    options: DataOptions,
) -> tuple[Source, np.ndarray]:
    """Returns the source of some files, and the file of each of its images."""
    stacks = {
        file: pages
        for file, name in enumerate(names)
        if extension(name) not in SINGLE_IMAGE_EXTENSIONS
        and sum(map(len, pages := _pages(store, name, int(sizes[file]), options))) > 1
    }
    counts = np.ones(len(names), int)
    counts[list(stacks)] = [len(pages) for pages in stacks.values()]
    file_of, starts = np.arange(len(names), dtype=np.int32).repeat(counts), counts.cumsum() - counts
    labels, notes = file_labels[file_of], Notes()
    if stacks:
        stacked = some([names[file] for file in stacks], "TIFF file")
        notes = misreading(f"read only the first page of {stacked}")
    if (channels := max((len(pages[0]) for pages in stacks.values()), default=1)) > 1:
        notes += misreading("read each channel of a TIFF as a grey image", "data.axes", GREY, "0.2")
        if misfit := colour.channel_misfit(channels, options.channels):
            raise unusable(f"in {store.path}, {misfit}. {notes.misreadings[-1]}")

    def array(file: int) -> Any:
        data = read_file(store, names[file], int(sizes[file]))
        with contextlib.suppress(
            ValueError, EOFError, MemoryError
        ):  # It is found bad when decoded.
            return data, np.load(io.BytesIO(data), allow_pickle=False)
        return data, None

    if extension(names[0]) == "npy":
        with contextlib.suppress(BadImageError):
            if len(shape := np.shape(array(0)[1])) == 3:
                found = f"{store.path}/{names[0]} holds an array of shape {shape}"
                notes += axes.channel_order(shape, options, found)[1]

    def record(index: int) -> Record:
        file, label = file_of[index], int(labels[index])
        if file in stacks:
            open_file = functools.partial(store.open, names[file])
            pages = [tiff.Page(open_file, at) for at in stacks[file][index - starts[file]]]
            return Record(tiff.read_channels(pages) if pages[1:] else pages[0], label)
        if options.axes and extension(names[file]) == "npy":
            data, values = array(file)
            image = axes.arranged(values, options)
            return Record(data if image is values else image, label)
        return Record(read_file(store, names[file], int(sizes[file])), label)

    def name(index: int) -> str:
        file = file_of[index]
        page = f"[{index - starts[file]}]" * (file in stacks)
        return f"{store.path}/{names[file]}{page}"

    def listing() -> list[str]:
        inner = inner_names(names)
        return [f"{inner[file]}:{sizes[file]}" for file in file_of.tolist()]

    identity, files = Identity(listing, int(sizes.sum())), () if counts.max() > 1 else tuple(names)
    origin = str(store.path)
    return Source(
        origin, len(file_of), record, name, identity, labels, (), notes, files=files
    ), file_of


def _pages(store: Store, name: str, size: int, options: DataOptions) -> list[tuple[int, ...]]:
    """Finds the pages of each image in a TIFF."""
    try:
        with store.open(name) as stream:
            offsets = tiff.page_offsets(stream, size, name)
            if options.axes == GREY or not offsets:
                return [(offset,) for offset in offsets]
            return tiff.channel_groups(stream, size, name, offsets)
    except Exception as error:
        if isinstance(bad_image("cannot be read", error), BadImageError):
            return []  # It is reported when it is read.
        raise
