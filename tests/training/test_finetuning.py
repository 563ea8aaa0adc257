import numpy as np
import pytest
from support import ROOT, flat, random_params, tiny_config

import hdm_jax
from hdm_jax import cli, finetune_config, load
from hdm_jax.config import changed_fields, flatten, resolve
from hdm_jax.config.parts import Parts
from hdm_jax.model.building import build_spec
from hdm_jax.training.setup import run_config

PIPELINE = ROOT / "tests" / "checkpoints" / "pipelines" / "modern"


def test_one_command_adds_heat_to_a_diffusers_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = ["data.source=digits", "heat.steps=1", "train.steps=2", "train.batch_size=2"]
    fields += ["train.warmup_steps=0", "train.sample_every=0"]
    cli.main([f"--finetune={PIPELINE}", *(f"--config.{field}" for field in fields)])
    base, tuned = load(PIPELINE), load("runs/modern_tuned")
    assert tuned.process.gain > 2
    heat = (0.095, 0.5, "neumann", 0.0, None)
    assert tuned.config.diffusion.to_dict() == base.config.diffusion.to_dict() | {
        "trained_heat": heat
    }
    # A step of Adam moves a weight by about the learning rate at most.
    assert 0 < np.abs(flat(tuned) - flat(base)).max() < 3 * 2e-5


def test_a_run_that_began_without_the_heat_adapter_goes_on_without_it():
    config = finetune_config(PIPELINE, tiny_config())
    config.heat.steps = 1.0
    assert run_config(config, Parts())[0].diffusion.trained_heat
    assert run_config(config, Parts(), resolve(config))[0].diffusion.trained_heat is None


def test_the_model_gives_its_network_and_a_config_the_rest():
    config = tiny_config()
    config.model.dtype = "bfloat16"
    tuned, base = finetune_config(PIPELINE, config), load(PIPELINE).config
    assert config.train.init_from is None
    assert set(changed_fields(flatten(base.model), flatten(tuned.model))) == {"dtype"}
    assert (tuned.heat.steps, tuned.data.source, tuned.train.steps) == (0, "digits", 6)


def test_a_run_of_ours_can_be_the_start(trained):
    tuned = resolve(finetune_config(trained[0]))
    assert (tuned.model, tuned.heat) == (trained[1].config.model, trained[1].config.heat)
    assert tuned.train.init_from == str(trained[0])


def test_a_missing_model_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no checkpoint in .*digts\. Set source to"):
        finetune_config(tmp_path / "digts")


def test_heat_steps_alone_adds_heat_to_a_run_that_had_no_K(tmp_path):
    config = tiny_config()
    config.heat.K = 0.0
    hdm_jax.export(random_params(config), tmp_path / "ddpm.npz")
    tuned = hdm_jax.finetune_config(tmp_path / "ddpm.npz")
    assert build_spec(resolve(tuned)).process.gain == 1
    tuned.heat.steps = 1
    assert build_spec(resolve(tuned)).process.gain > 2
