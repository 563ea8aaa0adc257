import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import flat, random_weights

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
