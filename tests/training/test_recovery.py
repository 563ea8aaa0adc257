"""No failure loses or hides a model. All runs here share a network that compiles in a moment."""

import errno
import io
import re
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import LABELLED, Pixelwise, flat, rows, tiny_config
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.record_writer import RecordWriter

import hdm_jax
from hdm_jax import InputError
from hdm_jax.checkpoints import saved_steps
from hdm_jax.training import logs, previews

# One Adam step at this rate leaves finite weights, whose loss is not finite.
DIVERGING = 1e30
DECAYED = {"steps": 8, "final_decay": 0.5, "checkpoint_every": 2, "keep_checkpoints": 2}


def train(workdir, data=LABELLED, callback=None, held_out=0, **settings):
    config = tiny_config(**settings)
    config.data.held_out = held_out
    return flat(hdm_jax.train(config, workdir, data, Pixelwise(), callback=callback))


def load(workdir, **options):
    return flat(hdm_jax.load(workdir, Pixelwise(), **options))


def losses(workdir):
    return [(row["step"], row["loss"]) for row in rows(workdir)]


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr(logs.RunLog, "plot_loss", lambda _: None)


@pytest.fixture
def warned(monkeypatch):
    """The command line's tests stop our log from propagating, so `caplog` may see nothing."""
    messages = []
    monkeypatch.setattr("logging.Logger.warning", lambda _, text, *__, **___: messages.append(text))
    return messages


@pytest.fixture(scope="module")
def decayed_runs(tmp_path_factory):
    """Finished runs of 8 and of 12 steps."""
    folder = tmp_path_factory.mktemp("decayed")
    return folder, *(train(folder / str(n), **DECAYED | {"steps": n}) for n in (8, 12))


@pytest.fixture
def decayed(decayed_runs, tmp_path):
    return shutil.copytree(decayed_runs[0] / "8", tmp_path / "run")


def test_a_failed_extension_leaves_the_finished_model_and_its_log(decayed, decayed_runs, warned):
    folder, short, long = decayed_runs
    with pytest.raises(FloatingPointError, match="resume from step 4"):
        train(decayed, **DECAYED | {"steps": 12, "learning_rate": DIVERGING})
    np.testing.assert_array_equal(load(decayed), short)
    assert "finished model of step 8" in warned[-1]
    assert losses(decayed) == losses(folder / "8")

    np.testing.assert_array_equal(train(decayed, **DECAYED | {"steps": 12}), long)
    np.testing.assert_array_equal(load(decayed), long)
    assert losses(decayed) == losses(folder / "12")
    (archive,) = decayed.glob("ckpt/superseded-8-*")
    assert losses(archive) == losses(folder / "8") and (archive / "8" / "ema").is_dir()


@pytest.mark.parametrize("can_rename", [True, False])
def test_an_extension_can_be_paused_and_called_off(decayed, decayed_runs, monkeypatch, can_rename):
    def refuse(*_):
        raise OSError(errno.EMFILE, "as gcsfuse answers")

    if not can_rename:
        monkeypatch.setattr(Path, "rename", refuse)
    folder, short, _ = decayed_runs
    paused = train(decayed, callback=lambda step, *_: step == 10, **DECAYED | {"steps": 12})
    np.testing.assert_array_equal(load(decayed), short)
    np.testing.assert_array_equal(load(decayed, step=10), paused)

    np.testing.assert_array_equal(
        train(decayed, callback=lambda *_: pytest.fail("It trained."), **DECAYED), short
    )
    assert saved_steps(decayed)[-1] == 8
    np.testing.assert_array_equal(load(decayed), short)
    assert losses(decayed) == losses(folder / "8")
    assert not (decayed / logs.EXTENSION_METRICS).exists()


@pytest.mark.parametrize(("fault", "lost"), [("missing", "4"), ("damaged", "4/ema")])
def test_without_the_checkpoint_before_the_decay_the_sound_ones_are_offered(decayed, fault, lost):
    shutil.rmtree(decayed / "ckpt" / lost)
    before = saved_steps(decayed)
    with pytest.raises(InputError, match=rf"step 4, .* is {fault}\. .* \[6, 8\] are sound.*keep"):
        train(decayed, **DECAYED | {"steps": 12})
    assert saved_steps(decayed) == before

    (decayed / "ckpt" / "6.keep").touch()
    logged = []
    train(decayed, callback=lambda step, *_: logged.append(step), **DECAYED | {"steps": 12})
    assert logged == [8, 10, 12]


def test_an_earlier_checkpoint_stands_in_for_the_one_before_the_decay(
    decayed_runs, tmp_path, warned
):
    train(tmp_path, **DECAYED | {"keep_checkpoints": 4})
    shutil.rmtree(tmp_path / "ckpt" / "4")
    np.testing.assert_array_equal(train(tmp_path, **DECAYED | {"steps": 12}), decayed_runs[2])
    assert "is missing. The steps after 2 are taken again" in warned[0]


def test_a_checkpoint_of_the_step_that_diverged_is_left_for_the_last_sound_one(tmp_path):
    run, every_step = tmp_path / "run", {"checkpoint_every": 1, "keep_checkpoints": 1}
    train(run, callback=lambda step, *_: step == 2, **every_step)
    with pytest.raises(FloatingPointError, match=r"step 4\..*\[3\] had already .* from step 2"):
        train(run, learning_rate=DIVERGING, **every_step)
    assert saved_steps(run) == [2] and list(run.glob("ckpt/diverged-3-*/3/ema"))
    np.testing.assert_array_equal(train(run), train(tmp_path / "unbroken"))


def test_pruning_spares_a_finished_model_until_the_next_one(tmp_path):
    train(tmp_path, steps=2)
    train(tmp_path, callback=lambda step, *_: step == 4, keep_checkpoints=1)
    assert saved_steps(tmp_path) == [2, 4]
    train(tmp_path, keep_checkpoints=1)
    assert saved_steps(tmp_path) == [6]


def test_added_images_are_counted_and_fine_tuning_is_offered(tmp_path):
    train(tmp_path / "run", data=tuple(part[:18] for part in LABELLED), steps=2)
    with pytest.raises(
        InputError, match=r"(?s)were 18 to train on, and there are now 24.*init_from='.*run'"
    ):
        train(tmp_path / "run")


def test_a_failed_grid_or_validation_warns_and_the_run_goes_on(tmp_path, monkeypatch, warned):
    def exhaust(*_, **__):
        raise MemoryError("out of memory")

    monkeypatch.setattr(previews, "sample", exhaust)
    monkeypatch.setattr(previews.Validator, "losses", exhaust)
    train(tmp_path, held_out=8, sample_every=4, validate_every=4)
    assert saved_steps(tmp_path) == [4, 6]
    assert re.match("Could not validate at step 4.*out of memory", warned[0])
    assert re.match("Could not draw the sample grid of step 4.*out of memory", warned[1])


def test_the_held_out_loss_is_printed_at_the_end(tmp_path, monkeypatch, capsys):
    found = {"held_out_loss": 0.625, "filter_loss": 1.25}
    monkeypatch.setattr(previews.Validator, "losses", lambda *_: found)
    train(tmp_path, held_out=8, validate_every=4)
    assert "Held-out loss at step 6: 0.6250. The Wiener filter alone has 1.25" in (
        capsys.readouterr().err
    )


def test_a_log_that_fails_is_named_once_and_never_stops_the_run(tmp_path, monkeypatch, warned):
    def write(self, data):
        if b"gradient_norm" in data:
            raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr(RecordWriter, "write", write)
    (tmp_path / "ckpt").mkdir()
    (tmp_path / "metrics.jsonl").mkdir()
    train(tmp_path, steps=30, log_every=1, checkpoint_every=30)  # More than tensorboardX queues.
    assert saved_steps(tmp_path) == [30]
    metrics, events = warned
    assert f"{tmp_path / 'metrics.jsonl'}: Is a directory" in metrics
    assert re.search(r"tensorboard/events\.out\.tfevents\.[\d.]+: File too large", events)


def test_events_are_records_that_tensorboard_reads(tmp_path):
    log = logs.RunLog(tmp_path, {}, step=4, is_extension=False)
    log.scalars(5, {"loss": 0.5, "held_out_loss/sigma_0.1": 2})
    log.grid(6, Image.new("L", (3, 2), 7))
    log.close()
    content, events = next(tmp_path.glob("tensorboard/*tfevents*")).read_bytes(), []
    while content:  # Each record is a length, a checksum, an event and a checksum.
        (length,) = struct.unpack("<Q", content[:8])
        events.append(Event.FromString(content[12 : 12 + length]))
        content = content[16 + length :]
    version, restart, scalars, grid = events
    assert version.file_version == "brain.Event:2"
    assert (restart.step, restart.session_log.status) == (5, SessionLog.START)
    values = {value.tag: value.simple_value for value in scalars.summary.value}
    assert (scalars.step, values) == (5, {"loss": 0.5, "held_out_loss/sigma_0.1": 2})
    picture = Image.open(io.BytesIO(grid.summary.value[0].image.encoded_image_string))
    assert (grid.step, picture.size, picture.getpixel((0, 0))) == (6, (3, 2), (7, 7, 7))


def test_a_finished_run_refuses_settings_that_could_not_take_effect(tmp_path):
    weights, stored = train(tmp_path, steps=2), (tmp_path / "config.json").read_text()
    with pytest.raises(InputError, match=r"(?s)has finished.*learning_rate.*Raise train\.steps"):
        train(tmp_path, steps=2, learning_rate=0.5)
    assert (tmp_path / "config.json").read_text() == stored
    np.testing.assert_array_equal(train(tmp_path, steps=2, log_every=1), weights)


def test_a_source_that_changes_stops_the_run_before_it_saves(tmp_path):
    source = tmp_path / "images.npz"
    np.savez(source, images=LABELLED[0], labels=LABELLED[1])

    def overwrite(step, *_):
        if step == 6:
            np.savez(source, images=LABELLED[0][::-1], labels=LABELLED[1], notes=[0])

    with pytest.raises(InputError, match="changed"):
        train(tmp_path / "run", source, overwrite)
    assert saved_steps(tmp_path / "run") == [4]
