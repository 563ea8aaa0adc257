# mypy: disable-error-code="import-untyped"
"""TensorFlow Datasets. Prepared data is read without TensorFlow, which only preparing needs."""

import contextlib
import importlib.util
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hdm_jax.data.records import Records
from hdm_jax.data.request import Request
from hdm_jax.errors import InputError

NAME = re.compile(r"(?P<family>[a-z][a-z0-9_]*)(/[\w.-]+)?(:[\d*]+\.[\d*]+\.[\d*]+)?")
IMAGENET_ARCHIVES = ("ILSVRC2012_img_train.tar", "ILSVRC2012_img_val.tar")


class TfdsImages(Records):
    """One split of a TFDS data set, prepared on first use."""

    def __init__(self, name: str, split: str, tfds_dir: Path | None, manual_dir: Path | None):
        import tensorflow_datasets as tfds

        self._origin = f"{name}/{split}"
        self._lock = threading.Lock()
        root = _root(tfds_dir)
        with _without_cloud_lookup():
            builder = _builder(name, root)
            self._image_key, self._label_key = _feature_keys(name, builder.info.features)
            if not builder.is_prepared():
                builder = _prepare(name, builder, root, manual_dir or root / "downloads" / "manual")
        # Our decoder takes over, so that every source treats modes, rotation and size alike.
        self._records = _records(builder, split, {self._image_key: tfds.decode.SkipDecoding()})
        # TFDS gives the label -1 throughout a split whose labels are secret.
        if self._label_key and self.record(0)[1] < 0:
            self._label_key = None
        names = builder.info.features[self._label_key].names if self._label_key else ()
        self.class_names = tuple(names)
        listing = [str(len(self)), *self.class_names]
        self._settle(self._origin, Request(), listing, len(self) * len(self.record(0)[0]))

    def __len__(self) -> int:
        return len(self._records)

    def _identity(self, record: Any, label: int) -> bytes:
        return b"%d:%b" % (label, record)

    def name(self, index: int) -> str:
        return f"{self._origin}[{index}]"

    def record(self, index: int) -> tuple[bytes, int]:
        with self._lock:  # TFDS opens each shard on first use, and promises no thread safety.
            record = self._records[index]
        return record[self._image_key], int(record[self._label_key]) if self._label_key else 0


def is_tfds_name(source: str, tfds_dir: Path | None) -> bool:
    """Whether `source` is prepared on disk or known to the installed TFDS. Uses no network."""
    if not (match := NAME.fullmatch(source)):
        return False
    if (_root(tfds_dir) / match["family"]).is_dir():
        return True
    import tensorflow_datasets as tfds

    return match["family"] in tfds.list_builders(with_community_datasets=False)


def _root(tfds_dir: Path | None) -> Path:
    return Path(tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()


@contextlib.contextmanager
def _without_cloud_lookup() -> Iterator[None]:
    """TFDS asks a cloud bucket about any unprepared data set, which stalls a machine offline."""
    from tensorflow_datasets.core.utils import gcs_utils

    before = gcs_utils._is_gcs_disabled  # There is no public switch.
    gcs_utils._is_gcs_disabled = True
    try:
        yield
    finally:
        gcs_utils._is_gcs_disabled = before


def _builder(name: str, root: Path) -> Any:
    import tensorflow_datasets as tfds

    try:
        return tfds.builder(name, data_dir=root)
    except ImportError as error:
        raise _needs_extra(name, error.name or "TensorFlow") from error
    except (ValueError, AssertionError) as error:  # an unknown name, config or version
        raise InputError(
            f"data.source: TFDS cannot open {name!r} in {root}. Check the name, config and "
            f"version, and --config.data.tfds_dir=DIR. TFDS says: {str(error)[:400]}"
        ) from None


def _feature_keys(name: str, features: Any) -> tuple[str, str | None]:
    import tensorflow_datasets as tfds

    def find(kind: type, usual_key: str) -> str | None:
        items = features.items() if isinstance(features, tfds.features.FeaturesDict) else ()
        keys = [key for key, feature in items if isinstance(feature, kind)]
        return usual_key if usual_key in keys else min(keys, default=None)

    if (image_key := find(tfds.features.Image, "image")) is None:
        raise InputError(
            f"data.source: the TFDS data set {name!r} has no image feature. Choose one that has, "
            "such as --config.data.source=cifar10."
        )
    return image_key, find(tfds.features.ClassLabel, "label")


def _prepare(name: str, builder: Any, root: Path, manual_dir: Path) -> Any:
    import tensorflow_datasets as tfds

    _check_manual_download(builder, manual_dir)
    if importlib.util.find_spec("tensorflow"):
        tensorflow = importlib.import_module("tensorflow")
        # Otherwise it takes the GPU's memory from JAX. Too late if the caller already started it.
        with contextlib.suppress(RuntimeError):
            tensorflow.config.set_visible_devices([], "GPU")
    elif type(builder).__module__.startswith("tensorflow_datasets."):
        raise _needs_extra(name, "TensorFlow")  # now, rather than after the download
    config = tfds.download.DownloadConfig(manual_dir=manual_dir, try_download_gcs=False)
    try:
        builder.download_and_prepare(download_config=config, file_format="array_record")
    except ImportError as error:
        raise _needs_extra(name, error.name or "TensorFlow") from error
    except (OSError, tfds.download.DownloadError) as error:
        raise InputError(
            f"data.source: TFDS could not download and prepare {name!r} in {root} ({error}). "
            "Check the network and the disk, or point --config.data.source=PATH at a local copy."
        ) from error
    return builder


def _check_manual_download(builder: Any, manual_dir: Path) -> None:
    if builder.name == "imagenet2012":
        if all((manual_dir / archive).is_file() for archive in IMAGENET_ARCHIVES):
            return
        advice = f"Download {' and '.join(IMAGENET_ARCHIVES)} from https://image-net.org."
    elif builder.MANUAL_DOWNLOAD_INSTRUCTIONS and not any(manual_dir.glob("*")):
        advice = "TFDS says: " + " ".join(builder.MANUAL_DOWNLOAD_INSTRUCTIONS.split())
    else:
        return
    raise FileNotFoundError(
        f"data.source: {builder.name} needs a manual download, which is not in {manual_dir}. "
        f"{advice} Then pass their folder as --config.data.manual_dir=DIR. Or use a prepared copy "
        "with --config.data.tfds_dir=DIR, or a folder of images with --config.data.source=PATH."
    )


def _needs_extra(name: str, package: str) -> InputError:
    return InputError(
        f"data.source: {name!r} is not prepared yet, and TFDS needs {package} to prepare it. "
        "Install hdm-jax with its [tfds] extra (pip install '.[tfds]' in the checkout). Or use a "
        "prepared copy with --config.data.tfds_dir=DIR, or files with --config.data.source=PATH."
    )


def _records(builder: Any, split: str, decoders: dict[str, Any]) -> Any:
    try:
        count = builder.info.splits[split].num_examples
    except (KeyError, ValueError, AssertionError):
        count = 0
    if count == 0:
        raise InputError(
            f"data.split must be one of {', '.join(map(str, builder.info.splits))} for "
            f"{builder.name}, or a slice with images in it; got {split!r}. "
            "Choose with --config.data.split=NAME."
        )
    try:
        return builder.as_data_source(split, decoders=decoders)
    except (NotImplementedError, ValueError):
        raise InputError(
            f"data.source: {builder.data_dir} is prepared as TFRecord, which has no random access. "
            "Pass a new folder as --config.data.tfds_dir=DIR to prepare it as ArrayRecord."
        ) from None
