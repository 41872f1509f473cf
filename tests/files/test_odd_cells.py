import pandas as pd
import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import read_table


@pytest.fixture
def read(tmp_path):
    def read(cells, **options):
        path = tmp_path / "data.csv"
        pd.DataFrame({"other": 1, "x": cells.split("|")}).to_csv(path, index=False)
        column = read_table(path, columns=["x"], **options)["x"]
        return column.astype(object).where(column.notna(), None).tolist()

    return read


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("yes|no|yse|no", "line 4: 'yse' is not yes or no"),
        ("yse|no|yes|no", "line 2: 'yse'"),
        ("Y|N||NA|M|y", "line 6: 'M'"),
        ("TRUE|FALSE|2|TRUE", "line 4: '2'"),
        ("yes|1|0|11", "line 5: '11'"),
        ("yes|1|0|1|0|o", "line 7: 'o'"),
        ("1|0|3|yes|4", "line 5: 'yes' is not a plain number"),
        ("1|2,5|3,5|4.25", "line 5: '4.25' does not use ','"),
        ("[1]|2|3", r"line 2: '\[1\]'"),
        ("[1]|[1, 2]|[3, 4]", r"line 2: '\[1\]' is not a list of 2"),
        ("5|[1, 2]|[3, 4]", "line 2: '5' is not a list of 2"),
    ],
)
def test_the_odd_cell_is_named(read, cells, message):
    with pytest.raises(InputError, match=f"Column 'x', {message}"):
        read(cells, numeric=["x"])


def test_the_line_is_that_of_the_cell_not_of_its_row(tmp_path):
    (tmp_path / "data.csv").write_text('text,x,after\na,1,b\n"c\nd\ne",oops,"f\ng"\nh,2,i\n')
    with pytest.raises(InputError, match="'x', line 5: 'oops'"):
        read_table(tmp_path / "data.csv", columns=["x"])


def test_a_slip_among_yes_and_no_is_pointed_out(read):
    with pytest.warns(MwptdWarning, match="'x', line 4: 'Yse' looks like a slip for 'yes'"):
        read("yes|no|Yse|yes")
    assert read("yes|no|unsure|yes") == ["yes", "no", "unsure", "yes"]
    assert read("yes|no|Yse|yes", text=["x"]) == read("yes|no|Yse|yes", proxies=["x"])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1|0|unsure||1", ["1", "0", "unsure", None, "1"]),
        ("0,5|NA|0,25|cannot tell|-", ["0.5", None, "0.25", "cannot tell", None]),
        ("4|5|4/5|>3|2", ["4", "5", "4/5", ">3", "2"]),
        ("85%|7 %||0.5", [0.85, 0.07, None, 0.5]),
        ("12,5%|50%|unsure", ["0.125", "0.5", "unsure"]),
        ("[[8]]|[[7]]|no verdict", ["[[8]]", "[[7]]", "no verdict"]),
        ("yes|no|", [1, 0, None]),
    ],
)
def test_a_proxy_may_hold_anything_that_a_judge_returns(read, cells, values):
    assert read(cells, proxies=["x"]) == values


def test_a_proxy_can_still_be_refused(read):
    with pytest.raises(InputError, match="'unsure'"):
        read("1|2|unsure", proxies=["x"], numeric=["x"])
    with pytest.raises(InputError, match=r"'\$1'"):
        read("$1|$2|$3", proxies=["x"])
