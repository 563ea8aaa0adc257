"""Chooses one way to decode all of a source, and takes its fingerprint, from a sample of it."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdm_jax.data.decode import colour, formats, tiff
from hdm_jax.data.decode.pixels import Decoding, decode, decode_array
from hdm_jax.data.decode.ranges import EIGHT_BITS, FIELDS, UNIT, Extremes, usual_range
from hdm_jax.data.errors import BadImageError, damaged, unusable
from hdm_jax.data.options import DataOptions, Shape, ValueRange, Wanted
from hdm_jax.data.source import (
    Array,
    Notes,
    Record,
    Source,
    digest,
    misreading,
    sample_indices,
    warning,
)
from hdm_jax.errors import spell


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecodedSource(Source):
    """A source whose images can be read at any shape.

    Attributes:
        decoding: How every image is decoded.
        value_range: The stored values of black and white.
        fingerprint: Identifies the images, labels and order, wherever they are stored.
    """

    decoding: Decoding
    value_range: ValueRange
    fingerprint: str

    @property
    def encoded(self) -> bool:
        """Whether reading decodes a file, which is slow enough to need threads."""
        return self.array is None

    def read(self, index: int, shape: Wanted) -> Record:
        """Reads and decodes one record, or raises `BadImageError`."""
        record = self.record(index)
        return Record(self.decode(record.image, shape), record.label)

    def decode(self, stored: Any, shape: Wanted, factor: int | None = None) -> np.ndarray:
        to_pixels = decode if self.array is None else decode_array
        return to_pixels(stored, shape, self.decoding, factor)

    def shape_of(self, stored: Any, wanted: Wanted | None = None) -> Shape:
        return formats.own_shape(stored, wanted) if self.array is None else stored.shape

    def own_shape(self, index: int) -> Shape:
        """Finds an image's shape as stored, or raises `BadImageError`."""
        if self.array is None:
            return self.shape_of(self.record(index).image)
        return self.array.shape[1:]  # type: ignore[return-value]


def own_shapes(source: DecodedSource, total_bytes: int = 0) -> collections.Counter[Shape]:
    """Counts the stored shapes in a sample, which is the smaller the more `total_bytes` are."""
    shapes, reason = collections.Counter[Shape](), ""
    for index in sample_indices(len(source), total_bytes):
        try:
            shapes[source.own_shape(index)] += 1
        except BadImageError as error:
            reason = f"{source.name(index)}: {error}"
    if not shapes:
        raise unusable(f"none of its images can be read. Remove or replace them:\n  {reason}")
    return shapes


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What some images show about how to decode them all.

    Attributes:
        extremes: The least and most of each type of value, leaving out 8-bit pictures.
        bands: The counts of channels among the arrays.
        has_profiles: Whether any picture's colour profile changes it.
        is_premultiplied: Whether any deep TIFF has transparent parts with premultiplied alpha.
    """

    extremes: dict[str, Extremes] = dataclasses.field(default_factory=dict)
    bands: frozenset[int] = frozenset()
    has_profiles: bool = False
    is_premultiplied: bool = False

    def including(self, stored: formats.Stored, options: DataOptions) -> "Evidence":
        bands, has_profiles, values = self.bands, self.has_profiles, None
        is_premultiplied = self.is_premultiplied
        with (
            contextlib.suppress(BadImageError),
            formats.open_stored(stored, options.shape) as image,
        ):
            if isinstance(image, np.ndarray):
                bands, values = bands | {image.shape[2]}, image
                is_premultiplied |= tiff.needs_white_added(image, options.channels)
            else:
                has_profiles |= colour.needs_conversion(image)
                if formats.is_deep_grey(image) or formats.is_deep_colour(image):
                    values = formats.stored_values(image, stored)
                    # An opaque alpha channel would pass for white.
                    if values.shape[2] in (2, 4) and options.channels not in (2, 4):
                        values = values[..., :-1]
        if values is None:
            return Evidence(self.extremes, bands, has_profiles, is_premultiplied)
        kind = "float" if values.dtype.kind == "f" else values.dtype.name
        extremes = self.extremes.get(kind, Extremes(values.dtype)).including(values)
        return Evidence(self.extremes | {kind: extremes}, bands, has_profiles, is_premultiplied)

    def choose_decoding(
        self, origin: str, options: DataOptions
    ) -> tuple[Decoding, ValueRange, Notes]:
        """Chooses the decoding. Among mixed depths, the user's range is for the deep images."""
        asked, notes, ranges, unusual = options.value_range, Notes(), [], []
        for bands in self.bands:
            notes += colour.alpha_warning(origin, bands, options.channels)
        deep = [found for found in self.extremes.values() if found.dtype != np.uint8]
        for extremes in deep or self.extremes.values():
            chosen, range_notes = extremes.choose_range(origin, asked)
            notes += range_notes
            ranges.append(chosen)
            unusual += [chosen] * (chosen != usual_range(extremes.dtype))
        value_range = ranges[0] if ranges else asked or EIGHT_BITS
        # Unless it must be scaled otherwise, an image that does not fit its type is then bad.
        deep_range = asked or (unusual[0] if unusual and len(ranges) == 1 else None)
        byte_range = EIGHT_BITS if deep else value_range
        return Decoding(byte_range, deep_range, options.colour_profiles), value_range, notes

    def departures(self, decoding: Decoding) -> tuple[list[str], Notes]:
        """Lists where `decoding` departs from what the types mean, for a fingerprint."""
        departures, notes = [], Notes()
        usual = {usual_range(found.dtype) for found in self.extremes.values()} - {EIGHT_BITS}
        is_rescaled = decoding.deep_range and usual - {decoding.deep_range}
        if decoding.byte_range != EIGHT_BITS or is_rescaled:
            departures.append(f"{decoding.byte_range} {decoding.deep_range}")
            notes += misreading("scaled image files by their type, whatever their range of values")
        if self.has_profiles and decoding.colour_profiles:
            departures.append("sRGB")
            notes += misreading("ignored colour profiles", "data.colour_profiles", False)
        if self.is_premultiplied:
            departures.append("premultiplied")
            notes += misreading("multiplied premultiplied TIFFs by alpha again", version="0.2")
        return departures, notes


def decoded(source: Source, options: DataOptions) -> DecodedSource:
    """Reads a sample of a source, for both its decoding and its fingerprint."""
    if source.array is None:
        decoding, value_range, fingerprint, notes = _examine_files(source, options)
    else:
        try:
            decoding, value_range, fingerprint, notes = _examine_array(
                source, source.array, options
            )
        except BadImageError as error:
            raise damaged(source.origin, error) from None
    fields: dict[str, Any] = vars(source) | {"notes": source.notes + notes}
    return DecodedSource(
        **fields, decoding=decoding, value_range=value_range, fingerprint=fingerprint
    )


def _examine_files(source: Source, options: DataOptions) -> tuple[Decoding, ValueRange, str, Notes]:
    identity, evidence = source.identity, Evidence()

    def sample() -> Iterator[bytes]:
        nonlocal evidence
        for index in sample_indices(len(source), identity.total_bytes):
            try:
                image, label, _ = source.record(index)
                data = formats.contents(image)
            except BadImageError:
                continue
            yield b"%d:%b" % (label, data) if identity.with_labels else data
            if not options.standardise:
                evidence = evidence.including(image, options)

    fingerprint = digest(identity.listing(), sample())
    if options.standardise:
        fingerprint = fingerprint if identity.with_images else digest(identity.listing())
        return _in_own_units(digest([fingerprint], identity.extra), options)
    decoding, value_range, notes = evidence.choose_decoding(source.origin, options)
    departures, departure_notes = evidence.departures(decoding)
    for pieces in filter(None, (departures, identity.extra)):
        fingerprint = digest([fingerprint], pieces)
    if not identity.with_images:
        fingerprint = digest(identity.listing())
    return decoding, value_range, fingerprint, notes + departure_notes


def _examine_array(
    source: Source, array: Array, options: DataOptions
) -> tuple[Decoding, ValueRange, str, Notes]:
    origin, channels = source.origin, array.shape[3]
    if (options.standardise or source.metadata) and options.channels not in (None, channels):
        advice = "" if options.standardise else f" {FIELDS}."
        raise unusable(
            f"{origin} holds fields of {channels} channel(s), which cannot be made into "
            f"{options.channels}; set {spell('data.channels', channels)}.{advice}"
        )
    if misfit := colour.channel_misfit(channels, options.channels):
        raise unusable(f"{origin} holds a {array.dtype} array of shape {array.shape}: {misfit}.")
    if options.standardise:
        blocks = (block.tobytes() for block in array.blocks())
        listing = f"{array.shape} {array.dtype.str}", *source.identity.listing()
        return _in_own_units(digest(listing, blocks), options)
    extremes = Extremes(array.dtype)
    for block in array.blocks():
        extremes = extremes.including(block)
    value_range, notes = extremes.choose_range(origin, source.stated_range or options.value_range)
    fingerprint = digest(
        [f"{array.shape} {array.dtype.str} {' '.join(map(str, value_range))}"],
        source.identity.listing(),
        (block.tobytes() for block in array.blocks()),
    )
    notes = colour.alpha_warning(origin, channels, options.channels) + notes
    return Decoding(value_range, value_range), value_range, fingerprint, notes


def _in_own_units(
    fingerprint: str, options: DataOptions
) -> tuple[Decoding, ValueRange, str, Notes]:
    unused = f"{spell('data.value_range')} is not used, since {spell('data.standardise')} is set."
    notes = warning(unused) if options.value_range else Notes()
    return Decoding(own_units=True), UNIT, digest([fingerprint, "own units"]), notes
