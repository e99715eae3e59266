import zipfile

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500, wti

from nested_risk.files import read_history

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOGS = np.random.default_rng(1).normal(0.008, 0.04, 40)
PRICES = 1000 * np.exp(np.r_[0, LOGS].cumsum())
ENDS = pd.date_range("2015-01", periods=41, freq="ME")
STARTS = pd.date_range("2015-01", periods=41, freq="MS")
MONTHLY = pd.DataFrame({"Date": ENDS, "Price": PRICES})
DAYS = pd.bdate_range("2020-12-31", "2021-12-31", name="Date")
DAILY = pd.Series(np.exp(np.random.default_rng(2).normal(0, 0.01, 262).cumsum()), DAYS, name="P")
GERMAN = "Jan. Feb. März Apr. Mai Juni Juli Aug. Sept. Okt. Nov. Dez.".split()  # noqa: SIM905


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        if not isinstance(content, str):
            content = content.to_csv(index=content.ndim == 1)
        (tmp_path / "file").write_text(content, encoding="utf-8")
        lines = []
        returns = read_history(tmp_path / "file", *arguments, **options, log=lines.append)
        (read.line,) = lines
        return returns.to_numpy()

    return read


FORMS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y"),
    *("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%Y%m%d", "%d%m%Y", "%Y%m", "%Y-%m", "%m/%Y", "%Y.%m"),
    *("%m.%Y", "%YM%m", "%b-%y", "%b %y", "%b %Y", "%B %Y", "%Y %b", "%Y-%b-%d", "%d-%b-%y"),
    *("%d%b%Y", "%b %d, %Y", "%B %d %Y", "%A, %d %B %Y", "%a %b %d %Y", "%Y年%m月%d日"),
    *("%Y-%m-%d 00:00:00-05:00", "%Y-%m-%dT16:00:00Z", "%m/%d/%Y 12:00:00 AM"),
)
SPELLINGS = {
    **{form: lambda dates, form=form: dates.strftime(form) for form in FORMS},
    "no zeros": lambda dates: [f"{d.month}/{d.day}/{d.year}" for d in dates],
    "german": lambda dates: [f"{d.day}. {GERMAN[d.month - 1]} {d.year}" for d in dates],
    "serial": lambda dates: (dates - pd.Timestamp("1899-12-30")).days,
    "serial with a point": lambda dates: (dates - pd.Timestamp("1899-12-30")).days * 1.0,
    "unix": lambda dates: [int(d.timestamp()) for d in dates],
    "unix milliseconds": lambda dates: [1000 * int(d.timestamp()) for d in dates],
    "fraction": lambda dates: np.round(dates.year + (dates.month - 1) / 12, 3),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_newest_first_in_every_spelling(read, spelling):
    for dates, order in [(ENDS, ["Date", "Price"]), (STARTS, ["Symbol", "Price", "Date"])]:
        frame = MONTHLY.assign(Date=SPELLINGS[spelling](dates), Symbol="X")[order][::-1]
        assert read(frame) == pytest.approx(LOGS)
        assert "41 rows, 2015-01-" in read.line and "monthly" in read.line and "sorted" in read.line


@pytest.mark.parametrize("spelling", ["%m/%d/%y", "%Y%m", "%b %y", "%d%b%Y", "serial", "unix"])
def test_dates_need_no_telling_name(read, spelling):
    frame = MONTHLY.assign(Date=SPELLINGS[spelling](ENDS))[::-1]
    for header in (False, ["", "Price"], ["Stichtag", "Price"]):
        assert read(frame.to_csv(index=False, header=header)) == pytest.approx(LOGS)
    with pytest.raises(ValueError, match="appears twice"):
        read(frame.loc[frame.index.repeat(2)].to_csv(index=False, header=["", "Price"]))


def test_other_ways_to_date_rows(read, tmp_path):
    for month in (ENDS.month, ENDS.strftime("%b")):
        frame = pd.DataFrame({"Year": ENDS.year, "Month": month, "Price": PRICES})
        assert read(frame.sample(frac=1, random_state=1)) == pytest.approx(LOGS)
    old = pd.date_range("1967-01", periods=41, freq="ME").strftime("%m/%d/%y")
    assert read(MONTHLY.assign(Date=old)) == pytest.approx(LOGS) and "1967-01-31" in read.line
    quarters = pd.period_range("2001Q1", periods=41, freq="Q")
    for dates in (quarters, quarters.strftime("Q%q %Y")):
        frame = MONTHLY.assign(Date=dates)[::-1]
        assert read(frame, spacing="quarterly") == pytest.approx(LOGS)
    path = tmp_path / "binary"
    for dates in (ENDS.tz_localize("Asia/Tokyo"), ENDS.to_period(), ENDS.date):
        MONTHLY.assign(Date=dates)[::-1].set_index("Date").to_parquet(path)
        assert read_history(path).to_numpy() == pytest.approx(LOGS)
    MONTHLY[::-1].to_excel(path, index=False, engine="openpyxl")
    assert list(read_history(path).index) == list(ENDS[1:])


def test_ambiguous_dates_wait_for_a_format(read):
    frame = MONTHLY.assign(Date=STARTS.strftime("%d/%m/%Y"))[:12]
    with pytest.raises(ValueError, match="could be .* Pass a date_format"):
        read(frame)
    assert read(frame, date_format="%d/%m/%Y") == pytest.approx(LOGS[:11])


def test_an_undated_column_is_taken_as_it_stands(read):
    for frame in (
        MONTHLY[["Price"]],
        MONTHLY.assign(Date=range(41)),
        MONTHLY.assign(Date="x").rename(columns={"Date": "Mandate"}),
    ):
        assert read(frame[::-1], spacing="yearly") == pytest.approx(-LOGS[::-1])
        assert "undated" in read.line


@pytest.mark.parametrize(
    ("spacing", "rule"), [("weekly", "W"), ("monthly", "ME"), ("quarterly", "QE"), ("daily", "B")]
)
def test_finer_rows_give_period_ends(read, spacing, rule):
    expected = np.diff(np.log(DAILY.resample(rule).last()))
    assert read(DAILY, spacing=spacing) == pytest.approx(expected)
    growth = (DAILY / DAILY.shift()).dropna()
    for kind, values in {
        "factors": growth,
        "returns": growth - 1,
        "log_returns": np.log(growth),
    }.items():
        assert read(values, kind, spacing=spacing) == pytest.approx(expected)


def test_incomplete_periods_are_left_out(read):
    expected = np.diff(np.log(DAILY.resample("ME").last()))
    assert read(DAILY["2021-01-15":"2021-12-15"]) == pytest.approx(expected[1:-1])
    assert "took month ends from daily rows" in read.line and "last month, 2021-12" in read.line
    returns = np.log(DAILY).diff()["2021-01-15":]
    assert read(returns, "log_returns") == pytest.approx(expected[1:])
    assert "first month, 2021-01" in read.line
    for dates in (ENDS, STARTS):
        frame = MONTHLY.assign(Date=dates)
        assert read(frame, spacing="quarterly") == pytest.approx(LOGS[2:38].reshape(12, 3).sum(1))
        frame = frame.assign(Price=np.r_[0.01, LOGS])
        assert read(frame, "log_returns", spacing="yearly")[1:] == pytest.approx(
            LOGS[11:35].reshape(2, 12).sum(1)
        )
    hourly = pd.concat([DAILY.shift(10, "h") * 1.01, DAILY.shift(16, "h")])
    assert read(hourly) == pytest.approx(expected)
    weekly = DAILY[DAYS.day_of_week == 4]
    assert read(weekly) == pytest.approx(np.diff(np.log(weekly.resample("ME").last())))


def test_yahoos_downloads(read):
    quotes = sp500.load()
    expected = np.diff(np.log(quotes["Adj Close"].resample("ME").last()))
    assert read(quotes.to_csv()) == pytest.approx(expected) and len(expected) == 239
    monthly = MONTHLY.assign(Date=STARTS, Open=1, High=1, Low=1, Close=1, Volume=0)
    monthly = monthly.rename(columns={"Price": "Adj Close"}).to_csv(index=False)
    assert read(monthly + "2018-05-29,900,1,1,1,1,0\n") == pytest.approx(LOGS)
    assert "left out the last row, 2018-05-29" in read.line
    rows = MONTHLY.assign(a=1, b=2, c=3).to_csv(index=False, header=False)
    header = "Price,Close,High,Low,Open\nTicker,X,X,X,X\nDate,,,,\n"
    assert read(header + rows) == pytest.approx(LOGS)


@pytest.mark.parametrize("mark", [".", "", "#N/A", "null"])
def test_freds_holidays_are_skipped_and_counted(read, mark):
    oil = wti.load()["DCOILWTICO"]["2016-01-04":"2017-12-29"]
    expected = np.diff(np.log(oil.resample("ME").last()))
    assert read(oil.to_csv(na_rep=mark)) == pytest.approx(expected)
    assert f"skipped {oil.isna().sum()} days" in read.line


def test_investing_coms_download(read):
    rows = [
        f'"{date:%m/%d/%Y}","{price:,.6f}","1","1","1","{"1.2B" * (date.month > 6)}","-1.3%"\n'
        for date, price in zip(STARTS, PRICES, strict=True)
    ]
    header = '\ufeff"Date","Price","Open","High","Low","Vol.","Change %"\n'
    assert read(header + "".join(rows[::-1])) == pytest.approx(LOGS, abs=1e-8)


@pytest.mark.parametrize("comma", [",", " "])
def test_frenchs_download(read, tmp_path, comma):
    months = [
        f"{date:%Y%m},{100 * np.expm1(log):12.8f},  {-99.99 if date.year < 2016 else 0.01}"
        for date, log in zip(ENDS, LOGS, strict=False)
    ]
    prose = "This file was created using the 202401 CRSP database.\nInvented, for a test.\n\n"
    years = ["", " Annual Factors: January-December ", ",Mkt-RF,RF", "  2015, 9.5, 1.5"]
    text = prose + "\n".join([",Mkt-RF,RF", *months, *years, "", "Copyright 2024"])
    text = text.replace(",", comma)
    with zipfile.ZipFile(tmp_path / "factors.zip", "w") as archive:
        archive.writestr("factors.CSV", text.replace("\n", "\r\n"))
    with pytest.warns(UserWarning, match="first table ends at row 44"):
        found = read_history(tmp_path / "factors.zip", "returns", "Mkt-RF")
        assert found.to_numpy() == pytest.approx(LOGS)
        assert read(text, "returns", "RF") == pytest.approx(np.full(28, np.log(1.0001)))
        assert read(text.replace("CRSP", "a"), "returns", "Mkt-RF", percent=True) == pytest.approx(
            LOGS
        )
    with pytest.raises(ValueError, match="percent=True"):
        read(text.replace("CRSP", "a"), "returns", "Mkt-RF")


@pytest.mark.parametrize("between", ["", "\n", "\nYears\n"])
@pytest.mark.parametrize("form", ["%Y%m", "%Y-%m-%d"])
def test_yearly_rows_below_monthly_ones(read, between, form):
    text = MONTHLY.assign(Date=ENDS.strftime(form)).to_csv(index=False)
    with pytest.warns(UserWarning, match="ends at row 42"):
        assert read(f"{text}{between}2015,1010\n2016,1020\n") == pytest.approx(LOGS)


@pytest.mark.parametrize("name", ["Return (%)", "Return, %", "% change", "ret_pct", "In percent"])
def test_small_percentages(read, name):
    percent = np.random.default_rng(1).normal(0.2, 0.2, 41)
    frame = pd.DataFrame({"Date": ENDS, name: percent})
    expected = pytest.approx(np.log1p(percent / 100))
    assert read(frame, "returns") == expected and "as percentages" in read.line
    assert read(frame.assign(**{name: [f"{p}%" for p in percent]}), "returns") == expected
    fractions = frame.assign(**{name: percent / 100})
    assert read(fractions, "returns", percent=False) == expected
    for doubtful in (fractions, frame.set_axis(["Date", "Return"], axis=1)):
        with pytest.raises(ValueError, match="percent=True"):
            read(doubtful, "returns")


REFUSED = {
    "gap": (
        MONTHLY.drop(range(10, 34)),
        "gap of 25 months between 2015-10-31 .row 11. and 2017-11",
    ),
    "one month": (MONTHLY.drop(5)[::-1], "gap of 2 months"),
    "daily gap": (DAILY.drop(DAYS[100:120]), "gap of 29 days"),
    "blank weeks": (DAILY.mask(DAYS.month == 6), "gap of 31 days"),
    "blank month": (
        MONTHLY.assign(Price=np.where(ENDS.month == 6, np.nan, 1)),
        "row 7, .* missing",
    ),
    "two series": (pd.concat([MONTHLY, MONTHLY]), "2015-01-31 appears twice, in rows 2 and 43"),
    "two in a month": (
        pd.concat([MONTHLY, MONTHLY.assign(Date=STARTS.shift(14, "D"))[5:6]]),
        "one spacing",
    ),
    "one date": (MONTHLY.assign(Date="2020-01-31"), "appears twice"),
    "quarters": (MONTHLY[::3], "quarterly, too coarse"),
    "years": (MONTHLY.assign(Date=range(1980, 2021)), "yearly, too coarse"),
    "few": (DAILY[:60], "2 monthly returns, which is too few"),
    "bad date": (
        MONTHLY.to_csv(index=False).replace("2015-04-30", "2015-04-31"),
        "row 5, column 1",
    ),
    "no date": (MONTHLY.to_csv(index=False).replace("2015-04-30", ""), "row 5, .* empty"),
    "mixed dates": (MONTHLY.to_csv(index=False).replace("2015-04-30", "4/30/15"), "row 5, .* like"),
    "odd dates": (MONTHLY.assign(Date=ENDS.strftime("day %j of %Y")), "not a date"),
    "zero": (
        MONTHLY.assign(Price=np.where(ENDS.year == 2018, 0, PRICES))[::-1],
        "row 6, .* above 0",
    ),
    "word": (DAILY.astype(object).mask(DAYS[9] == DAYS, "x"), "row 11, .* 'x' is not a number"),
    "error": (DAILY.astype(object).mask(np.arange(262) == 9, "#REF!"), "row 11, .*#REF!"),
    "lost point": (
        MONTHLY.assign(Price=PRICES * (1 + 99 * (ENDS[7] == ENDS))),
        "row 9, .* tenfold",
    ),
    "two columns": (MONTHLY.assign(Other=1.5), "one of 'Price', 'Other'"),
    "one value": (MONTHLY[:1], "one value"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_fitted_is_refused(read, case):
    with pytest.raises(ValueError, match=REFUSED[case][1]):
        read(REFUSED[case][0])
