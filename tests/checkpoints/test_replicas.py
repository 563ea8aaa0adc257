import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

pytestmark = pytest.mark.devices


def stored_chunk(folder):
    with ocp.StandardCheckpointer() as reader:
        return reader.metadata(folder).item_metadata.tree["w"].storage.chunk_shape


def on_every_device(values, *axes):
    mesh = jax.sharding.Mesh(jax.devices(), ("devices",))
    return {"w": jax.device_put(values, jax.NamedSharding(mesh, jax.P(*axes)))}


@pytest.mark.parametrize(("axes", "chunk"), [((), (16, 3)), (("devices",), (2, 3))])
def test_an_array_is_saved_in_the_pieces_that_devices_hold_and_may_be_donated(run, axes, chunk):
    values = np.arange(48, dtype=np.float32).reshape(16, 3)
    tree = on_every_device(values.copy(), *axes)
    with run.saver() as saver:
        saver.save(1, {"ema": tree})
        tree = jax.jit(lambda tree: {"w": -tree["w"]}, donate_argnums=0)(tree)
    assert stored_chunk(run.folder / "1" / "ema") == chunk
    np.testing.assert_array_equal(run.read({"ema": tree}).trees["ema"]["w"], values)


def test_a_users_own_checkpoints_are_saved_as_before(run, tmp_path):
    run.save(1)
    with ocp.StandardCheckpointer() as writer:
        writer.save(tmp_path / "own", on_every_device(np.zeros((16, 3), np.float32)))
    assert stored_chunk(tmp_path / "own") == (2, 3)
