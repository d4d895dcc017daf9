import math
from decimal import Decimal

import pytest

import lundberg
from lundberg.api.answer import Answer
from lundberg.api.display.plots import picture
from lundberg.api.errors import UsageError
from lundberg.api.result import Result
from lundberg.api.settings import Settings
from lundberg.api.tables import Sweep
from lundberg.api.writing import digits
from lundberg.api.writing.files import require_writable, write_whole
from lundberg.api.writing.markup import csv_text
from lundberg.runtime.spec import Estimate


def result(log_value, rel_error, probability=True, query="q", **params):
    return Result(query, params, Answer(Estimate(log_value, rel_error), paths=1), Settings(1), 0.0, probability)


@pytest.mark.parametrize(
    ("value", "rel_error", "text"),
    [
        ("1.648923e-9", 0.002, "1.649e-9"),
        ("4.0614e-435", 0.01, "4.06e-435"),
        ("324.37", 0.01, "324"),
        ("0.5", 0.001, "0.5000"),
        ("0.0123456", 0.9, "0.012"),
        ("324", 0, "324"),
        ("0.2251653732111", 1e-14, "0.2251653732"),
        ("6.79618e9", 0.001, "6.796e9"),
        ("1e-5000000", 0.02, "1.00e-5000000"),
    ],
)
def test_only_supported_digits_are_printed(value, rel_error, text):
    log_value = float(digits.WIDE.ln(Decimal(value))) + 1e-9 * (rel_error > 1e-6)
    assert result(log_value, rel_error, probability=False).text == text


def test_a_probability_and_its_interval_stay_in_range():
    near_one, vague = result(0.001, 0.01), result(math.log(0.01), 1.0)
    assert (near_one.value, near_one.log10, near_one.interval[1]) == (1.0, 0.0, 1.0)
    assert 0 < vague.interval[0] < 0.01


def test_no_hits_give_no_interval():
    record = result(-math.inf, math.inf).to_json()
    assert [record[key] for key in ("value", "log10", "rel_error", "interval")] == [0.0, None, None, None]


def test_an_infinite_value_is_strict_json():
    record = result(math.inf, 0.0, probability=False).to_json()
    assert (record["value"], record["text"]) == (None, "inf")


def test_a_param_cannot_displace_a_column():
    row = result(0.0, 0.0, value=7.0)
    assert (row["value"], row["param.value"]) == (1.0, 7)


def test_formulas_stay_text_in_csv():
    assert csv_text(["=a", "b"], [["@SUM(1)", -1.5], ["-x", math.nan]]) == "'=a,b\n'@SUM(1),-1.5\n'-x,\n"


def test_text_stays_text_in_a_notebook_and_a_plot():
    name = r"<b>$\nosuch$"
    sweep = Sweep([result(-u * math.log(10), 0.1, query=name, u=u) for u in (200.0, 400.0)], ["u"])
    assert "<b>" not in sweep._repr_html_() + sweep[0]._repr_html_()
    figure = sweep.plot()
    assert picture(figure, ".png").startswith(b"\x89PNG")
    assert list(figure.axes[0].lines[0].get_ydata()) == pytest.approx([-200, -400])
    assert "1e-400" in [label.get_text() for label in figure.axes[0].get_yticklabels()]


def test_files_are_replaced_whole_and_leave_no_drafts(tmp_path):
    path = tmp_path / "out.png"
    require_writable(path, (".png",))
    assert not list(tmp_path.iterdir())
    write_whole(path, b"old")
    with pytest.raises(TypeError):
        write_whole(path, None)
    assert [(found, found.read_bytes()) for found in tmp_path.iterdir()] == [(path, b"old")]
    with pytest.raises(UsageError, match="cannot write"):
        require_writable(path / "below.png", (".png",))


@pytest.mark.parametrize(("rates", "heights"), [([1e-6, 1e-2], [6, 2]), ([0.1, 0.5], [10, 2])])
def test_means_are_on_a_log_axis_only_if_they_span_decades(rates, heights):
    model = lundberg.loads(
        "time continuous\nparam r = 1\nstate x in 0..1 = 0\nrate r: x = 1\nquery m = E(t given ever x == 1)"
    )
    (axes,) = model.sweep(r=rates).plot().axes
    assert axes.lines[0].get_ydata() == pytest.approx(heights)
