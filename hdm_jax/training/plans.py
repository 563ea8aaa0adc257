"""How one launch computes a step. Every plan gives the same update, so none is ever stored."""

import dataclasses

from ml_collections import FrozenConfigDict

from hdm_jax import devices
from hdm_jax.config import image_shape, replaced
from hdm_jax.config.validation import AUTO

# Patches × channels × blocks, summed over images, whose activations take about `USUAL_GIB`.
USUAL_FEATURES = 2**25
USUAL_GIB = 6


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a step gives up in speed, in order to save memory.

    Attributes:
      passes: The batch is computed in this many parts.
      remat: A shipped network recomputes its activations in the backward pass.
      stays_sharded: Sharded weights are gathered in every pass, and not once a step.
    """

    passes: int
    remat: bool = False
    stays_sharded: bool = False


def usual_plan(config: FrozenConfigDict, count: int) -> Plan:
    """For `count` devices whose memory is unknown."""
    size = largest_up_to(device_batches(config, count), usual_batch(config))
    return Plan(device_share(config, count) // size, config.model.remat is True)


def fit_to_devices(config: FrozenConfigDict, count: int) -> FrozenConfigDict:
    """Raises `train.accumulate` until each of `count` devices keeps to `train.device_batch`."""
    return replaced(config, {"train.accumulate": usual_plan(config, count).passes})


def device_share(config: FrozenConfigDict, count: int) -> int:
    """The images of a step that go to each working device."""
    train = config.train
    return train.batch_size // devices.largest_divisor(train.batch_size // train.accumulate, count)


def device_batches(config: FrozenConfigDict, count: int) -> list[int]:
    """The numbers of images at once that `config` leaves to choose from, in rising order."""
    share, asked = device_share(config, count), config.train.device_batch
    most = share // config.train.accumulate
    if asked == AUTO:
        return [size for size in range(1, most + 1) if share % size == 0]
    return [devices.largest_divisor(share, min(asked or most, most))]


def usual_batch(config: FrozenConfigDict) -> float:
    model, (height, width, _) = config.model, image_shape(config)
    return float(USUAL_FEATURES * model.patch**2 / (height * width * model.channels * model.blocks))


def largest_up_to(sizes: list[int], limit: float) -> int:
    """Or else the smallest."""
    return max((size for size in sizes if size <= limit), default=sizes[0])
