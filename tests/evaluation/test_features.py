import dataclasses
import functools
import hashlib
import http.server
import os
import pickle
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from hdm_jax import InputError, feature_network, load_inception
from hdm_jax.checkpoints.torch_files import read_state_dict
from hdm_jax.errors import on_command_line
from hdm_jax.evaluation.exchange import preparation, read_statistics, write_statistics
from hdm_jax.evaluation.features import dinov2, inception
from hdm_jax.files import sha256

# Written by torch 2.14 in its two formats, from the tensors that the first test expects.
TORCH_FILES = sorted(Path(__file__).parent.glob("torch_files/*.pth"))


@pytest.mark.parametrize("name", ["legacy.pth", "zip.pth"])
def test_torch_files_are_read_without_torch(name):
    tensors = read_state_dict(Path(__file__).parent / "torch_files" / name)
    whole = np.arange(12, dtype=np.float32).reshape(3, 4)
    expected = {"whole": whole, "view": whole.T[1:], "count": np.int64(7)}
    assert list(tensors) == list(expected)
    for key, tensor in expected.items():
        np.testing.assert_array_equal(tensors[key], tensor, strict=True)


def test_a_pickle_cannot_run_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "weights.pth").write_bytes(pickle.dumps(MakesAFolder()))
    with pytest.raises(InputError, match=r"mkdir, which is never loaded"):
        read_state_dict(tmp_path / "weights.pth")
    assert not (tmp_path / "made").exists()


def test_cut_torch_files_are_refused(tmp_path):
    assert TORCH_FILES
    for file in TORCH_FILES:
        for length in (0, 100, -30):
            (tmp_path / "cut.pth").write_bytes(file.read_bytes()[:length])
            with pytest.raises(InputError, match="damaged"):
                read_state_dict(tmp_path / "cut.pth")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a loopback server offers as the standard weights."""
    (tmp_path / "weights.pth").write_bytes(b"standard")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(inception, "URL", f"http://127.0.0.1:{server.server_port}/weights.pth")
        monkeypatch.setattr(inception, "SHA256", hashlib.sha256(b"standard").hexdigest())
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "weights.pth"
        server.shutdown()


def test_the_weights_are_fetched_once_and_again_if_damaged(served):
    inception.download().write_bytes(b"damaged")
    assert inception.download().read_bytes() == b"standard"
    served.unlink()
    assert inception.download().read_bytes() == b"standard"


def test_a_bad_download_is_explained_and_not_kept(served, tmp_path):
    served.write_bytes(b"something else")
    with pytest.raises(InputError, match="wrong checksum"):
        load_inception()
    served.unlink()
    with pytest.raises(InputError, match=r"404.*pass it to load_inception"):
        load_inception()
    flag = on_command_line(["inception_weights"])
    with flag, pytest.raises(InputError, match=r"404.*--inception_weights"):
        load_inception()
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_local_weights_are_checked(tmp_path):
    with pytest.raises(FileNotFoundError, match="no Inception weights"):
        load_inception(tmp_path / "missing.pth")
    with pytest.raises(InputError, match="wrong checksum"):
        load_inception(TORCH_FILES[0])
    with pytest.raises(InputError, match="is not Inception-v3"):
        load_inception(TORCH_FILES[0], hashlib.sha256(TORCH_FILES[0].read_bytes()).hexdigest())


@pytest.mark.parametrize("size", [(20, 32), (400, 310)])
def test_inceptions_resize_has_no_half_pixel_shift(size):
    image = np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8)
    expected = image.astype(float)
    for axis, side in enumerate(size):
        resize = functools.partial(np.interp, np.arange(299) * side / 299, np.arange(side))
        expected = np.apply_along_axis(resize, axis, expected)
    np.testing.assert_allclose(inception.prepare(image), (expected - 128) / 128, atol=1e-5)


def test_dinov2s_positions_are_resized_as_its_authors_do():
    # From torch 2.13: interpolate(…, scale_factor=16.1 / 37, mode="bicubic"), every third value.
    expected = [0.63680, -0.94277, 1.01142, -0.87243, 0.55292, -0.11278]
    resized = dinov2._bicubic(37, 16) @ np.cos(1.3 * np.arange(37))
    np.testing.assert_allclose(resized[::3], expected, atol=2e-5)
    np.testing.assert_array_equal(dinov2._bicubic(16, 16), np.eye(16))


def test_statistics_from_before_that_resize_are_not_reused(tiny_dinov2, tmp_path):
    network, path = feature_network(tiny_dinov2), tmp_path / "statistics.npz"
    before = dataclasses.replace(network, checksum=sha256(Path(tiny_dinov2, "model.safetensors")))
    write_statistics(path, np.eye(8), before, preparation((8, 8, 3), True, "centre"))
    stored = read_statistics(path)
    assert stored.fits(before) and not stored.fits(network)
    assert "or the weights of" in stored.misfit(network)


def test_features_do_not_depend_on_the_batch_and_grey_is_rgb(tiny_dinov2):
    network = feature_network(tiny_dinov2)
    grey = np.random.default_rng(0).integers(256, size=(37, 8, 6, 1), dtype=np.uint8)
    features = network(grey)
    assert len(np.unique(features, axis=0)) == 37
    np.testing.assert_allclose(network(grey[30:].repeat(3, axis=3)), features[30:], atol=1e-3)


def test_features_at_another_side_are_named_and_cached_apart(tiny_dinov2):
    usual, half = dinov2.load_dinov2(tiny_dinov2), dinov2.load_dinov2(tiny_dinov2, side=112)
    assert half.name == f"{usual.name} at 112²"
    assert half.checksum != usual.checksum
    assert half(np.zeros((2, 8, 8, 3), np.uint8)).shape == (2, 8)
    with pytest.raises(InputError, match=r"^side must be a multiple of the patch, 56; got 100"):
        dinov2.load_dinov2(tiny_dinov2, side=100)


def test_other_folders_and_names_are_not_networks(tiny_dinov2, tmp_path):
    folder = shutil.copytree(tiny_dinov2, tmp_path / "cut")
    (folder / "model.safetensors").write_bytes(b"cut short")
    for path in (folder, tmp_path):
        with pytest.raises(InputError, match="is not a DINOv2 model"):
            feature_network(str(path))
    with pytest.raises(InputError, match="Unknown features 'inceptoin'"):
        feature_network("inceptoin")
