# mypy: disable-error-code="import-untyped"
"""TensorFlow Datasets. Prepared data is read without TensorFlow, which only preparing needs."""

import contextlib
import functools
import importlib.util
import os
import re
import threading
from pathlib import Path
from typing import Any

from hdm_jax.data.errors import unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.sources.array_records import ArrayRecords
from hdm_jax.data.table import Column, Table
from hdm_jax.errors import InputError, spell

NAME = re.compile(r"(?P<family>[a-z][a-z0-9_]*)(/[\w.-]+)?(:[\d*]+\.[\d*]+\.[\d*]+)?")


def is_tfds_name(source: str, options: DataOptions) -> bool:
    """Tells, without the network, whether `source` is prepared or known to the installed TFDS."""
    if not (match := NAME.fullmatch(source)):
        return False
    if (_data_folder(options) / (family := match["family"])).is_dir():
        return True
    if not import_fault():
        import tensorflow_datasets as tfds

        return family in tfds.list_builders(with_community_datasets=False)
    spec = importlib.util.find_spec("tensorflow_datasets")
    places = f"datasets/{family}/*_builder.py", f"url_checksums/{family}.txt", f"image*/{family}.py"
    return bool(
        spec and spec.origin and any(any(Path(spec.origin).parent.glob(place)) for place in places)
    )


def read_tfds(name: str, options: DataOptions) -> Table:
    """Reads one split of a TFDS data set, which is prepared on first use."""
    if fault := import_fault():
        step = "On Colab, run `pip install 'tensorflow-metadata<1.17.3'` and restart"
        raise _refusal(f"TFDS cannot be imported ({str(fault)[:200]}). {step}")
    import tensorflow_datasets as tfds

    split, root = options.split, _data_folder(options)
    builder = _builder(name, root)
    is_dict = isinstance(builder.info.features, tfds.features.FeaturesDict)
    features = builder.info.features.items() if is_dict else ()
    pictures = [key for key, feature in features if isinstance(feature, tfds.features.Image)]
    if not pictures:
        raise unusable(f"the TFDS data set {name!r} has no image feature. Choose one that has.")
    if not builder.is_prepared():
        _prepare(builder, options.manual_dir or root / "downloads" / "manual")
    # Our decoder takes over, so that every source treats modes, rotation and size alike.
    rows = _records(builder, split, {key: tfds.decode.SkipDecoding() for key in pictures})
    # TFDS's own readers promise no thread safety, and never close a shard.
    lock: Any = threading.Lock()
    if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
        rows.data_source = ArrayRecords(builder.info.splits[split].file_instructions)
        lock = contextlib.nullcontext()

    @functools.lru_cache(maxsize=64)  # An image and its label are read one after the other.
    def row(index: int) -> Any:
        with lock:
            return rows[index]

    def column(key: str, feature: Any) -> Column:
        names = feature.names if isinstance(feature, tfds.features.ClassLabel) else ()
        return Column(
            lambda index: row(index)[key],
            holds_images=key in pictures,
            nbytes=len(rows) * len(row(0)[key]) if key in pictures else 0,
            class_names=_with_imagenet_names(tuple(names)),
        )

    # Only a class label is a class, so other features are read just as given values.
    columns = {
        key: column(key, feature)
        for key, feature in builder.info.features.items()
        if key in (*pictures, *options.given_columns) or type(feature) is tfds.features.ClassLabel
    }
    origin, known = f"{name}/{split}", tuple(map(str, builder.info.splits))
    return Table(origin, len(rows), columns, lambda index: f"{origin}[{index}]", splits=known)


def import_fault() -> Exception | None:
    try:
        # TFDS would only log this one's traceback, and then lack most of its functions.
        importlib.import_module("tensorflow_metadata.proto.v0.statistics_pb2")
        importlib.import_module("tensorflow_metadata.proto.v0.anomalies_pb2")
        importlib.import_module("tensorflow_datasets.public_api")
    except Exception as error:
        return error
    return None


def _data_folder(options: DataOptions) -> Path:
    folder = options.tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
    return Path(folder).expanduser()


def _with_imagenet_names(ids: tuple[str, ...]) -> tuple[str, ...]:
    """Adds the words to ImageNet's WordNet ids. TFDS has them, in order, in another data set."""
    if not (len(ids) == 1000 and ids[0] == "n01440764" and list(ids) == sorted(ids)):
        return ids
    try:
        from tensorflow_datasets.datasets.siscore.labels import IMAGENET_LABELS_LIST as words
    except ImportError:
        return ids
    return tuple(f"{wordnet_id}, {name}" for wordnet_id, name in zip(ids, words, strict=True))


def _builder(name: str, root: Path) -> Any:
    import tensorflow_datasets as tfds

    try:
        return tfds.builder(name, data_dir=root)
    except (ValueError, AssertionError, ImportError) as error:
        raise _refusal(
            f"TFDS cannot open {name!r} in {root} ({str(error)[:400]}). Check the name, config "
            "and version"
        ) from None


def _prepare(builder: Any, manual_dir: Path) -> None:
    import tensorflow_datasets as tfds

    if builder.MANUAL_DOWNLOAD_INSTRUCTIONS and not any(manual_dir.glob("*")):
        raise _refusal(
            f"{builder.name} needs a manual download. TFDS says: "
            f"{' '.join(builder.MANUAL_DOWNLOAD_INSTRUCTIONS.split())} Then pass that folder as "
            f"{spell('data.manual_dir', 'DIR')}"
        )
    if importlib.util.find_spec("tensorflow"):
        # Otherwise it takes the GPU's memory from JAX. Too late if the caller already started it.
        with contextlib.suppress(RuntimeError):
            importlib.import_module("tensorflow").config.set_visible_devices([], "GPU")
    elif type(builder).__module__.startswith("tensorflow_datasets."):  # before the download
        raise _refusal(
            f"TFDS needs TensorFlow to prepare {builder.name}. Install hdm-jax with its [tfds] "
            "extra (pip install '.[tfds]' in the checkout)"
        )
    config = tfds.download.DownloadConfig(manual_dir=manual_dir, try_download_gcs=False)
    try:
        builder.download_and_prepare(download_config=config, file_format="array_record")
    except (OSError, ImportError, tfds.download.DownloadError) as error:
        raise _refusal(f"TFDS could not download and prepare {builder.name} ({error})") from error


def _refusal(reason: str) -> InputError:
    return unusable(
        f"{reason}. A prepared copy can be given as {spell('data.tfds_dir', 'DIR')}, and the data "
        f"set's own archive as {spell('data.source', 'PATH')}."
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
