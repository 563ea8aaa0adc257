import ast
import re
import shlex
from pathlib import Path

import pytest
from support import ROOT, failure

from hdm_jax.cli import flags
from hdm_jax.errors import InputError, on_command_line, spell

EVERY_COMMANDS = set.intersection(*(set(flags.names(name)) for name in flags.COMMANDS))


@pytest.mark.parametrize("name", flags.COMMANDS)
def test_help_opens_with_examples_that_parse(name, capsys):
    assert failure(name, "--help") == 0
    examples = capsys.readouterr().out.removeprefix("usage:").partition("\n\n")[0]
    for example in examples.splitlines():
        program, *words = shlex.split(example)
        assert (program, flags.parse(words).command) == ("hdm-jax", name)


def test_model_and_workdir_name_the_same_thing_where_a_model_is_only_used():
    assert flags.parse(["sample", "--model=a"]) == flags.parse(["sample", "--workdir=a"])
    assert "model" not in flags.names("train")


@pytest.mark.parametrize("name", flags.COMMANDS)
def test_a_setting_is_spelt_as_a_flag_only_by_commands_that_have_it(name, monkeypatch):
    settings = {
        flag.removeprefix("config.") for each in flags.COMMANDS for flag in flags.names(each)
    }

    def fail(_):
        raise InputError(" ".join(map(spell, settings | {"network", "optimiser"})))

    monkeypatch.setitem(flags.COMMANDS, name, flags.COMMANDS[name]._replace(run=fail))
    message = failure(name, *shlex.split(flags.COMMANDS[name].examples[0]))
    assert set(re.findall(r"--([\w.]+)", message)) == set(flags.names(name))


@pytest.mark.parametrize(
    ("name", "switch"), [("sample", "tiles"), ("evaluate", "standardise"), ("data", "standardise")]
)
def test_a_switch_is_spelt_as_its_command_takes_it(name, switch):
    with on_command_line(flags.names(name)):
        advice = spell(switch, True)
    example = shlex.split(flags.COMMANDS[name].examples[0])
    assert getattr(flags.parse([name, *example, advice]), switch) is True


def test_a_message_writes_out_only_the_flags_of_its_own_command():
    """All other messages go through `spell`."""
    own = {Path(c.run.__code__.co_filename): name for name, c in flags.COMMANDS.items()}
    for path in (ROOT / "hdm_jax").rglob("*.py"):
        allowed = set(flags.names(own[path])) if path in own else EVERY_COMMANDS
        errors = (
            node for node in ast.walk(ast.parse(path.read_bytes())) if type(node) is ast.Raise
        )
        text = " ".join(map(ast.unparse, errors))
        written = re.findall(r"--([\w.]*\w)", re.sub("`.*?`", "", text))  # but other programs'
        assert not set(written) - allowed, path
