"""A repeated option adds up or is refused, and a lone one changes the study's own model."""

import shlex
from argparse import _AppendAction, _HelpAction, _StoreConstAction

import pytest
from internals import build_parser, model_from

import mwptd_jax as mw
from mwptd_jax.cli.options.values import StoreOnce

INIT = "init s.mwptd data.csv --model mean --formula z --proxy z=z_pred --budget 99"


def parsed(line):
    return build_parser().parse_args(shlex.split(line))


def test_no_option_of_any_command_keeps_only_its_last_value():
    (commands,) = build_parser()._subparsers._group_actions
    for name, command in commands.choices.items():
        for action in command._actions:
            kinds = StoreOnce | _AppendAction | _StoreConstAction | _HelpAction
            assert isinstance(action, kinds), (name, action.option_strings)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("report s --by a --by b", "--by takes one value, but was given 'a' and 'b'"),
        ("report s --alpha 0.05 --alpha=0.1", "0.05 and 0.1"),  # the first is the default
        ("next s -o a.csv --output b.csv", "'a.csv' and 'b.csv'"),
        ("fit data.csv --cluster a --cluster b", "Two-way clustering"),
        ("fit data.csv --init a=0,a=1", "names 'a' twice"),
        ("""plan s --contrast '{"a": 1, "a": -1}'""", "names 'a' twice"),
        (f"{INIT} --strata x=3 --strata x=5", "--strata names 'x' twice"),
        (f"{INIT} --levels z=0,1 --levels z=2,3", "--levels names 'z' twice"),
    ],
)
def test_two_values_that_contradict_are_refused(mwptd, line, message):
    assert message in mwptd(line, code=2).err


def test_the_same_value_may_be_repeated():
    found = parsed("report s --alpha 0.1 --alpha .10 --by g --by g --json --json")
    assert (found.alpha, found.by, found.json) == (0.1, "g", True)


@pytest.mark.parametrize(
    ("own", "flags", "model"),
    [
        (mw.mean("net pay"), "--by g", mw.mean("net pay", by="g")),
        (mw.mean("y", by="h"), "--model mean --by g", mw.mean("y", by="g")),
        (mw.quantile("y"), "--q 0.9", mw.quantile("y", 0.9)),
        (mw.logit("y ~ x"), "--firth", mw.logit("y ~ x", firth=True)),
        (mw.huber("y ~ x"), "--delta 2", mw.huber("y ~ x", 2)),
        (mw.cox("x", "t", "d == 2"), "--hazard-strata g", mw.cox("x", "t", "d == 2", "g")),
        (mw.classification("y", "p", "a"), "--predicted q", mw.classification("y", "q", "a")),
        (mw.bradley_terry("w", "l", "r"), "--reference m", mw.bradley_terry("w", "l", "r", "m")),
        (
            mw.classification("y", "p", "a"),
            "--model classification --truth y --predicted p",
            mw.classification("y", "p"),
        ),
        (mw.logit("y ~ x"), "--formula y~w", mw.ols("y~w")),
    ],
)
def test_flags_without_a_formula_change_the_studys_model(own, flags, model):
    assert model_from(parsed(f"report s {flags}"), own=own) == model


def test_a_flag_of_another_family_names_the_studys_model():
    with pytest.raises(mw.InputError, match=r"study's model, logit\. It goes with --model mean"):
        model_from(parsed("report s --by g"), own=mw.logit("y ~ x"))
