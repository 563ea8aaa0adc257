import dataclasses
import sys

import jax
import numpy as np
import pytest
from PIL import Image
from support import random_params, tiny_config

import hdm_jax
from hdm_jax import InputError, evaluate, frechet_distance
from hdm_jax.config import resolve
from hdm_jax.errors import on_command_line
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.evaluation.image_sets import model_data
from hdm_jax.model.building import build_spec
from hdm_jax.model.options import OPTIONS
from hdm_jax.pictures import save_image, to_bytes

pytestmark = pytest.mark.filterwarnings("ignore:Only .* images are on one side")

A, B = np.random.default_rng(0).integers(256, size=(2, 24, 8, 8, 3), dtype=np.uint8)
CORNER = FeatureNetwork(
    "corner",
    "c",
    3,
    lambda image: image / np.float32(255),
    lambda _, x: x[:, 0, 0],
    None,
    np.eye(3),
)
DISTANCE = frechet_distance(A[:, 0, 0] / 255, B[:, 0, 0] / 255)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def write_folder(folder, images):
    folder.mkdir()
    for index, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{index:02d}.png")
    return folder


def test_arrays_folders_and_npz_files_score_alike(tmp_path):
    np.savez(tmp_path / "a.npz", A)
    in_memory = A, A / 255, (A, [1] * 24), [{"image": Image.fromarray(image)} for image in A]
    for subject in (*in_memory, write_folder(tmp_path / "a", A), tmp_path / "a.npz"):
        (score,) = evaluate(subject, list(zip(B, range(24), strict=True)), CORNER, "frechet")
        assert score.value == pytest.approx(DISTANCE, rel=1e-5)
        assert (score.features, score.count, score.reference_count) == ("corner", 24, 24)


@pytest.mark.parametrize(
    ("name", "frechet", "kernel", "classifier"),
    [
        ("inception", "FID", "KID", "Inception Score"),
        ("facebook/dinov2-large", "FD-DINOv2", "Kernel distance", "Classifier score"),
        ("facebook/dinov2-small", "Fréchet distance", "Kernel distance", "Classifier score"),
    ],
)
def test_only_standard_networks_get_standard_names(name, frechet, kernel, classifier):
    with pytest.warns(UserWarning, match="Only 20 images"):
        scores = evaluate(A, B, dataclasses.replace(CORNER, name=name), reference_num=20)
    assert [s.metric for s in scores] == [frechet, kernel, "Precision", "Recall", classifier]


def test_reference_features_are_cached_by_content(tmp_path):
    seen = []
    network = dataclasses.replace(CORNER, prepare=lambda x: seen.append(1) or CORNER.prepare(x))

    def images_run(reference, network=network):
        seen.clear()
        evaluate(A, reference, network, "frechet")
        return len(seen)

    assert images_run(B) == 48
    assert images_run(write_folder(tmp_path / "the same", B)) == 24
    changed = B.copy()
    changed[13, 5, 5, 1] ^= 1
    assert images_run(changed) == 48
    assert images_run(B, dataclasses.replace(network, checksum="other weights")) == 48
    for file in (tmp_path / "cache").rglob("*.npy"):
        file.write_bytes(file.read_bytes()[:-8])
    assert images_run(B) == 48


def test_saved_files_have_guided_diffusions_layout_and_serve_as_references(tmp_path):
    images, statistics = tmp_path / "images.npz", tmp_path / "statistics.npz"
    evaluate(B, None, CORNER, save_images=images, save_statistics=statistics)
    with np.load(images) as stored, np.load(statistics) as moments:
        np.testing.assert_array_equal(stored["arr_0"], B, strict=True)
        np.testing.assert_allclose(moments["sigma"], np.cov(B[:, 0, 0].T / 255), atol=1e-7)
    (score,) = evaluate(A, statistics, CORNER, "frechet")
    assert (score.value, score.reference_count) == (pytest.approx(DISTANCE, rel=1e-5), 24)
    with pytest.raises(InputError, match="statistics of corner, which do not match"):
        evaluate(A, statistics, dataclasses.replace(CORNER, name="inception", checksum="i"))
    renamed = dataclasses.replace(CORNER, name="the same weights")
    assert evaluate(A, statistics, renamed, "frechet")[0].value == score.value
    with pytest.raises(InputError, match="kernel needs images as reference"):
        evaluate(A, statistics, CORNER, "kernel")


def test_unnamed_statistics_are_inceptions_and_other_networks_use_the_images(tmp_path):
    mu, sigma = hdm_jax.feature_statistics(A[:, 0, 0] / 255)
    np.savez(tmp_path / "batch.npz", B, mu=mu + 1, sigma=sigma)
    networks = [dataclasses.replace(CORNER, name="inception"), CORNER]
    scores = evaluate(A, tmp_path / "batch.npz", networks, "frechet")
    assert [score.value for score in scores] == pytest.approx([3, DISTANCE], rel=1e-5)


def test_statistics_of_images_that_were_prepared_otherwise_are_refused(tmp_path):
    evaluate(A, None, CORNER, save_statistics=(path := tmp_path / "8.npz"))
    assert evaluate(A, path, CORNER, "frechet")[0].value == pytest.approx(0, abs=1e-9)
    with pytest.raises(InputError, match="size 8×8, and the scored images have 4×4"):
        evaluate(A, path, CORNER, "frechet", shape=(4, 4))
    with pytest.raises(InputError, match=r"preprocessing .*profiles applied.*profiles ignored"):
        evaluate(A, path, CORNER, "frechet", data={"colour_profiles": False})


def test_a_likelihood_that_nobody_asked_for_is_announced_before_any_work(monkeypatch, capsys):
    monkeypatch.setattr(
        "hdm_jax.evaluation.picture_scoring.bits_per_dim", lambda *_, **__: sys.exit()
    )
    for metrics, is_announced in [(None, True), ("frechet,elbo", False)]:
        with on_command_line(["metrics"]), pytest.raises(SystemExit):
            evaluate(random_params(), B, CORNER, metrics, num=4)
        advice = "To skip it, give --metrics=frechet,kernel,precision_recall."
        assert (advice in capsys.readouterr().err) == is_announced


def test_a_model_is_scored_on_its_samples_against_its_own_data(trained):
    params, key = trained[1], jax.random.key(3)
    frechet, bits = evaluate(
        params, None, CORNER, ["frechet", "elbo"], key=key, num=8, reference_num=8
    )
    samples = to_bytes(hdm_jax.sample(params, key, 8))
    (expected,) = evaluate(samples, "digits", CORNER, "frechet", reference_num=8)
    assert frechet == expected
    assert (bits.metric, bits.features, bits.count) == ("Bits per dimension", None, 8)
    assert bits.value > 0


def test_grey_images_meet_a_colour_reference_in_grey_however_they_are_stored(trained, tmp_path):
    (drawn,) = evaluate(trained[1], B, CORNER, "frechet", num=8, save_images=tmp_path / "8.npz")
    assert evaluate(tmp_path / "8.npz", B, CORNER, "frechet") == [drawn]


def test_samples_with_many_channels_score_as_panels_without_their_grid(tmp_path):
    fields = np.concatenate([A, B[..., :2]], axis=3)
    for index, field in enumerate(fields / 255):
        save_image(field, tmp_path / "out" / f"{index:06}")
    hdm_jax.image_grid(fields).save(tmp_path / "out" / "grid.png")
    last_panel = dataclasses.replace(CORNER, name="inception", prepare=lambda x: x[:, 32:] / 1.0)
    darker, saved = fields & np.uint8([255, 255, 255, 255, 0]), tmp_path / "saved.npz"
    (score,) = evaluate(tmp_path / "out", darker, last_panel, "frechet", save_images=saved)
    levels = fields[:, 0, 0, 4]
    assert (score.metric, score.count) == ("Fréchet distance", 24)
    assert score.value == pytest.approx(3 * (levels.mean() ** 2 + levels.var(ddof=1)), rel=1e-4)
    np.testing.assert_array_equal(np.load(saved)["arr_0"], fields)


def test_each_side_has_its_own_split(tmp_path):
    np.savez(path := tmp_path / "a.npz", train_images=A[:9], test_images=A, val_images=B)
    (score,) = evaluate(path, path, CORNER, "frechet", image_split="test", split="val")
    assert score.value == pytest.approx(DISTANCE, rel=1e-5)


@pytest.mark.parametrize("name", sorted({*OPTIONS, "noise", "scale", "members"} - {"progress"}))
def test_every_sampling_argument_is_taken_for_a_model_only(name):
    with pytest.raises(InputError, match=f"Leave out {name}: only a model is sampled"):
        evaluate(A, B, CORNER, **{name: 2})


def test_held_out_images_are_not_training_images():
    config = tiny_config()
    config.data.update(subset=50, held_out=10)
    parts = (model_data(build_spec(resolve(config)), split) for split in ("train", "held_out"))
    training, held_out = ({image.tobytes() for image, _ in part} for part in parts)
    assert (len(training), len(held_out), len(training & held_out)) == (40, 10, 0)


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        (A[:0], {}, "at least one image"),
        (A * np.nan, {}, "finite floats in"),
        (A * 1.0, {}, "from 0 to 255"),
        (A[:3], {"metrics": "precision_recall"}, "at least 4 images on each side; got 3"),
        (A, {"metrics": "fid"}, "must be one of frechet"),
        (A, {"step": 3}, "Did you mean 'steps'"),
        (A, {"metrics": "elbo"}, "elbo needs a model"),
        (A, {"data": {"helld_out": 1}}, "Did you mean 'held_out'"),
        (A, {"split": "held_out"}, r"Set some aside with data\.held_out"),
    ],
)
def test_bad_input_is_refused(subject, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(subject, B, CORNER, **options)


def test_images_of_mixed_sizes_need_a_size(tmp_path):
    folder = write_folder(tmp_path / "mixed", [*A, A[0, :5]])
    with pytest.raises(InputError, match=r"no single size.* as shape"):
        evaluate(folder, B, CORNER)
    assert evaluate(folder, B, CORNER, "frechet", shape=(8, 8, 3))[0].count == 25
