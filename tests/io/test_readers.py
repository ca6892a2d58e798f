"""Game files as people save them."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks import judges
from pyomo_gnep import ModelError, read_csv, read_nfg, read_python, solve
from pyomo_gnep.frontends.cli import main

A, B = np.array([[3, -1.5], [0.25, 2], [1, 1]]), np.array([[-2, 1], [0.5, -1], [0, 4]])
TABLES = "3,-1.5\n0.25,2\n1,1\n", "-2,1\n0.5,-1\n0,4\n"
NFG = 'NFG 1 R "Café" { "Zoë" "Ben" } { 3 2 }\n\n3 -2 1/4 .5 1 0\n-1.5 1 2 -1 1 4e0\n'
OUTCOMES = """NFG 1 R "A \\"quoted\\" title" { "Zoë" "Ben" }
{ { "a" "b" "c" } { "l" "r" } } "a comment
on two lines"
{ { "" 1, 4 } { "x" 3,-2 } { "" 1/4 0.5 } { "" 1, 0 } { "" -3/2, 1 } { "" 2, -1 } }
2 3 4 5 6 1
"""


@pytest.fixture
def write(tmp_path):
    def to_file(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return tmp_path / name

    return to_file


def assert_is_the_game(game):
    assert (-game.M[:3, 3:] == A).all() and (-game.M[3:, :3].T == B).all()


@pytest.mark.parametrize("text", [NFG, OUTCOMES])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_nfg_encodings(write, text, encoding, line_end):
    game = read_nfg(write("game.nfg", text.replace("\n", line_end), encoding))
    assert_is_the_game(game)
    assert solve(game).players.keys() == ["Zoë", "Ben"]


def test_another_code_page_and_repeated_names(write):
    text = NFG.replace("Café", "").replace("Zoë", "Иван").replace("Ben", "Иван")
    assert solve(read_nfg(write("game.nfg", text, "cp1251"), "cp1251")).players.keys() == ["Иван (1)", "Иван (2)"]


@pytest.mark.parametrize("shape", [(3,), (2, 2, 2), (4, 3, 2), (2, 2, 2, 2), (3, 3, 3, 3)])
def test_any_number_of_players(write, shape):
    for seed in range(4):
        payoffs = np.random.default_rng(seed).integers(0, 9, (len(shape), *shape))
        header = 'NFG 1 R "" { ' + '"" ' * len(shape) + "} { " + " ".join(map(str, shape)) + " }\n"
        game = read_nfg(write("game.nfg", header + " ".join(map(str, payoffs.ravel(order="F")))))
        for result in (solve(game), solve(game.to_pyomo())):
            assert result.status == "equilibrium" and judges.normal_form_regret(list(payoffs), result.x) < 1e-6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NFG.replace("NFG", "EFG"), "line 1: .*NFG 1 R"),
        (NFG.replace(" 4e0", ""), "line 4: .*payoff 12 of 12"),
        (NFG + "7", "line 5: '7' follows"),
        (NFG.replace("-1.5", "-1,5"), "line 4: '-1,5' may be one number or several"),
        (NFG.replace("1/4", "1/0"), "line 3: .*'1/0'"),
        (NFG.replace("4e0", "nan"), "line 4: .*'nan'"),
        (NFG.replace("3 2 }", "3 }"), "line 1: there are 2 players"),
        (NFG.replace("3 2 }", "999999999999 2 }"), "line 1: .*the limit is 5,000"),
        (OUTCOMES.replace("6 1", "6 7"), "line 5: there is no outcome 7"),
        (OUTCOMES.replace("0.5", "0,5"), "line 4: outcome 3 has 3 payoffs"),
    ],
)
def test_broken_nfg(write, text, message):
    with pytest.raises(ModelError, match=message):
        read_nfg(write("game.nfg", text))


def labelled(text, corner="", rows="abc", columns="l,r"):
    return f"{corner},{columns}\n" + "".join(f"{name},{line}\n" for name, line in zip(rows, text.splitlines()))


STYLES = {
    "plain": lambda text: text,
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: "\n".join(
        ",".join(f'"{c.replace(".", ",")}"' for c in line.split(",")) for line in text.split()
    ),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "fractions": lambda text: text.replace("0.25", "1/4").replace("-1.5", "−3/2"),
    "labels": labelled,
    "labels with a corner": lambda text: labelled(text, "row \\ column"),
    "numbered labels": lambda text: labelled(text, rows="012", columns="0,1"),
    "column labels only": lambda text: "left,right\n" + text,
    "row labels only": lambda text: labelled(text).split("\n", 1)[1],
    "title": lambda text: "Payoffs; in €, 2026\n\n" + labelled(text),
    "title without labels": lambda text: "Payoffs of player 1,\n" + text,
    "padding": lambda text: "\n" + text.replace(",", " , ").replace("\n", ",,\r\n") + ",,\n",
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_csv_styles(write, style, encoding):
    first, second = map(STYLES[style], TABLES)
    assert_is_the_game(read_csv(write("a.csv", first, encoding), write("b.csv", second, encoding)))
    if style != "separator line":
        assert_is_the_game(read_csv(write("both.csv", f"{first}\n\n{second}", encoding)))


def test_labels_name_the_strategies_and_align_the_tables(write):
    game = read_csv(write("a.csv", labelled(TABLES[0])), write("b.csv", ",r,l\nc,4,0\na,1,-2\nb,-1,0.5\n"))
    assert_is_the_game(game)
    assert solve(game).players["column"].variables == ["column.l", "column.r"]


def test_labels_match_whatever_their_case_and_unicode_form(write):
    first, second = labelled(TABLES[0], rows=["Café", "b", "c"]), ",R,L\nC,4,0\nCAFE\u0301,1,-2\nB,-1,0.5\n"
    assert_is_the_game(read_csv(write("a.csv", first), write("b.csv", second)))


def test_a_numbered_row_is_no_comment_but_one_that_is_struck_out_is(write):
    tables = [f"# saved today\n{labelled(text, rows=['# 1', '# 2', 'other'])}# d,9,9\n" for text in TABLES]
    assert_is_the_game(read_csv(write("a.csv", tables[0]), write("b.csv", tables[1])))
    assert_is_the_game(read_csv(write("a.csv", "# 7,7\n" + TABLES[0]), write("b.csv", TABLES[1])))


NUMERIC_LABELS = {
    "rows": lambda text: labelled(text, "price", (10, 20, 35)),
    "columns": lambda text: "0,1\n" + text,
    "both": lambda text: labelled(text, "0", (10, 20, 30), "10,20"),
}


@pytest.mark.parametrize("labels", NUMERIC_LABELS)
def test_numbers_as_labels_get_a_warning_until_the_option_says(write, labels, capsys, recwarn):
    paths = [write(name, NUMERIC_LABELS[labels](text)) for name, text in zip(("a.csv", "B.CSV"), TABLES)]
    assert_is_the_game(read_csv(*paths, labels=labels))
    assert read_csv(*paths, labels="none").n > 5 and not recwarn
    with pytest.warns(UserWarning, match="looks like labels"):
        read_csv(*paths)
    for flags in (["--labels", labels], []):
        assert main(["solve", *map(str, paths), *flags]) == 0
        assert ("warning: The first" in capsys.readouterr().err) == (not flags)


def test_an_empty_corner_and_the_same_numbers_in_both_tables_are_labels(write):
    texts = (labelled(text, "", (1.5, 20, 30), "10,25") for text in TABLES)
    assert_is_the_game(read_csv(*map(write, ("a.csv", "b.csv"), texts)))


@pytest.mark.parametrize(
    ("cell", "separator"), [('"{},{}"', ","), ("({}, {})", ","), ("{}, {}", ";"), ("{},{}", "\t"), ("{},{}", " ")]
)
@pytest.mark.parametrize("has_labels", [True, False])
def test_both_payoffs_in_each_cell(write, cell, separator, has_labels):
    rows = [[cell.format(f"{a:g}", f"{b:g}") for a, b in zip(*pair)] for pair in zip(A, B)]
    rows = [["", "l", "r"], *([name, *row] for name, row in zip("abc", rows))] if has_labels else rows
    assert_is_the_game(read_csv(write("game.csv", "\n".join(map(separator.join, rows)))))


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (", ", "."), (";", ","), ("\t", "."), ("  ", ".")])
def test_long_rows_are_read_as_short_ones_are(write, separator, mark):
    table = np.random.default_rng(0).normal(size=(3, 80)).round(4)
    table[:, :2] = [[4, 1], [2, 7], [3, 3]]
    lines = [separator.join([f"r{i}", *(f"{v:g}".replace(".", mark) for v in row)]) for i, row in enumerate(table)]
    assert (-read_csv(*[write("a.csv", "\n".join(lines))] * 2).M[:3, 3:] == table).all()
    with pytest.raises(ModelError, match="line 3: '1e999' is not a payoff"):
        read_csv(*[write("a.csv", "\n".join([*lines[:2], lines[2].rsplit(separator, 1)[0] + separator + "1e999"]))] * 2)


def test_a_data_file_in_capitals(write):
    source = "import pyomo.environ as pyo\nmodel = pyo.AbstractModel()\nmodel.top = pyo.Param()\n"
    assert read_python(write("M.PY", source), write("D.DAT", "param top := 5 ;\n")).top.value == 5


def test_an_ambiguous_decimal_mark_is_settled_by_the_option(write):
    path = write("a.csv", "1,250;2\n3;4\n")
    with pytest.raises(ModelError, match="line 1: in '1,250'"):
        read_csv(path, path)
    assert [-read_csv(path, path, decimal=mark).M[0, 2] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("3,1\n2\n1,1\n", "line 2: this row has 1 cells"),
        ("3,1\n2,x\n1,1\n", "line 2: 'x' is not a payoff"),
        ("3,nan\n2,2\n1,1\n", "line 1: 'nan'"),
        ("3,x\n2,2\n1,1\n", "line 1: 'x'"),
        ("x,3\n2,2\n1,1\n", "line 1: 'x'"),
        (",7\n2,2\n1,1\n", "line 1: the first cell is empty"),
        ("3,1\n,2\n1,1\n", "line 2: an empty cell"),
        ("3;1,5\n2;2.5\n1;1\n", "line 2: .*different decimal marks"),
        ("3,1\n2,2\n", "shapes"),
        (",l,r\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: 'Total' looks like a summary"),
        ("strategy,1,2\na,1,2\nb,3,4\n", "line 1: this row may hold labels or payoffs"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_broken_csv(write, text, message):
    with pytest.raises(ModelError, match=message):
        read_csv(write("a.csv", text), write("b.csv", TABLES[1]))


PIECES = st.sampled_from(
    [*'{}",;\t\n /-.\\0129e\0é', "NFG 1 R", "1e999", "9" * 5000, "sep=", "nan", '""', "{ }", "\ufeff"]
)


@st.composite
def damaged(draw, samples):
    text = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + "".join(draw(st.lists(PIECES, max_size=3))) + text[start + draw(st.integers(0, 12)) :]
    return text


fuzz = settings(
    derandomize=True, deadline=None, database=None, max_examples=300, suppress_health_check=list(HealthCheck)
)


@fuzz
@given(damaged([NFG, OUTCOMES]) | st.binary())
def test_fuzzed_nfg_gives_a_game_or_a_model_error(write, text):
    with suppress(ModelError):
        assert min(read_nfg(write("game.nfg", text)).sizes) >= 1


@fuzz
@given(damaged([style(TABLES[0]) for style in STYLES.values()] + ["\n".join(TABLES)]) | st.binary(), st.booleans())
def test_fuzzed_csv_gives_a_game_or_a_model_error(write, text, two_files):
    with suppress(ModelError):
        assert np.isfinite(read_csv(*[write("game.csv", text)] * (1 + two_files)).M).all()
