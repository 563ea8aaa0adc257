"""Which stored values are black and white. Arrays and image files follow the same rules."""

import dataclasses
import math

import numpy as np

from hdm_jax.data.faults import BadImageError
from hdm_jax.data.request import Request, ValueRange
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

UNIT, EIGHT_BITS, SIXTEEN_BITS = (0.0, 1.0), (0.0, 255.0), (0.0, 65535.0)


@dataclasses.dataclass
class Extremes:
    """The least and the most of the finite values seen so far, which are of type `dtype`."""

    dtype: np.dtype
    least: float = math.inf
    most: float = -math.inf

    def add(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)] if values.dtype.kind == "f" else values
        if values.size:
            self.least = min(self.least, float(values.min()))
            self.most = max(self.most, float(values.max()))

    def evident_range(self) -> ValueRange | None:
        usual = usual_range(self.dtype)
        if usual == EIGHT_BITS and self.most == 1:  # Zeros and ones are probably a mask.
            return None
        if usual == SIXTEEN_BITS and self.most < 2**14:  # perhaps 8 to 14 bits
            return None
        if self.dtype.kind != "f" or (self.least >= 0 and self.most <= 1):
            return usual
        # Slightly negative values may be [0, 1] with some overshoot.
        return (-1.0, 1.0) if -1 <= self.least <= -0.5 and self.most <= 1 else None

    def settle(self, origin: str, request: Request) -> ValueRange:
        """The range that was asked for, or else the evident one."""
        found = f"{origin} holds {self.dtype} values from {self.least:g} to {self.most:g}"
        if (given := request.value_range) is not None:
            if self.least < given[0] or self.most > given[1]:
                request.findings.warnings.append(
                    f"{found}. Those outside {spell('data.value_range', given)} are clipped."
                )
            return given
        if evident := self.evident_range():
            return evident
        raise InputError(
            f"{spell('data.value_range')} is needed: {found}, so black and white are ambiguous. "
            f"Give them, as in {spell('data.value_range', self._likely_range())}."
        )

    def _likely_range(self) -> tuple[float, float]:
        if self.least < 0 and self.dtype.kind == "f":  # Perhaps standardised, so nothing is round.
            return math.floor(100 * self.least) / 100, math.ceil(100 * self.most) / 100
        if self.least < 0 or self.most <= 1:
            return math.floor(min(self.least, 0)), math.ceil(max(self.most, 1))
        bits = math.ceil(self.most).bit_length()
        return 0, 2 ** max(8, bits + bits % 2) - 1


def usual_range(dtype: np.dtype) -> ValueRange | None:
    """What a type means when nothing says otherwise."""
    if dtype.kind in "bf":
        return UNIT
    return {1: EIGHT_BITS, 2: SIXTEEN_BITS}.get(dtype.itemsize) if dtype.kind == "u" else None


def scaled(values: np.ndarray, value_range: ValueRange) -> np.ndarray:
    """`values` as float32 in [0, 1], clipped to it."""
    low, high = value_range
    # Single precision would lose a narrow range that lies far from zero.
    is_offset = values.dtype.itemsize >= 4 and abs(low) > 256 * (high - low)
    pixels: np.ndarray = values.astype(np.float64 if is_offset else np.float32)
    if values.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise BadImageError("it holds NaN or infinite values")
    return ((pixels - low) / (high - low)).clip(0, 1).astype(np.float32, copy=False)
