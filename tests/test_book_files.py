"""Files of policies and of mortality. All rates and policies are invented."""

import datetime

import numpy as np
import pandas as pd
import pytest

from nested_risk.files import read_improvement, read_mortality, read_policies
from nested_risk.simulation import synthetic_policies


@pytest.mark.parametrize("form", ["csv", "indexed", "german", "xlsx", "parquet"])
def test_a_book_comes_back_as_it_was_saved(tmp_path, form):
    book, path = synthetic_policies(60, 1, ("US", "Small Cap")), tmp_path / f"book.{form}"
    if form == "xlsx":
        book.replace(np.inf, np.nan).to_excel(path, index=False)
    elif form == "parquet":
        book.to_parquet(path)
    else:
        german = {"sep": ";", "decimal": ","} if form == "german" else {}
        book.to_csv(path, index=form == "indexed", **german)
    pd.testing.assert_frame_equal(read_policies(path), book)


def test_cells_as_people_type_them(saved):
    path = saved(
        "In force\n\nAccount,Months Left,ID,Segment,Fee,Balance,Ratchet,Bonus,Weight US\n"
        '"$1,200.50",12,007,01,2%,NA,yes,True,60%\n300,24,7,NA,0.01,"1,000",N,False,1\n'
    )
    found = read_policies(path, extra=["bonus"]).to_dict("list")
    assert found == found | {
        "id": ["007", "7"],
        "segment": ["01", "NA"],
        "account": [1200.5, 300],
        "fee": [0.02, 0.01],
        "balance": [np.inf, 1000],
        "ratchet": [True, False],
        "bonus": [True, False],
        "weight_US": [0.6, 1],
    }


def test_many_columns_of_text_before_the_first_number(saved):
    path = saved("".join(f"Note {i}," for i in range(15)) + f"{PLAIN}\n" + "x," * 15 + "A,5,12\n")
    assert read_policies(path, drop_others=True).account.tolist() == [5]


DATED = "id,account,birth_date,issue_date,maturity_date\n"


@pytest.mark.parametrize(
    ("today", "dates", "expected"),
    [
        ("2025-12-31", "1960-12-31,2015-12-31,2035-12-31", (65, 120, 120)),
        ("2025-12-31", "1961-01-01,2015-03-15,2035-03-15", (64, 129, 111)),
        ("2025-06-30", "30.06.1960,31.12.2024,31.12.2025", (65, 6, 6)),
        ("2024-02-28", "2/28/1959,30 Aug 2023,20240830", (65, 5, 7)),
        ("2025-02-28", "29FEB1960,2024-08-30,45899", (65, 6, 6)),
    ],
)
def test_dates_give_ages_and_terms(saved, today, dates, expected):
    found = read_policies(saved(f"{DATED}A,1,{dates}\n"), valuation_date=today).iloc[0]
    assert (int(found.age), found.months_in_force, found.months_left) == expected


def test_a_workbooks_own_dates_and_an_open_end(tmp_path):
    born, ends = datetime.date(1960, 6, 1), [datetime.date(2030, 6, 1), None]
    table = pd.DataFrame({"account": 1.5, "birth_date": born, "maturity_date": ends})
    table.to_excel(path := tmp_path / "a.xlsx", index=False)
    options = {"valuation_date": datetime.date(2025, 6, 1), "date_format": "%d/%m/%Y"}
    assert read_policies(path, **options, end_age=100).months_left.tolist() == [60, 420]
    with pytest.raises(ValueError, match="row 3, column 'maturity_date'.*blank.*end_age"):
        read_policies(path, **options)


def test_ages_and_terms_from_issue(saved):
    path = saved("account,issue_age,term_years,months_in_force\n1,50,10,30\n1,60,9999,6\n")
    found = read_policies(path, end_age=120, constants={"fee": 0.01})
    assert found[["id", "age", "months_left", "fee"]].values.tolist() == [
        [2, 52.5, 90, 0.01],
        [3, 60.5, 714, 0.01],
    ]


TODAY = {"valuation_date": "2025-12-31"}
PLAIN = "id,account,months_left"
MONTHLY = "".join(f"{m},1,1960-01-01,1/{m:02}/2014,2040-01-01\n" for m in range(1, 13))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            f"{PLAIN},WD\nA,1,12,0\nB,1,12,5\n",
            {"columns": {"WD": "withdrawal_rate"}},
            r"file.csv: row 3, policy B, column 'WD' \(withdrawal_rate\).*Write 5%",
        ),
        (f"{PLAIN}\nA,1,12\n\nB,(5),12\n", {}, "row 4, policy B, column 'account'.*got -5"),
        (f"{PLAIN}\nA,1,12\nA,2,12\n", {}, "row 3.*'A' is repeated from row 2"),
        (f"{PLAIN},balance\nA,1,12,#N/A\n", {}, "policy A, column 'balance'.*'#N/A'"),
        (f'{PLAIN}\nA,"1,250",12\n', {}, "could be 1250 or 1.25"),
        (f"{PLAIN},rachet\nA,1,12,1\n", {}, "Did you mean 'ratchet'"),
        (f"{PLAIN},rachet\nA,1,12,1\n", {"drop_others": True}, "Did you mean 'ratchet'"),
        (f"{PLAIN}\nA,1,12\nTotal,1,12\n", {}, "row 3.*sums up the rows above"),
        (f"{PLAIN},agent\nA,1,12,X\n", {}, "'agent' is unknown"),
        (f"{PLAIN},AV\nA,1,12,1\n", {"columns": {"AV": "account"}}, "both 'account' and 'AV'"),
        (f"{PLAIN},G\nA,1,12,1\n", {"columns": {"base": "G"}}, "Write {'G': 'base'}"),
        (f"{PLAIN},G\nA,1,12,1\n", {"columns": {"G": "bse"}}, "Did you mean 'base'"),
        (f"{PLAIN}\nA,1,12\n", {"constants": {"account": 1}}, "both in the file and"),
        (f"{PLAIN},term_years\nA,1,12,1\n", {}, "both 'months_left' and 'term_years'"),
        ("account,term_years\n1,9999\n", {}, "pass end_age"),
        (f"{PLAIN},age\nA,1,12,95\n", {"end_age": 90}, "policy A.*not below end_age"),
        (DATED + MONTHLY, {}, "Pass valuation_date"),
        (DATED + MONTHLY, {"valuation_date": "1/06/2025"}, "valuation_date must be a date"),
        (DATED + MONTHLY, TODAY, "row 3, policy 2, column 'issue_date': '1/02/2014' could be"),
        (DATED + "A,1,31/12/55,2014-01-01,2040-01-01\n", TODAY, "four-digit year"),
        (DATED + "A,1,1955,2014-01-01,2040-01-01\n", TODAY, "four-digit year"),
        (DATED + "A,1,1955-01-01,2026-02-01,2040-01-01\n", TODAY, "must not be after"),
        (DATED + "A,1,1955-01-01,2014-01-01,2025-12-31\n", TODAY, "must be after"),
    ],
)
def test_a_bad_policy_file_is_refused(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_policies(saved(text), **options)


ULTIMATE = ["Age"], pd.DataFrame({1: [0.009, 0.0105, 0.012]}, [65, 66, 67])
SELECT = ["Age", "Duration"], pd.DataFrame({1: [None, 0.004], 2: [0.005, 0.006]}, [63, 64])
SCALE = ["Age", "Year"], pd.DataFrame({2013: [0.02, -0.01], 2014: [0.01, 0.005]}, [65, 66])


def as_csv(content, *tables):
    text = f'Table Name:,"Invented – Male, ANB"\nContent Type:,{content}\nComments:,"“a”\nb"\n'
    for number, (axes, rates) in enumerate(tables, 1):
        key = '"Row, Column (if applicable)->'
        text += f"\nTable # ,{number}\nTable Description:,Part {number}\nScaling Factor:,0\n"
        text += f'{key}AxisName:",{",".join(axes)}\n{key}MaxScaleValue:",{rates.index[-1]}\n\n'
        text += rates.to_csv(index_label="Row\\Column")
    return text


def as_xml(content, *tables):
    def axis(rates):
        return "<Axis>" + "".join(f'<Y t="{t}">{y}</Y>' for t, y in rates.items()) + "</Axis>"

    text = f'<?xml version="1.0"?><XTbML><ContentType tc="1">{content}</ContentType>'
    for axes, rates in tables:
        text += "<Table><MetaData><ScalingFactor>0</ScalingFactor>"
        for name, last in zip(axes, [rates.index[-1], rates.columns[-1]], strict=False):
            text += f"<AxisDef><AxisName>{name}</AxisName>"
            text += f"<MaxScaleValue>{last}</MaxScaleValue></AxisDef>"
        nested = "".join(f'<Axis t="{age}">{axis(row)}</Axis>' for age, row in rates.iterrows())
        text += f"</MetaData><Values>{nested if axes[1:] else axis(rates[1])}</Values></Table>"
    return text.replace("nan", "") + "</XTbML>"


@pytest.mark.parametrize(("write", "encoding"), [(as_csv, "cp1252"), (as_xml, "utf-8-sig")])
def test_the_societys_exports(saved, write, encoding):
    path = saved(write("CSO/CET", SELECT, ULTIMATE), "table", encoding)
    scale = saved(write("Projection Scale", SCALE), "scale", encoding)
    table = read_mortality(path, table=2, improvement=scale, base_year=2012, valuation_year=2013)
    expected = [0.009 * 0.98 * 0.99**2, 0.0105 * 1.01 * 0.995**2, 0.012 * 1.01 * 0.995**2, 1]
    assert table.annual([65, 66, 67, 68], 2) == pytest.approx(expected)
    for read, message in [
        (lambda: read_mortality(path), "select and ultimate.*table=2"),
        (lambda: read_mortality(path, table=1), "by age and duration"),
        (lambda: read_mortality(path, table=3), "at most 2"),
        (lambda: read_mortality(scale), "'Projection Scale', not mortality"),
        (lambda: read_improvement(path), "not an improvement scale"),
        (lambda: read_mortality(saved(write("Termination Voluntary", ULTIMATE))), "not mortality"),
        (lambda: read_mortality(saved(write("CSO", ULTIMATE, ULTIMATE))), "several tables"),
        (lambda: read_mortality(saved(write("CSO", ULTIMATE)[:-9])), "damaged|stop at age 66"),
    ]:
        with pytest.raises(ValueError, match=message):
            read()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("65,0.009\n66,0.0105\n67,0.012\n", {}),
        ("Alter;q\n67;0,012\n66;0,0105\n65;0,009\n", {}),
        ("lx,Attained age,qx\n1000,65,0.9%\n991,66,1.05%\n981,67,1.2%\n", {}),
        ("Age,M,1000 q\n65,1,9\n66,1,10.5\n67,1,12\n", {"column": "1000 q", "per": 1000}),
        ("Row\\Column,1\n65,0.009\n66,0.0105\n67,0.012\n", {}),
    ],
)
def test_plain_tables(saved, text, options):
    table = read_mortality(saved(text), **options)
    assert table.first_age == 65 and table.rates == pytest.approx([0.009, 0.0105, 0.012])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,q\n65,0.009\n70,0.01\n", "no rate for the age 66"),
        ("sex,age,q\nM,65,0.009\nM,65,0.007\n", "age 65 is there twice"),
        ("age,q\n65,9.1\n66,10.2\n", "age 65 is 9.1.*per=1000"),
        ("age,q per 1000\n20,0.5\n21,0.6\n", "may be per thousand"),
        ("age,px\n65,0.991\n66,0.99\n", "chances of survival"),
        ("age,q\n65,0.009\n66,\n67,0.01\n", "row 3, column 2"),
        ("q\n0.009\n0.01\n", "a column of ages"),
    ],
)
def test_a_bad_mortality_file_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_mortality(saved(text))
