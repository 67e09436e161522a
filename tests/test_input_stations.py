"""Tables as people keep stations: their arrangements, their codes for gaps, and workbooks."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from covnet._base.dates import as_dates
from covnet._io.formats import format_of
from covnet.readers import as_fields, on_domain
from covnet.tables import read_table
from covnet.writers import label_scores, refill

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2020-12-20", periods=24, name="date")
NAMES = pd.Index(["Bern", "Chur", "Genf", "Sion", "Zug"], name="station")
FULL = pd.DataFrame(RNG.gamma(2, 3, (24, 5)).round(2), DAYS, NAMES)
WIDE = FULL.mask(np.eye(24, 5, -3, bool))
SITES = pd.DataFrame(RNG.uniform([46, 6], [48, 10], (5, 2)).round(3), NAMES, ["lat", "lon"])
LONG = WIDE.melt(ignore_index=False).dropna().join(SITES, on="station").reset_index()
LONG = LONG[["date", "station", "lat", "lon", "value"]].reset_index(drop=True)
TEXT = WIDE.set_axis(DAYS.astype(str))


def parts(frame, names=("year", "month", "day")):
    columns = zip(names, (frame.date.dt.year, frame.date.dt.month, frame.date.dt.day), strict=True)
    return pd.concat([pd.DataFrame(dict(columns)), frame.drop(columns="date")], axis=1)


def routes(frame, folder):
    """A table in memory, as text in two dialects and as a workbook."""
    index = frame.index.name is not None or frame.index.nlevels > 1
    frame.to_csv(folder / "a.csv", index=index)
    frame.to_csv(folder / "b.txt", index=index, sep=";", decimal=",")
    frame.to_excel(folder / "c.xlsx", index=index, merge_cells=False)
    return [frame, folder / "a.csv", folder / "b.txt", folder / "c.xlsx"]


def check(fields, placed, named=True):
    names = fields.domain.meta["names"]
    order = np.argsort(names) if named else np.arange(5)
    assert not named or sorted(names) == list(NAMES)
    assert_array_equal(fields.values[:, order], WIDE)
    assert list(as_dates(fields.labels)) == list(DAYS)
    if placed:
        columns = [fields.domain.meta["latitude"], fields.domain.longitude]
        assert_array_equal(fields.domain.locations[order][:, columns], SITES)


# The table, whether it has coordinates, and how many rows and columns are set aside.
TABLES = {
    "long": (LONG, True, 0),
    "long, shuffled": (LONG.sample(frac=1, random_state=0), True, 0),
    "long, no coordinates": (LONG[["station", "date", "value"]], False, 0),
    "long, indexed": (LONG.set_index(["date", "station"]), True, 0),
    "long, date in parts": (parts(LONG), True, 0),
    "long, other language": (
        LONG.set_axis(["Tag", "Messstelle", "Lat", "Long", "Regen"], axis=1).assign(
            Tag=LONG.date.dt.strftime("%d.%m.%Y")
        ),
        True,
        0,
    ),
    "long, as NOAA": (
        LONG.set_axis(["DATE", "STATION", "LATITUDE", "LONGITUDE", "PRCP"], axis=1).assign(
            NAME=LONG.station + ", SZ",
            ELEVATION=LONG.lat * 10,
            PRCP_ATTRIBUTES=np.where(LONG.value > 9, ",,E", ""),
            country="CH",
        ),
        True,
        4,
    ),
    "long, compact dates": (LONG.assign(date=LONG.date.dt.strftime("%Y%m%d").astype(int)), True, 0),
    "stations in rows": (SITES.join(TEXT.T), True, 0),
    "rows, dates as dates": (SITES.join(WIDE.T).reset_index(), True, 0),
    "rows, with heights": (SITES.assign(elev=500, since=1950, kind="x").join(TEXT.T), True, 3),
    "rows, no coordinates": (TEXT.T, False, 0),
    "coordinates under the header": (pd.concat([SITES.T, TEXT]).rename_axis("date"), True, 0),
    "heights under the header": (
        pd.concat([SITES.assign(z=500).T.rename({"lon": "Longitude"}), TEXT]).rename_axis("day"),
        True,
        1,
    ),
    "a summary below": (pd.concat([TEXT, TEXT.agg(["max"])]).rename_axis("date"), False, 1),
    "date in parts": (parts(WIDE.reset_index(), ["YEAR", "MO", "DY"]), False, 0),
    "parts in Spanish": (parts(WIDE.reset_index(), ["año", "mes", "día"]), False, 0),
    "day first": (parts(WIDE.reset_index()).iloc[:, [2, 1, 0, *range(3, 8)]], False, 0),
    "parts last": (parts(WIDE.reset_index()).iloc[:, [*range(3, 8), 0, 1, 2]], False, 0),
    "day of the year": (
        WIDE.set_axis(
            pd.MultiIndex.from_arrays([DAYS.year, DAYS.day_of_year], names=["Yr", "DOY"])
        ),
        False,
        0,
    ),
    "date and hour": (WIDE.assign(hour=0).set_index("hour", append=True), False, 0),
    "a column of notes": (WIDE.assign(note=["gauge moved", *[""] * 23]), False, 1),
    "a station that never sent": (WIDE.assign(Biel="M"), False, 1),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_arrangement_is_read_and_filled(name, tmp_path):
    frame, placed, aside = TABLES[name]
    for X in routes(frame, tmp_path):
        check(fields := as_fields(X), placed)
        assert sum(fields.dropped.values()) == aside
        values = FULL[fields.domain.meta["names"]].to_numpy()
        filled = refill(X, fields.domain, values)
        if X is frame:
            assert list(filled.columns) == list(frame.columns)
            assert len(label_scores(X, fields, values[:, :2])) == 24
        else:
            format_of(X).output.write(filled, None, X, filled := X.with_stem("filled"), False)
        assert_array_equal(on_domain(filled, fields.domain).values, values)


def test_coordinates_as_levels_of_the_header(tmp_path):
    frame = WIDE.set_axis(pd.MultiIndex.from_frame(SITES.reset_index()), axis=1)
    frame.to_csv(tmp_path / "a.csv")
    check(as_fields(frame), True)
    check(as_fields(tmp_path / "a.csv"), True)


def test_stations_without_names_go_by_their_places():
    check(as_fields(LONG.drop(columns="station")), True, named=False)
    check(as_fields(SITES.join(TEXT.T).reset_index(drop=True)), True, named=False)


COMPACT = LONG.assign(date=LONG.date.dt.strftime("%Y%m%d"))[["station", "date", "value"]]
SERVICES = {
    "no header": COMPACT.assign(element="PRCP", flag="").to_csv(header=False, index=False),
    "a comment for a header": "# STN,YYYYMMDD,RH\n" + COMPACT.to_csv(header=False, index=False),
    "hours": COMPACT.assign(date=COMPACT.date + "00", eor="eor").to_csv(
        sep=";", header=["STATIONS_ID", "MESS_DATUM", "R1", "eor"], index=False
    ),
    "units under the header": LONG.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ").replace(
        "value", "value\nUTC,name,degrees_north,degrees_east,mm"
    ),
    "months in words": LONG.rename(columns={"date": "on"}).to_csv(date_format="%d %b %Y"),
    "units in a second comment": "#YY MM DD Bern Chur Genf Sion Zug\n#yr mo dy m m m m m\n"
    + parts(WIDE.reset_index()).to_csv(sep=" ", header=False, index=False, na_rep="NA"),
}


@pytest.mark.parametrize("name", SERVICES)
def test_files_as_weather_services_write_them(name, tmp_path):
    (tmp_path / "a.txt").write_text(SERVICES[name], newline="")
    check(as_fields(tmp_path / "a.txt"), False)


def test_a_table_that_may_be_long_is_pointed_out():
    towns = LONG[["date", "station", "value"]].rename(columns={"station": "town"})
    with pytest.warns(UserWarning, match="choose one with var="):
        as_fields(towns.assign(snow=-towns.value))


def test_years_as_labels(tmp_path):
    yearly = WIDE.set_axis(pd.RangeIndex(1990, 2014, name="year"))
    for frame in (SITES.join(yearly.T), pd.concat([SITES.T, yearly]).rename_axis("year")):
        for X in routes(frame, tmp_path):
            fields = as_fields(X)
            assert_array_equal(fields.values, WIDE)
            assert_array_equal(fields.domain.locations, SITES)
            assert_array_equal(as_dates(fields.labels).year, yearly.index)


def test_what_only_looks_like_stations_stays_a_field_in_each_row():
    curves = pd.DataFrame(FULL.to_numpy(), columns=["x", "y", "z", "MO", "MN"])
    for labels in ({"year": range(1990, 2014)}, {"subject": list("ab" * 12), "time": DAYS}):
        assert_array_equal(as_fields(pd.DataFrame(labels).join(curves)).values, FULL)
    subjects = TEXT.T.rename_axis("subject")
    assert_array_equal(as_fields(subjects).values, np.asarray(subjects))


def test_later_tables_in_another_arrangement():
    domain = as_fields(LONG).domain
    for later in (WIDE.iloc[:, ::-1], SITES.join(TEXT.T)[::-1], TEXT.T.rename_axis(None)):
        assert_array_equal(on_domain(later, domain).values, WIDE)
    without = on_domain(LONG[LONG.station != "Chur"], domain)
    assert_array_equal(without.values, WIDE.assign(Chur=np.nan))
    assert_array_equal(on_domain(LONG[LONG.date == DAYS[3]], domain).values, WIDE[3:4])
    assert_array_equal(on_domain(LONG.set_index(["date", "station"]).value, domain).values, WIDE)
    with pytest.warns(UserWarning, match="does not know 1 of the stations"):
        on_domain(WIDE.assign(Biel=1.0), domain)
    with pytest.raises(ValueError, match="station Bern lies at"):
        on_domain(LONG.assign(lat=LONG.lat + 1), domain)
    with pytest.raises(ValueError, match="no variable 'value'"):
        on_domain(LONG.rename(columns={"value": "snow"}), domain)


def test_long_tables_are_joined_by_station(tmp_path):
    early, late = LONG[LONG.date <= DAYS[3]], LONG[LONG.date > DAYS[3]][::-1]
    early.to_csv(tmp_path / "part-9.csv", index=False)
    late.to_csv(tmp_path / "part-10.csv", index=False)
    check(as_fields(f"{tmp_path}/part-*.csv"), True)
    with pytest.raises(ValueError, match="joined.*lies at"):
        as_fields([early, late.assign(lon=late.lon + 1)])
    with pytest.raises(ValueError, match="joined.*'snow' and 'value'"):
        as_fields([early, late.rename(columns={"value": "snow"})])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LONG.assign(snow=-LONG.value), "value.*snow.*var="),
        (pd.concat([LONG, LONG[:1]]), "several rows for Bern at 2020-12-20"),
        (LONG.assign(lat=LONG.lat + (LONG.index == 0)), "Bern has several places"),
        (LONG.assign(unit=np.where(LONG.index < 9, "mm", "in")), "mixes the units"),
        (LONG.assign(date=LONG.date.where(LONG.index > 0)), "lack their date"),
    ],
)
def test_a_doubtful_long_table_is_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        as_fields(frame)


def test_var_picks_a_column_or_a_sheet(tmp_path):
    check(as_fields(LONG.assign(snow=-LONG.value), var="value"), True)
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        SITES.to_excel(book, sheet_name="sites")
        WIDE.to_excel(book, sheet_name="rain")
    check(fields := as_fields(path, var="rain"), False)
    assert_array_equal(on_domain(path, fields.domain).values, WIDE)
    with pytest.raises(ValueError, match="var= does not apply"):
        as_fields(WIDE, var="rain")


@pytest.mark.parametrize("code", [-999, -9999, -99.9, -99.99, -9, 999.9, 99999, -32768, 1e20])
def test_codes_are_gaps(code, tmp_path):
    for X in [*routes(WIDE.fillna(code), tmp_path), SITES.join(TEXT.T).fillna(code)]:
        with pytest.warns(UserWarning, match="5 cells hold codes"):
            check(as_fields(X), False)


@pytest.mark.parametrize("flag", ["M", "***", "n.d.", "missing"])
def test_flags_are_gaps(flag, tmp_path):
    dead = FULL.copy()
    dead.iloc[0, :4] = dead.iloc[6:, 2] = np.nan
    dead.to_csv(tmp_path / "a.csv", na_rep=flag)
    for X in (tmp_path / "a.csv", pd.read_csv(tmp_path / "a.csv")):
        with pytest.warns(UserWarning, match="22 cells hold flags"):
            assert_array_equal(as_fields(X).values, dead)


def test_nines_among_their_like_are_values():
    for values, nines in [(FULL + 1000, 999), (98 - FULL, 99), (100 * FULL - 990, -999)]:
        values.iloc[:3, 0] = nines
        assert_array_equal(as_fields(values).values, values)


def test_a_filled_workbook_keeps_the_rest(tmp_path):
    LONG.replace("Bern", "=1+1").to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    for (cell,) in book.active["B2:B200"]:
        cell.data_type = "s" if cell.value else cell.data_type
    book.create_sheet("notes")["A1"] = "kept"
    book.save(path)
    filled = refill(path, as_fields(path).domain, FULL.to_numpy())
    format_of(path).output.write(filled, None, path, tmp_path / "b.xlsx", False)

    book = openpyxl.load_workbook(tmp_path / "b.xlsx")
    assert book["notes"]["A1"].value == "kept"
    assert not any(cell.data_type == "f" for row in book.active for cell in row)
    assert_allclose(read_table(tmp_path / "b.xlsx").value.sum(), FULL.sum().sum())


def test_a_row_of_separators_is_an_empty_field(tmp_path):
    FULL.mask(np.c_[np.arange(24) == 4].repeat(5, 1)).to_csv(tmp_path / "a.csv", index=False)
    assert as_fields(tmp_path / "a.csv").dropped == {"all-missing fields": 1}
    pd.DataFrame({"fd": [np.nan, 0.5, 0.25]}).to_csv(tmp_path / "b.tsv", sep="\t", index=False)
    assert_array_equal(read_table(tmp_path / "b.tsv").fd, [np.nan, 0.5, 0.25])
