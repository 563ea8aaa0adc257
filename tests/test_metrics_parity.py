"""Optional: our networks and metrics against torch-fidelity and transformers.

Run after `pip install -e '.[test,parity]'`. It downloads facebook/dinov2-small.
"""

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_images

import hdm_jax
from hdm_jax.evaluation.features import inception, load_dinov2
from hdm_jax.files import sha256

fidelity = pytest.importorskip("torch_fidelity")
torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.filterwarnings("ignore:Only .* im")]


def crops(seed, count, height=32, width=32):
    random, photos = np.random.default_rng(seed), load_sample_images().images
    corners = random.integers((427 - height, 640 - width), size=(count, 2))
    return np.stack(
        [photos[i % 2][y : y + height, x : x + width] for i, (y, x) in enumerate(corners)]
    )


def channels_first(images):
    return torch.from_numpy(images).permute(0, 3, 1, 2).contiguous()


class Images(torch.utils.data.Dataset):
    def __init__(self, images):
        self.images = channels_first(images)

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.images[index]


def relative_error(ours, theirs):
    return np.abs(ours - np.asarray(theirs)).max() / np.abs(np.asarray(theirs)).max()


@pytest.fixture(scope="module")
def peer():
    """Their Inception with random weights, and norms fitted so that images stay distinct."""
    extractor = fidelity.FeatureExtractorInceptionV3
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "load", lambda *_, **__: None)
        patch.setattr(extractor, "load_state_dict", lambda *_: None)
        torch.manual_seed(0)
        network = extractor("inception", ["2048", "logits_unbiased"], "no file")
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.weight.uniform_(0.5, 1.5)
            layer.bias.uniform_(0, 1)
            layer.momentum = 1
    network.fc.weight *= 20
    network.train()(channels_first(crops(9, 8)))
    return network.eval()


@pytest.fixture(scope="module")
def weights(peer, tmp_path_factory):
    path = tmp_path_factory.mktemp("inception") / "weights.pth"
    torch.save(peer.state_dict(), path, _use_new_zipfile_serialization=False)
    return path


def test_inceptions_features_and_logits(peer, weights, tmp_path):
    torch.save(peer.state_dict(), tmp_path / "zip.pth")
    for path, size in [(weights, (32, 32)), (tmp_path / "zip.pth", (350, 420))]:
        network, images = hdm_jax.load_inception(path, sha256(path)), crops(0, 4, *size)
        features, logits = peer(channels_first(images))
        assert network.name != "inception"
        assert relative_error(network(images)[::-1], features) > 0.05
        assert relative_error(network(images), features) < 1e-3
        assert relative_error(network(images) @ network.classifier, logits) < 1e-3


def test_every_score_from_images(weights, monkeypatch):
    monkeypatch.setattr(inception, "SHA256", sha256(weights))
    generated, real = crops(1, 30, 24, 24) // 2 + 40, crops(2, 30, 24, 24)
    scores = hdm_jax.evaluate(generated, real, hdm_jax.load_inception(weights))
    theirs = fidelity.calculate_metrics(
        input1=Images(generated),
        input2=Images(real),
        **dict.fromkeys(("fid", "kid", "prc", "isc"), True),
        kid_subset_size=30,
        feature_extractor="inception-v3-compat",
        feature_extractor_weights_path=str(weights),
        cuda=False,
        cache=False,
        save_cpu_ram=True,
    )
    names = {
        "FID": "frechet_inception_distance",
        "KID": "kernel_inception_distance_mean",
        "Precision": "precision",
        "Recall": "recall",
        "Inception Score": "inception_score_mean",
    }
    expected = {ours: theirs[name] for ours, name in names.items()}
    assert {score.metric: score.value for score in scores} == pytest.approx(expected, rel=1e-3)


def test_scores_over_subsets_of_many_features():
    a, b = np.random.default_rng(0).normal(size=(2, 1503, 12)).astype(np.float32)
    b *= 1.4
    tensors = torch.from_numpy(a), torch.from_numpy(b)
    kid = fidelity.metric_kid.kid_features_to_metric(*tensors)
    assert hdm_jax.kernel_distance(a, b) == pytest.approx(tuple(kid.values()), rel=1e-3)
    score = fidelity.metric_isc.isc_features_to_metric(tensors[0])
    assert hdm_jax.inception_score(a) == pytest.approx(tuple(score.values()), rel=1e-3)
    shares = fidelity.metric_prc.prc_features_to_metric(*tensors)
    assert hdm_jax.precision_recall(a, b) == pytest.approx(tuple(shares.values())[:2], rel=1e-3)


@pytest.mark.parametrize(("size", "side"), [((32, 32), 224), ((350, 420), 224), ((32, 32), 112)])
def test_dinov2_small(size, side, monkeypatch):
    name, images = "facebook/dinov2-small", crops(0, 4, *size)
    processor = transformers.AutoImageProcessor.from_pretrained(name)
    resized = [Image.fromarray(x).resize((side, side), Image.Resampling.BICUBIC) for x in images]
    inputs = processor(resized, do_resize=False, do_center_crop=False, return_tensors="pt")
    model, ours = transformers.Dinov2Model.from_pretrained(name), load_dinov2(name, side)
    interpolate = torch.nn.functional.interpolate

    def as_published(grid, size, **options):
        return interpolate(grid, scale_factor=(side // 14 + 0.1) / 37, **options)

    with torch.no_grad():
        assert relative_error(ours(images), model(**inputs).pooler_output) > 3e-3
        monkeypatch.setattr(torch.nn.functional, "interpolate", as_published)
        assert relative_error(ours(images), model(**inputs).pooler_output) < 1e-4
