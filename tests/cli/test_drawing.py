import jax
import numpy as np
from gaussians import formula_model
from support import failure

import hdm_jax
from hdm_jax import Params, cli
from hdm_jax.cli import drawing, flags


def test_flags_choose_the_guide_and_the_precision(trained):
    workdir = trained[0]
    given = ["--guide_step=4", "--guidance_interval", "0.5", "inf", "--dtype=bfloat16"]
    args = flags.parse(["sample", f"--workdir={workdir}", *given, "--no_cudnn_attention"])
    options = drawing.sampler_options(args)
    early = hdm_jax.load(workdir, step=4)
    jax.tree.map(np.testing.assert_array_equal, options["guide"].weights, early.weights)
    assert options["guidance_interval"] == [0.5, np.inf]
    for model in (options["guide"], drawing.given_model(args)):
        assert model.config.model.dtype == "bfloat16"


def test_errors_name_the_flags(trained):
    command = ["sample", f"--workdir={trained[0]}"]
    assert "--guide does not fit" in failure(*command, "--guide=fashion_mnist")
    assert "no --guide_step to" in failure(*command, "--guide=fashion_mnist", "--guide_step=4")
    assert "as in --guidance_interval 0.3 5" in failure(*command, "--guidance_interval", "2", "1")
    assert "give --sampler=ddim" in failure(*command, "--eta=1")


def use_model(monkeypatch, channels):
    params = formula_model(seed=104, shape=(4, 4, channels))
    monkeypatch.setattr(Params, "denoise", lambda self, u_n, *_: 0.99 * u_n)
    monkeypatch.setattr(drawing, "given_model", lambda args: params)
    return params


def test_five_channels_are_saved_as_arrays(monkeypatch):
    params = use_model(monkeypatch, channels=5)
    cli.main(["sample", "--num=2", "--out=drawn"])
    expected = hdm_jax.sample(params, jax.random.key(0), 2)
    np.testing.assert_array_equal([np.load(f"drawn/00000{i}.npy") for i in range(2)], expected)
