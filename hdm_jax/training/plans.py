"""How one launch computes a step. Every plan gives the same update, so none is ever stored."""

import dataclasses

from ml_collections import FrozenConfigDict

from hdm_jax import devices
from hdm_jax.config import image_shape, replaced
from hdm_jax.config.cascade import first_size
from hdm_jax.config.validation import AUTO

# Patches × channels × blocks, summed over images, whose activations take about `USUAL_GIB`.
USUAL_FEATURES = 2**25
USUAL_GIB = 6


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a step gives up in speed, in order to save memory.

    Attributes:
      passes: Gradient accumulation: the batch is computed as this many microbatches.
      remat: A shipped network recomputes its activations in the backward pass.
      stays_sharded: Sharded weights are gathered in every pass, and not once a step.
    """

    passes: int
    remat: bool = False
    stays_sharded: bool = False


@dataclasses.dataclass(frozen=True)
class Microbatches:
    """The ways in which a device may split its images for gradient accumulation.

    Attributes:
      share: The images of a step that go to each working device.
      sizes: The numbers of images at once to choose from, in rising order.
      estimate: About how many images' activations take `USUAL_GIB`.
    """

    share: int
    sizes: list[int]
    estimate: float

    @property
    def usual_passes(self) -> int:
        """Returns the number of passes for a device whose memory is unknown."""
        return self.share // largest_up_to(self.sizes, self.estimate)


def microbatches(config: FrozenConfigDict, device_count: int) -> Microbatches:
    """Reads from a config how its batch may be split on `device_count` devices."""
    train, model = config.train, config.model
    height, width = first_size(image_shape(config), model.doublings)
    working = devices.largest_divisor(train.batch_size // train.accumulate, device_count)
    share = train.batch_size // working
    most = share // train.accumulate
    if train.device_batch == AUTO:
        sizes = [size for size in range(1, most + 1) if share % size == 0]
    else:
        sizes = [devices.largest_divisor(share, min(train.device_batch or most, most))]
    features = height * width * model.channels * model.blocks
    return Microbatches(share, sizes, USUAL_FEATURES * model.patch**2 / features)


def usual_plan(config: FrozenConfigDict, device_count: int) -> Plan:
    """Returns the plan for devices whose memory is unknown."""
    return Plan(microbatches(config, device_count).usual_passes, config.model.remat is True)


def fit_to_devices(config: FrozenConfigDict, device_count: int) -> FrozenConfigDict:
    """Raises `train.accumulate` until each device keeps to `train.device_batch`."""
    return replaced(config, {"train.accumulate": usual_plan(config, device_count).passes})


def largest_up_to(sizes: list[int], limit: float) -> int:
    """Returns the largest of `sizes` that is within `limit`, or the smallest if none is."""
    return max((size for size in sizes if size <= limit), default=sizes[0])
