import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from hdm_jax import InputError, devices
from hdm_jax.checkpoints.trees import checksum

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

WIDE = ["float32", "int32", "uint32", "float64", "int64", "complex64"]
NARROW = ["bfloat16", "float16", "float8_e4m3fn", "int16", "int8", "uint8", "bool"]


def random_bits(dtype, shape):
    dtype = jnp.dtype(dtype)
    size = dtype.itemsize * int(np.prod(shape))
    data = np.random.default_rng(0).integers(2 if dtype == "bool" else 120, size=size, dtype="u1")
    return data.view(dtype).reshape(shape)


@pytest.mark.parametrize("dtype", WIDE + NARROW)
@pytest.mark.devices
def test_the_checksum_is_the_sum_of_words_on_any_devices(dtype):
    array = random_bits(dtype, (8, 3))
    data, size = array.tobytes(), min(array.itemsize, 4)
    words = [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]
    with enable_x64(True):
        sharded = jax.device_put(array, devices.by_batch(devices.make_mesh()))
        assert checksum(sharded) == sum(words) % 2**32
        assert checksum([array[0, 0]]) == sum(words[: array.itemsize // size]) % 2**32


@pytest.mark.devices
def test_whatever_an_optimiser_holds_comes_back(run):
    everywhere = devices.replicated(devices.make_mesh())
    odd = {dtype: random_bits(dtype, (3,)) for dtype in WIDE + NARROW}
    odd |= {"key": jax.random.key(3), "keys": jax.random.split(jax.random.key(4, impl="rbg"), 3)}
    odd |= {"empty": np.zeros((0, 2), np.float32), "masked": optax.MaskedNode(), "none": None}
    state = optax.ScaleByAdamState(np.int32(-7), odd, ((), optax.EmptyState()))
    trees = {"state": state, "bare": {"a": ()}, "hollow": [np.zeros(0, np.int8)]}
    with enable_x64(True):
        trees = jax.device_put(trees, everywhere)
        with run.saver() as saver:
            saver.save(1, trees)
        found = run.read(trees).trees
        assert jax.tree.structure(found) == jax.tree.structure(trees)
        for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(trees), strict=True):
            assert (new.shape, new.dtype) == (old.shape, old.dtype)
            assert new.sharding.is_equivalent_to(everywhere, new.ndim)
            if jnp.issubdtype(old.dtype, jax.dtypes.prng_key):
                new, old = jax.random.key_data(new), jax.random.key_data(old)
            assert np.asarray(new).tobytes() == np.asarray(old).tobytes()


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "message"),
    [
        ("w", 2, "float32", r"w: stored float32\[3\], expected float32\[2\]"),
        ("w", 3, "float16", r"w: stored float32\[3\], expected float16\[3\]"),
        ("v", 3, "float32", r"v: stored nothing, .*\n  w: stored float32\[3\], expected nothing"),
    ],
)
def test_arrays_that_do_not_fit_are_named_and_are_not_damage(
    run, caplog, name, shape, dtype, message
):
    run.save(1, 2)
    with pytest.raises(InputError, match=rf"(?s)ckpt/2/ema do not fit.*{message}"):
        run.read({"ema": {name: jax.device_put(np.zeros(shape, dtype))}})
    assert "damaged" not in caplog.text
    assert run.names() == ["1", "2"]
