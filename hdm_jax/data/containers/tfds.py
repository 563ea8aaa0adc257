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

from hdm_jax.data.array_records import ArrayRecords
from hdm_jax.data.faults import unusable
from hdm_jax.data.labels import image_column, label_column
from hdm_jax.data.records import Records
from hdm_jax.data.request import Request
from hdm_jax.errors import InputError
from hdm_jax.spelling import spell

NAME = re.compile(r"(?P<family>[a-z][a-z0-9_]*)(/[\w.-]+)?(:[\d*]+\.[\d*]+\.[\d*]+)?")
IMAGENET_ARCHIVES = ("ILSVRC2012_img_train.tar", "ILSVRC2012_img_val.tar")


class TfdsImages(Records):
    """One split of a TFDS data set, prepared on first use."""

    def __init__(
        self,
        name: str,
        split: str,
        tfds_dir: Path | None,
        manual_dir: Path | None,
        request: Request | None = None,
    ) -> None:
        if fault := _import_fault():
            raise _cannot_import(name, fault)
        import tensorflow_datasets as tfds

        self._origin, request = f"{name}/{split}", request or Request()
        root = _root(tfds_dir)
        with _without_cloud_lookup():
            builder = _builder(name, root)
            self._image_key, self._label_key = _feature_keys(name, builder.info.features, request)
            if not builder.is_prepared():
                builder = _prepare(name, builder, root, manual_dir or root / "downloads" / "manual")
        request.findings.splits = tuple(map(str, builder.info.splits))
        # Our decoder takes over, so that every source treats modes, rotation and size alike.
        self._records = _records(builder, split, {self._image_key: tfds.decode.SkipDecoding()})
        # TFDS's own readers promise no thread safety, and never close a shard.
        self._lock: Any = threading.Lock()
        if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
            self._records.data_source = ArrayRecords(builder.info.splits[split].file_instructions)
            self._lock = contextlib.nullcontext()
        # TFDS gives the label -1 throughout a split whose labels are secret.
        if self._label_key and self.record(0)[1] < 0:
            self._label_key = None
        names = tuple(builder.info.features[self._label_key].names) if self._label_key else ()
        listing = [str(len(self)), *names]
        self._settle(self._origin, request, listing, len(self) * len(self.record(0)[0]))
        self.class_names = with_imagenet_names(names)

    def __len__(self) -> int:
        return len(self._records)

    def record(self, index: int) -> tuple[bytes, int]:
        with self._lock:
            record = self._records[index]
        return record[self._image_key], int(record[self._label_key]) if self._label_key else 0

    def name(self, index: int) -> str:
        return f"{self._origin}[{index}]"

    def _identity(self, record: Any, label: int) -> bytes:
        return b"%d:%b" % (label, record)


def open_tfds(name: str, request: Request) -> TfdsImages:
    return TfdsImages(name, request.split, request.tfds_dir, request.manual_dir, request)


def is_tfds_name(source: str, tfds_dir: Path | None) -> bool:
    """Whether `source` is prepared on disk or known to the installed TFDS. Uses no network."""
    if not (match := NAME.fullmatch(source)):
        return False
    if (_root(tfds_dir) / match["family"]).is_dir():
        return True
    if _import_fault():
        return _is_in_package(match["family"])
    import tensorflow_datasets as tfds

    return match["family"] in tfds.list_builders(with_community_datasets=False)


def _import_fault() -> Exception | None:
    try:
        # TFDS would only log this one's traceback, and then lack most of its functions.
        importlib.import_module("tensorflow_metadata.proto.v0.statistics_pb2")
        importlib.import_module("tensorflow_metadata.proto.v0.anomalies_pb2")
        importlib.import_module("tensorflow_datasets.public_api")
    except Exception as error:
        return error
    return None


def _is_in_package(family: str) -> bool:
    """Whether TFDS ships a data set, going by its files, for when it cannot be imported."""
    spec = importlib.util.find_spec("tensorflow_datasets")
    root = Path(spec.origin).parent if spec and spec.origin else None
    places = f"datasets/{family}/*_builder.py", f"url_checksums/{family}.txt", f"image*/{family}.py"
    return root is not None and any(any(root.glob(place)) for place in places)


def _cannot_import(name: str, fault: Exception) -> InputError:
    fix = "pip install --upgrade tensorflow-datasets"
    if "protobuf" in str(fault).lower():  # as on Colab
        fix = "pip install 'tensorflow-metadata<1.17.3'"
    return unusable(
        f"{name!r} is a TFDS data set, but TFDS cannot be imported ({str(fault)[:200]}). Run "
        f"`{fix}` and restart Python. Or do without TFDS: point {spell('data.source', 'PATH')} at "
        "the data set's own archive, or give its Hugging Face name."
    )


def with_imagenet_names(ids: tuple[str, ...]) -> tuple[str, ...]:
    """ImageNet's labels are WordNet ids. TFDS has their words, in order, with another data set."""
    if not (len(ids) == 1000 and ids[0] == "n01440764" and list(ids) == sorted(ids)):
        return ids
    try:
        from tensorflow_datasets.datasets.siscore.labels import IMAGENET_LABELS_LIST as words
    except ImportError:
        return ids
    return tuple(f"{wordnet_id}, {name}" for wordnet_id, name in zip(ids, words, strict=True))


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
        raise unusable(
            f"TFDS cannot open {name!r} in {root}. Check the name, config and version, and "
            f"{spell('data.tfds_dir')}. TFDS says: {str(error)[:400]}"
        ) from None


def _feature_keys(name: str, features: Any, request: Request) -> tuple[str, str | None]:
    import tensorflow_datasets as tfds

    def find(kind: type, usual_key: str) -> list[str]:
        """The likeliest first."""
        items = features.items() if isinstance(features, tfds.features.FeaturesDict) else ()
        keys = [key for key, feature in items if isinstance(feature, kind)]
        return sorted(keys, key=lambda key: (key != usual_key, key))

    images, classes = find(tfds.features.Image, "image"), find(tfds.features.ClassLabel, "label")
    if not images:
        raise unusable(
            f"the TFDS data set {name!r} has no image feature. Choose one that has, such as "
            f"{spell('data.source', 'cifar10')}."
        )
    images = images if request.images_from else images[:1]
    classes = classes if request.labels_from else classes[:1]
    return image_column(images, images, name, request), label_column(
        classes, classes, name, request
    )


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
        raise unusable(
            f"TFDS could not download and prepare {name!r} in {root} ({error}). Check the network "
            f"and the disk, or point {spell('data.source', 'PATH')} at a local copy."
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
        f"{spell('data.source')}: {builder.name} needs a manual download, which is not in "
        f"{manual_dir}. {advice} Then pass their folder as {spell('data.manual_dir', 'DIR')}. "
        + _other_ways()
    )


def _needs_extra(name: str, package: str) -> InputError:
    return unusable(
        f"{name!r} is not prepared yet, and TFDS needs {package} to prepare it. Install hdm-jax "
        f"with its [tfds] extra (pip install '.[tfds]' in the checkout). {_other_ways()}"
    )


def _other_ways() -> str:
    return (
        f"Or use a prepared copy with {spell('data.tfds_dir', 'DIR')}, or the data set's own "
        f"archive or a folder of images with {spell('data.source', 'PATH')}."
    )


def _records(builder: Any, split: str, decoders: dict[str, Any]) -> Any:
    try:
        count = builder.info.splits[split].num_examples
    except (KeyError, ValueError, AssertionError):
        count = 0
    if count == 0:
        raise InputError(
            f"{spell('data.split')} must be one of {', '.join(map(str, builder.info.splits))} for "
            f"{builder.name}, or a slice with images in it; got {split!r}. "
            f"Choose with {spell('data.split', 'NAME')}."
        )
    try:
        return builder.as_data_source(split, decoders=decoders)
    except (NotImplementedError, ValueError):
        raise unusable(
            f"{builder.data_dir} is prepared as TFRecord, which has no random access. Pass a new "
            f"folder as {spell('data.tfds_dir', 'DIR')} to prepare it as ArrayRecord."
        ) from None
