# mypy: disable-error-code="import-untyped"
"""TensorFlow Datasets. Prepared data is read without TensorFlow, which only preparing needs."""

import contextlib
import importlib.util
import threading
from pathlib import Path
from typing import Any

from hdm_jax.data.discover.containers import Found
from hdm_jax.data.discover.labels import label_column, named_column, unread_arrays
from hdm_jax.data.discover.tfds_names import data_folder, import_fault
from hdm_jax.data.errors import unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.readers.array_records import ArrayRecords
from hdm_jax.data.readers.arrays import joined_cells
from hdm_jax.data.source import Identity, Notes, Record, Source
from hdm_jax.errors import InputError, spell

IMAGENET_ARCHIVES = ("ILSVRC2012_img_train.tar", "ILSVRC2012_img_val.tar")


def read_tfds(found: Found, options: DataOptions) -> Source:
    """Reads one split of a TFDS data set, which is prepared on first use."""
    name, split, root = found.origin, options.split, data_folder(options.tfds_dir)
    if fault := import_fault():
        raise _cannot_import(name, fault)
    import tensorflow_datasets as tfds

    builder = _builder(name, root)
    image_key, label_key, notes = _feature_keys(name, builder.info.features, options)
    if not builder.is_prepared():
        builder = _prepare(name, builder, root, options.manual_dir or root / "downloads" / "manual")
    features = builder.info.features
    given_keys = options.given_columns if features.keys() >= set(options.given_columns) else ()
    # Our decoder takes over, so that every source treats modes, rotation and size alike.
    pictures = [k for k in (image_key, *given_keys) if isinstance(features[k], tfds.features.Image)]
    rows = _records(builder, split, {key: tfds.decode.SkipDecoding() for key in pictures})
    # TFDS's own readers promise no thread safety, and never close a shard.
    lock: Any = threading.Lock()
    if builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
        rows.data_source = ArrayRecords(builder.info.splits[split].file_instructions)
        lock = contextlib.nullcontext()
    if label_key and rows[0][label_key] < 0:  # The labels of this split are not published.
        label_key = None
    classes = tuple(features[label_key].names) if label_key else ()

    def record(index: int) -> Record:
        with lock:
            row = rows[index]
        label = int(row[label_key]) if label_key else 0
        return Record(row[image_key], label, joined_cells([row[key] for key in given_keys]))

    count = len(rows)
    return Source(
        f"{name}/{split}",
        count,
        record,
        lambda index: f"{name}/{split}[{index}]",
        Identity(lambda: [str(count), *classes], count * len(record(0).image), with_labels=True),
        class_names=with_imagenet_names(classes),
        notes=Notes(splits=tuple(map(str, builder.info.splits))) + notes,
        has_given=bool(given_keys),
    )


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
    except ImportError as error:
        raise _needs_extra(name, error.name or "TensorFlow") from error
    except (ValueError, AssertionError) as error:  # an unknown name, config or version
        raise unusable(
            f"TFDS cannot open {name!r} in {root}. Check the name, config and version, and "
            f"{spell('data.tfds_dir')}. TFDS says: {str(error)[:400]}"
        ) from None


def _feature_keys(name: str, features: Any, options: DataOptions) -> tuple[str, str | None, Notes]:
    import tensorflow_datasets as tfds

    def find(kind: type, usual_key: str) -> list[str]:
        """Lists the features of one kind, the likeliest first."""
        items = features.items() if isinstance(features, tfds.features.FeaturesDict) else ()
        keys = [key for key, feature in items if isinstance(feature, kind)]
        keys = [key for key in keys if key not in options.given_columns]
        return sorted(keys, key=lambda key: (key != usual_key, key))

    images, classes = find(tfds.features.Image, "image"), find(tfds.features.ClassLabel, "label")
    if not images:
        raise unusable(
            f"the TFDS data set {name!r} has no image feature. Choose one that has, such as "
            f"{spell('data.source', 'cifar10')}."
        )
    image_key = named_column("data.images_from", options.images_from or images[0], images, name)
    classes = classes if options.labels_from else classes[:1]
    label_key, _ = label_column(classes, classes, name, options)
    others = [key for key in images if key != image_key]
    return image_key, label_key, unread_arrays(image_key, others, name, options)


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
