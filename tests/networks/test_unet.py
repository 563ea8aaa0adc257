import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import flat, random_weights

from hdm_jax import InputError
from hdm_jax.config import resolve
from hdm_jax.networks import UNet

SMALL = UNet(8, (1, 2), blocks=1, heads=2, groups=2, num_classes=3)
X = np.random.default_rng(0).normal(size=(2, 4, 6, 3)).astype(np.float32)
N, LABELS = np.array([1, 700]), np.array([0, 2])


@pytest.fixture(scope="module")
def weights():
    return random_weights(jax.eval_shape(SMALL.init, jax.random.key(0), X, N))


def test_defaults_are_ddpms_cifar10_network():
    shapes = jax.eval_shape(UNet().init, jax.random.key(0), jnp.zeros((1, 32, 32, 3)), N[:1])
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == 35_746_307


def test_each_image_follows_its_own_step_and_label(weights):
    apply = jax.jit(SMALL.apply)
    before = apply(weights, X, N, LABELS)
    assert before.shape == X.shape
    for n, labels in [(np.array([1, 300]), LABELS), (N, np.array([0, 1]))]:
        after = apply(weights, X, n, labels)
        np.testing.assert_array_equal(after[0], before[0])
        assert np.abs(after[1] - before[1]).max() > 1e-6
    np.testing.assert_allclose(apply(weights, X, N), apply(weights, X, N, np.full(2, 3)), atol=1e-6)


def test_bfloat16_keeps_weights_and_results_in_float32(weights):
    half = SMALL.clone(dtype="bfloat16")
    shapes = jax.eval_shape(half.init, jax.random.key(0), X, N)
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {np.dtype("float32")}
    actual, expected = (jax.jit(network.apply)(weights, X, N) for network in (half, SMALL))
    assert actual.dtype == jnp.float32
    assert 0 < np.abs(actual - expected).max() < 0.03 * np.abs(expected).max()


def test_rematerialisation_changes_no_gradient():
    plain = UNet(8, (1,), blocks=1, attention_levels=(), groups=2)
    weights = random_weights(jax.eval_shape(plain.init, jax.random.key(0), X, N))

    def gradient(network):
        def loss(weights):
            rngs = {"dropout": jax.random.key(1)}
            return (network.apply(weights, X, N, train=True, rngs=rngs) ** 2).mean()

        return flat(jax.jit(jax.grad(loss))(weights))

    np.testing.assert_allclose(gradient(plain.clone(remat=True)), gradient(plain), atol=1e-7)


def outputs(network, *images):
    n, apply = np.ones(1, int), jax.jit(network.apply)
    weights = random_weights(jax.eval_shape(network.init, jax.random.key(0), images[0][None], n))
    return [np.asarray(apply(weights, x[None], n))[0] for x in images]


@pytest.mark.parametrize(("periodic", "padding"), [((True, False), 0), ((False, True), 1)])
def test_rolling_a_periodic_axis_by_the_stride_rolls_the_result(periodic, padding):
    network = SMALL.clone(periodic=periodic, patch=2, downsample_padding=padding)
    x = np.random.default_rng(0).normal(size=(12, 12, 1)).astype(np.float32)
    plain, *rolled = outputs(network, x, np.roll(x, 4, axis=0), np.roll(x, 4, axis=1))
    for axis, wraps in enumerate(periodic):
        error = abs(rolled[axis] - np.roll(plain, 4, axis)).max()
        assert error < 1e-6 if wraps else error > 1e-2


def test_a_local_network_sees_only_a_neighbourhood():
    network = UNet(8, (1,), blocks=1, attention_levels=(), groups=2, local=True)
    x = np.random.default_rng(0).normal(size=(2, 20, 1)).astype(np.float32)
    before, after = outputs(network, x, x + 100 * (np.arange(20) == 0)[:, None])
    reach = 12  # Five residual blocks of two convolutions, and the first and the last.
    assert abs(after - before)[:, :3].min() > 0
    np.testing.assert_array_equal(after[:, reach + 1 :], before[:, reach + 1 :])


@pytest.mark.parametrize(
    ("model", "message"), [({}, "attention_levels"), ({"network": "transformer"}, "U-Net only")]
)
def test_a_local_network_with_attention_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        resolve({"model": {"local": True, **model}})
