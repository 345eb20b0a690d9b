"""Invisible and look-alike characters in configs and arguments."""

from pathlib import Path

import pytest

from tests.support import SMALL_FLAGS, unfold
from unfold.errors import InputWarning
from unfold.io.config import read_config

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
NO_BREAK = "U+00A0 (no-break space)"


@pytest.mark.parametrize(
    ("text", "line", "named"),
    [
        ("scenario:\n\xa0\xa0snr_db: 3\n\xa0\xa0frames: 4", 3, NO_BREAK),
        ("scenario:\n  frames: 4\n\xa0\xa0snr_db: 3", 4, NO_BREAK),
        ("scenario:\n  snr_db:\xa03", 3, NO_BREAK),
        ("scenario:\n  snr_db:\u202f3\n  frames: 4", 3, "U+202F (narrow no-break space)"),
        ("scenario:\u2007\n  snr_db: 3", 2, "U+2007 (figure space)"),
        ("scenario: \xa0\n  snr_db: 3", 2, NO_BREAK),
        ("scenario: {snr_db:\xa03}", 2, NO_BREAK),
        ("scenario: {snr_db: 3}\xa0", 2, NO_BREAK),
        ("seed: 1\n\xa0\nbursts: 2", 3, NO_BREAK),
        ("seed: 1\xa0# a comment", 2, NO_BREAK),
        ("bursts: 1\u202f000", 2, "U+202F"),
        ("scenario:\n  snr\u200b_db: 3", 3, "U+200B (zero width space)"),
        ("scenario:\n  profile: D\u2060", 3, "U+2060 (word joiner)"),
        ("seed: 1\n\ufeffbursts: 2", 3, "U+FEFF"),
        ("scenario:\n  snr_db: \u22123", 3, "U+2212 (minus sign)"),
        ('scenario:\n  snr_db: "\u20133"', 3, "U+2013 (en dash)"),
        ("scenario:\n  alphabet: \u201clearned\u201d", 3, "U+201C (left double quotation mark)"),
        ("seed\uff1a 1\nbursts: 2", 2, "U+FF1A (fullwidth colon)"),
        ("s\u0435ed: 1", 2, "U+0435 (cyrillic small letter ie)"),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_character_is_named_with_its_file_and_line(text, line, named, newline, refused):
    Path("a.yaml").write_text(f"# harmless\xa0\u2013 here\n{text}\n", encoding="utf-8", newline=newline)
    assert f"a.yaml: line {line} has the character {named}" in refused("simulate", "--config=a.yaml", "--out=a.npz")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "test", "sweep", "budget", "detect", "listen", "send", "export"])
@pytest.mark.parametrize(("text", "named"), [("\xa0\xa0snr_db: 3", NO_BREAK), ("  snr_db: \u22123", "U+2212")])
def test_every_command_names_it(command, text, named, refused):
    Path("a.yaml").write_text(f"scenario:\n{text}\n", encoding="utf-8")
    assert f"a.yaml: line 2 has the character {named}" in refused(command, "--config", "a.yaml")


def test_a_no_break_space_in_a_windows_code_page_is_found(refused):
    Path("a.yaml").write_text("scenario:\n\xa0\xa0snr_db: 3\n", encoding="cp1252")
    assert "line 2 has a character that is not UTF-8, perhaps a no-break" in refused("budget", "--config=a.yaml")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["simulate\xa0--out=a.npz"], NO_BREAK),
        (["simulate", "--out\xa0a.npz"], NO_BREAK),
        (["simulate", "--out=a.npz\xa0--bursts=2"], NO_BREAK),
        (["simulate", "\u2013out", "a.npz"], "A flag starts with --"),
        (["simulate", "--out=a.npz", "--scenario.snr_db", "\u22123"], "`<U+2212>3`. Replace it with a normal hyphen"),
        (["send", "--out=a.cs8", "--message=ab\u200bcd"], "`--message=ab<U+200B>cd`. Delete it"),
        (["budget", "--config=a.yaml\xa0"], NO_BREAK),
    ],
)
def test_it_is_named_in_an_argument(arguments, named, refused):
    assert named in refused(*arguments)


def test_comments_and_quoted_paths_may_have_such_characters(capsys):
    text = '# a\xa0comment \u2212\nout: "my\xa0capture \u2013 1.npz"  # another\u200b\nbursts: 1\n'
    Path("my\xa0config.yaml").write_text(text, encoding="utf-8-sig")
    unfold("simulate", "--config=my\xa0config.yaml", *SMALL_FLAGS)
    assert Path("my\xa0capture \u2013 1.npz").exists()
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "cause"), [("bursts: 0", "bursts must be"), ("seed: 1\nseed: 2", "given twice"), ("a: [", "valid YAML")]
)
def test_a_harmless_character_is_not_blamed_for_another_fault(fault, cause, refused):
    text = f'# a\xa0comment\nout: "my\xa0capture.npz"\nscenario: {{codes: \u2019s.npz}}\n{fault}\n'
    Path("my\xa0config.yaml").write_text(text, encoding="utf-8")
    message = refused("simulate", "--config=my\xa0config.yaml")
    assert cause in message
    assert "U+" not in message


def test_an_invisible_character_in_an_unquoted_value_is_kept_with_a_warning():
    Path("a.yaml").write_text("seed: 1\nrun_name: first\xa0# a comment\n", encoding="utf-8")
    with pytest.warns(InputWarning, match=r"a.yaml: line 2 has the character U\+00A0"):
        assert read_config(Path("a.yaml")) == {"seed": 1, "run_name": "first\xa0# a comment"}
