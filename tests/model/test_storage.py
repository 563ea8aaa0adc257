import jax
import numpy as np
import pytest
from support import flat, random_params

from hdm_jax import InputError, export, load
from hdm_jax.model.storage import check_own_network


def test_a_moved_work_folder_loads_without_a_config(trained, workdir, monkeypatch):
    (workdir / "config.json").unlink()
    monkeypatch.chdir(workdir.parent)
    params = load(workdir.name)
    np.testing.assert_array_equal(flat(params), flat(trained[1]))
    assert params.spec == trained[1].spec
    assert params.class_names == tuple("0123456789")
    assert flat(params).size == params.spec.num_weights


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 0), ("float16", 3e-4)])
def test_an_export_loads_as_the_same_model(tmp_path, dtype, tolerance):
    params = random_params()
    export(params, tmp_path / "model.npz", dtype)
    loaded = load(tmp_path / "model.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(params)
    assert flat(loaded).dtype == np.float32
    np.testing.assert_allclose(flat(loaded), flat(params), rtol=0, atol=tolerance)


def test_weights_too_large_for_float16_are_refused(tmp_path):
    with pytest.raises(InputError, match="not finite in float16"):
        export(jax.tree.map(lambda w: w * 1e6, random_params()), tmp_path / "model.npz", "float16")
    assert not list(tmp_path.iterdir())


def test_an_export_replaces_a_file_only_when_told_to(tmp_path):
    path = tmp_path / "model.npz"
    path.write_text("kept")
    with pytest.raises(InputError, match="already exists"):
        export(random_params(), path)
    assert path.read_text() == "kept"
    export(random_params(), path, overwrite=True)
    np.testing.assert_array_equal(flat(load(path)), flat(random_params()))


def test_other_files_are_not_models(tmp_path):
    export(random_params(), tmp_path / "whole.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "whole.npz").read_bytes()[:5000])
    np.savez(tmp_path / "images.npz", np.zeros(3))
    np.savez(tmp_path / "objects.npz", description=np.array([{}], object))
    for name in ("cut.npz", "images.npz", "objects.npz"):
        with pytest.raises(InputError, match="damaged, or is not an exported model"):
            load(tmp_path / name)


def test_an_own_network_may_gain_attributes_but_a_changed_one_is_warned_of(recwarn):
    check_own_network("run", "Net(width=8)", "Net(width=8, local=False)")
    assert not recwarn
    with pytest.warns(UserWarning, match=r"trained with Net\(width=8\), and is given"):
        check_own_network("run", "Net(width=8)", "Net(width=80)")
