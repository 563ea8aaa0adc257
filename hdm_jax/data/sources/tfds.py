# mypy: disable-error-code="import-untyped"
"""TensorFlow Datasets. Prepared data is read without TensorFlow, which only preparing needs."""

import bisect
import contextlib
import functools
import importlib.util
import itertools
import os
import re
import sys
import threading
from pathlib import Path
from typing import Any

from hdm_jax.data.errors import unusable
from hdm_jax.data.options import DataOptions
from hdm_jax.data.table import Column, Table
from hdm_jax.errors import spell

NAME = re.compile(r"(?P<family>[a-z][a-z0-9_]*)(/[\w.-]+)?(:[\d*]+\.[\d*]+\.[\d*]+)?")
# TFDS keeps every shard open. ImageNet has 1,024, which is also the usual limit on open files.
OPEN_FILES = 8192


def is_tfds_name(source: str, options: DataOptions) -> bool:
    """Tells, without the network, whether `source` is prepared or known to the installed TFDS."""
    if not (match := NAME.fullmatch(source)):
        return False
    if import_fault():  # Nothing can tell, so a plain name gets the advice on mending it.
        return "/" not in source
    import tensorflow_datasets as tfds

    is_prepared = (_data_folder(options) / match["family"]).is_dir()
    return is_prepared or match["family"] in tfds.list_builders(with_community_datasets=False)


def read_tfds(name: str, options: DataOptions) -> Table:
    """Reads one split of a TFDS data set, which is prepared on first use."""
    if fault := import_fault():
        raise FileNotFoundError(
            f"{spell('data.source')}: the folder or file {name} does not exist. Set "
            f"{spell('data.source', 'PATH')} to one that does. If it is a TFDS name, TFDS cannot "
            f"be imported ({str(fault)[:200]}). On Colab, run "
            "`pip install 'tensorflow-metadata<1.17.3'` and restart."
        )
    import tensorflow_datasets as tfds

    try:
        builder = tfds.builder(name, data_dir=_data_folder(options))
        features = dict(builder.info.features.items())
        pictures = [key for key in features if isinstance(features[key], tfds.features.Image)]
        if not pictures:
            raise ValueError("It has no image feature.")
        if not builder.is_prepared():
            _prepare(builder, options.manual_dir or _data_folder(options) / "downloads/manual")
        shards = builder.info.splits[options.split].file_instructions
        # Our decoder takes over, so that every source treats modes, rotation and size alike.
        rows = builder.as_data_source(
            options.split, decoders={key: tfds.decode.SkipDecoding() for key in pictures}
        )
    except Exception as error:  # It has many types for a wrong name, split, format or download.
        raise unusable(
            f"TFDS cannot give {name!r}: {' '.join(str(error).split())[:800]} Check the name and "
            f"{spell('data.split')}. Give data prepared as ArrayRecord, or a new folder, as "
            f"{spell('data.tfds_dir', 'DIR')}, or the set's own archive as {spell('data.source')}."
        ) from error
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(OPEN_FILES, hard)), hard))
    ends = list(itertools.accumulate(shard.take for shard in shards))
    locks = [threading.Lock() for _ in shards]  # A shard's reader promises no thread safety.

    @functools.lru_cache(maxsize=64)  # An image and its label are read one after the other.
    def row(index: int) -> Any:
        with locks[bisect.bisect_right(ends, index)]:
            return rows[index]

    def column(key: str) -> Column:
        return Column(
            lambda index: row(index)[key],
            holds_images=key in pictures,
            nbytes=len(rows) * len(row(0)[key]) if key in pictures else 0,
            class_names=_with_imagenet_names(tuple(getattr(features[key], "names", ()))),
        )

    # Only a class label is a class, so other features are read just as given values.
    classes = [key for key in features if type(features[key]) is tfds.features.ClassLabel]
    wanted = {*pictures, *classes, *options.given_columns}
    columns = {key: column(key) for key in features if key in wanted and len(rows)}
    origin, known = f"{name}/{options.split}", tuple(map(str, builder.info.splits))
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
    from tensorflow_datasets.datasets.siscore.labels import IMAGENET_LABELS_LIST as words

    return tuple(f"{wordnet_id}, {name}" for wordnet_id, name in zip(ids, words, strict=True))


def _prepare(builder: Any, manual_dir: Path) -> None:
    import tensorflow_datasets as tfds

    if (instructions := builder.MANUAL_DOWNLOAD_INSTRUCTIONS) and not any(manual_dir.glob("*")):
        setting = spell("data.manual_dir", "DIR")
        raise FileNotFoundError(f"It needs a manual download, given as {setting}. {instructions}")
    if importlib.util.find_spec("tensorflow"):
        # Otherwise it takes the GPU's memory from JAX. Too late if the caller already started it.
        with contextlib.suppress(RuntimeError):
            importlib.import_module("tensorflow").config.set_visible_devices([], "GPU")
    elif type(builder).__module__.startswith("tensorflow_datasets."):  # before the download
        raise ImportError(
            "It needs TensorFlow to prepare it. Install hdm-jax with its [tfds] extra (pip install "
            "'.[tfds]' in the checkout)."
        )
    config = tfds.download.DownloadConfig(manual_dir=manual_dir, try_download_gcs=False)
    builder.download_and_prepare(download_config=config, file_format="array_record")
