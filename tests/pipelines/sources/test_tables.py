"""CSV as people save it."""

import gzip

import pytest
import zstandard

from probstream.pipelines.errors import ProbstreamError, UsageError
from support.reading import follow, read_files

HEADER, ROWS = "key,value,prob\n", "Zoë,1234.5,0.25\nb,-2,1\n"
CLEAN = HEADER + ROWS
EVENTS = [(None, "Zoë", {1234.5: 0.25}), (None, "b", {-2: 1})]

FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "bom before a quote": ('"key"' + CLEAN[3:]).encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "gzip in two members": gzip.compress(HEADER.encode()) + gzip.compress(ROWS.encode()),
    "zstd of utf-16": zstandard.compress(CLEAN.encode("utf-16")),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "title": 'The 5" report, by value\n\n' + CLEAN,
    "title as a spreadsheet saves it": "Report,,\n,,\n" + CLEAN,
    "details above": "Exported,2026\nValue,3\n\n" + CLEAN,
    "comments": "# key, value, prob\n" + HEADER + "# more\n" + ROWS,
    "header as numpy saves it": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "joined files": ("\ufeff" + HEADER).join(["", *ROWS.splitlines(True)]),
    "unnamed index": ",key,value,prob\n0,Zoë,1234.5,0.25\n1,b,-2,1\n",
    "row numbers of R": '"key","value","prob"\n"1","Zoë",1234.5,0.25\n"2","b",-2,1\n',
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": HEADER + ROWS.replace("\n", ",\n"),
    "trailing separator in header": HEADER.replace("\n", ",\n") + ROWS,
    "other case and spaces": " KEY ,Value ,Prob\n" + ROWS,
    "spaces around quotes": 'key, value, prob\n"Zoë" , "1,234.5", 0.25 \nb, -2, 1\n',
    "quoted breaks": 'x,key,value,prob\n"a,\n""b""",Zoë,1234.5,0.25\n"\r\n",b,-2,1\n',
    "quote inside a cell": 'x,key,value,prob\n5" pipe,Zoë,1234.5,0.25\n6",b,-2,1\n',
    "backslash quotes": 'x,key,value,prob\n"a \\"b,\n\\\\",Zoë,1234.5,0.25\n"5\\" b",b,-2,1\n',
    "tabs and no quoting": 'x\tkey\tvalue\tprob\n"a" b\tZoë\t1234.5\t0.25\n"\tb\t-2\t1\n',
    "spaces": CLEAN.replace(",", " "),
    "spaces that line up": " key  value  prob\n Zoë 1234.5  0.25 \n   b     -2     1\n",
    "decimal commas": "key;value;prob\nZoë;1.234,5;0,25\nb;-2;1,00\n",
    "spaces in thousands": "key;value;prob\nZoë;1\u00a0234,5;25 %\nb;\u22122;100%\n",
    "exponents": HEADER + "Zoë,1.2345E+03,2.5e-1\nb,-2.0,1.\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_what_a_clean_one_does(read, form):
    reading = read(FORMS[form])
    assert (reading.events, reading.tally.read) == (EVENTS, 2)


@pytest.mark.parametrize("form", FORMS)
def test_and_so_it_does_arriving_in_scraps_across_restarts(form):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    assert follow(data, step=7, restart=True).events == EVENTS


@pytest.mark.parametrize(
    ("form", "flag"),
    [
        ("windows-1252", "--encoding"),
        ("utf-16 unmarked", "--encoding"),
        ("tabs", "--separator"),
        ("title", "--skip-lines"),
        ("decimal commas", "--decimal"),
    ],
)
def test_each_guess_is_reported_with_its_flag(read, form, flag):
    assert flag in read(FORMS[form]).said
    assert flag not in read(CLEAN).said


def test_guesses_can_be_overridden(read):
    assert read("x\nvalue prob\n1 0.5\n", "--separator space --skip-lines 1").items == [{1: 0.5}]
    assert read("value\nłódź\n".encode("cp1250"), "--encoding cp1250").items == [{"łódź": 1}]
    assert read("{a},value\n1,2\n", "--input-format csv").items == [{2: 1}]


def test_a_code_page_of_another_script_is_guessed_aloud(read):
    names = ["Москва и область", "Новосибирск", "Нижний Новгород", "Екатеринбург"]
    reading = read(("key,value\n" + "".join(f"{name},1\n" for name in names)).encode("cp1251"))
    assert reading.keys == names
    assert "cp1251" in reading.said


def test_no_header(read):
    flags = "--no-header --value 1 --prob 2"
    assert read("1,0.5\n2,0.25\n", flags).items == [{1: 0.5}, {2: 0.25}]
    assert read("1,5;0,5\n2,5;0,25\n", flags).items == [{1.5: 0.5}, {2.5: 0.25}]


def test_one_column_is_not_cut_at_its_decimal_commas(read):
    assert read("value\n1,5\n2\n").items == [{1.5: 1}, {2: 1}]


@pytest.mark.parametrize(
    ("text", "flags", "value"),
    [
        ('value,prob\n"1,234",0.5\n', "", 1234),
        ('value,prob\n"1,234","0,5"\n', "", 1.234),
        ("value;prob\n1.234;0,5\n", "", 1234),
        ("value;prob\n1.234;0.5\n", "", 1.234),
        ("value;x\n1,234;a\n", "", 1.234),
        ('value,x\n"1,234",a\n', "--decimal .", 1234),
        ('value,x\n"1,234",a\n', "--decimal ,", 1.234),
        ('value,x\n"1,234",a\n', "--labels", "1,234"),
        ('value,x\n"1,234,567",a\n', "", 1234567),
        ('value,x\n"12,34,567.5",a\n', "", 1234567.5),
        ("value,x\n1'234.5,a\n", "", 1234.5),
        ("value,x\n192.168.100.200,a\n", "", "192.168.100.200"),
        ("value,x\n7%,a\n", "", 0.07),
        ("value,x\n007,a\n", "", "007"),
    ],
)
def test_numbers(read, text, flags, value):
    assert list(read(text, flags).items[0]) == [value]


def test_an_ambiguous_comma_is_settled_by_the_whole_file_or_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text("value,x\n" + '"1,234",a\n' * 3000)
    with pytest.raises(UsageError, match="--decimal"):
        read_files(path)
    path.write_text(path.read_text() + '"1,5",a\n')
    assert read_files(path).items[0] == {1.234: 1}


def test_whole_numbers_at_the_top_of_a_semicolon_file_settle_nothing(tmp_path):
    (path := tmp_path / "a.csv").write_text("value;x\n" + "12;a\n" * 5000 + "1.234;a\n1,5;a\n")
    assert read_files(path).items[-2:] == [{1234: 1}, {1.5: 1}]


def test_a_number_against_the_files_convention_is_rejected(read):
    assert "--decimal" in read('value,prob\n1.5,0.5\n"2,5",0.5\n').reasons[3]


def test_missing_values_are_absent_and_spreadsheet_errors_rejected(read):
    reading = read("value,prob\nNA,.5\n,.5\nNaN,NA\n#N/A,1\n\\N,1\n#DIV/0!,1\n1,n/a\n")
    assert (reading.items, list(reading.reasons)) == ([{}] * 5, [7, 8])


def test_values_with_units_and_a_totals_row_are_pointed_out(read):
    assert "'12 kg' are text" in read("value,x\n12 kg,a\n").said
    assert "looks like a total" in read("key,value\na,1\nTotal,1\n").said


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("values,probs", '''"['a', 2]","[0.2, 0.7]"'''),
        ("values,probs", '''"[""a"", 2]","(0.2, 0.7)"'''),
        ("values,probs", '''['a' '2'],"[2.e-01\n 7.e-01]"'''),
        ("values,probs", '''"[np.str_('a'), np.int64(2)]","array([0.2, 0.7], dtype=float32)"'''),
        ("values,probs", '''"{a,2}","c(0.2, 0.7)"'''),
        ("dist,x", """"{'a': 0.2, 2: np.float32(0.7), 'b': None}","""),
        ("dist,x", """"[{'label': 'a', 'score': 0.2}, {'label': 2, 'score': 0.7}]","""),
        ("dist,x", """"[('\\x61', 0.2), (2, 0.7)]","""),
    ],
)
def test_lists_and_dicts_inside_a_cell(read, column, cells):
    assert read(f"{column}\n{cells}\n").items == [{"a": 0.2, 2: 0.7}]


def test_a_list_that_numpy_shortened_is_rejected_and_an_interval_is_a_label(read):
    reading = read('value,prob\n[1 ... 9],[0.1 ... 0.1]\n"[0, 5]",0.5\n')
    assert (reading.items, list(reading.reasons)) == ([{"[0, 5]": 0.5}], [2])


def test_a_broken_row_takes_no_other_with_it(read):
    reading = read('key,value\n"two\nlines",1\n"open,2\n"b",3\nc\nd,4,5\ne,6\n"cut')
    assert reading.items == [{1: 1}, {3: 1}, {6: 1}]
    assert list(reading.reasons) == [4, 6, 7, 9]
    assert reading.rejects[0].record == '"open,2'


def test_quotes_in_tabs_do_not_swallow_rows(read):
    text = 'prob\tvalue\n0.5\t"Up\n0.5\tand\n0.5\taway"\n'
    assert read(text).items == [{'"Up': 0.5}, {"and": 0.5}, {'away"': 0.5}]
    assert len(read(text, "--quote double").items) == 1
    late = follow(text.replace("\n", "\n1\ta\n", 1).encode(), step=15)
    assert "--quote none" in late.reasons[3]


def test_backslashes_escape_only_inside_quotes(read):
    text = 'value,prob\n"a \\"b\\" \\\\",1\nC:\\\\d,1\n"\\"",x\n'
    reading = read(text)
    assert reading.items == [{'a "b" \\': 1}, {"C:\\\\d": 1}]
    assert reading.rejects[0].record == '"\\"",x'


def test_spaces_separate_cells_only_where_one_column_will_not_do(read):
    assert read("New York\nSan Jose\n", "--no-header --value 1").items[0] == {"New York": 1}
    assert read("3 0.1 0.5\n", "--no-header --value 1 --prob 3").items == [{3: 0.5}]


def test_joined_files_with_columns_in_another_order_are_refused(read):
    with pytest.raises(ProbstreamError, match="input:3: a second header"):
        read("value,prob\n1,0.5\nprob,value\n0.5,1\n")


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_compressed_file_cut_short_is_an_error(tmp_path, compress):
    (path := tmp_path / "a").write_bytes(compress(CLEAN.encode())[:-6])
    with pytest.raises(ProbstreamError, match="cut short"):
        read_files(path)
    assert "cut short" in follow(path.read_bytes()).said
