"""Delimited text in every dialect, and tables of locations."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from covnet.readers import as_fields, on_domain
from covnet.tables import read_table
from covnet.writers import refill

NAMES = ["Zürich", "Genève", "St. Gallen", "Bern"]
DAYS = [f"2020-01-{day}" for day in range(13, 19)]
VALUES = np.random.default_rng(0).normal(size=(6, 4)).round(4)
POINTS = np.array([[47.37, 8.54], [46.2, 6.14], [47.42, 9.37], [46.95, 7.45]])
FRAME = pd.DataFrame(VALUES, pd.Index(DAYS, name="date"), NAMES)
SITES = pd.DataFrame(POINTS, pd.Index(NAMES, name="name"), ["lat", "lon"])
CSV = FRAME.to_csv(lineterminator="\n")
BARE = FRAME.to_csv(header=False, index=False, lineterminator="\n")


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def as_r_writes(frame):
    rows = [f'"{i + 1}" ' + " ".join(map(str, row)) for i, row in enumerate(frame.to_numpy())]
    return "\n".join([" ".join(f'"V{j + 1}"' for j in range(frame.shape[1])), *rows])


NAMED = {
    "comma": CSV,
    "tab": FRAME.to_csv(sep="\t"),
    "space": FRAME.to_csv(sep=" "),
    "semicolon": FRAME.to_csv(sep=";"),
    "decimal comma": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal comma": FRAME.to_csv(decimal=","),
    "no dates": FRAME.to_csv(index=False),
    "dates last": FRAME.assign(day=DAYS).to_csv(index=False),
    "dates and times": FRAME.set_axis([f"{day}T06:00" for day in DAYS])
    .to_csv(sep=" ", index_label=False)
    .replace("T06", " 06"),
    "years": FRAME.set_axis(pd.RangeIndex(2001, 2007, name="Jahr")).to_csv(),
    "row numbers": FRAME.reset_index(drop=True).to_csv(),
    "BOM": CSV.encode("utf-8-sig"),
    "UTF-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 unmarked": CSV.encode("utf-16-be"),
    "Windows-1252": CSV.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "blank rows": CSV.replace("\n", "\n\n , ,,,\n"),
    "title": "Rain in 2020, by station\n\n" + CSV,
    "padded title": "Rain,,,,\n" + CSV,
    "note below": CSV + "Source: a gauge\n",
    "sep line": "sep=;\n" + FRAME.to_csv(sep=";"),
    "units": CSV.replace("Bern\n", "Bern\n,mm,mm,mm,mm\n"),
    "no units": CSV.replace("Bern\n", "Bern\n,-,-,-,-\n"),
    "padding": CSV.replace(",", " , ").replace("\n", ",\n"),
    "typographic minus": CSV.replace(",-", ",\u2212"),
    "commented header": "# " + ",".join(NAMES) + "\n" + BARE,
}
UNNAMED = {
    "bare": BARE,
    "aligned": "\n".join("".join(f"{x:14.5e}" for x in row) for row in VALUES),
    "Fortran": "\n".join(" ".join(f"{x:.5E}".replace("E", "D") for x in row) for row in VALUES),
    "spaces and decimal commas": BARE.replace(",", " ").replace(".", ","),
    "title": "Simulated fields, 2020\n" + BARE.replace(",", " "),
    "dates": FRAME.to_csv(header=False),
    "numeric dates": FRAME.to_csv(header=False).replace("2020-01-", "202001"),
    "pandas": pd.DataFrame(VALUES).to_csv(),
    "pandas without index": pd.DataFrame(VALUES).to_csv(index=False),
    "R": as_r_writes(FRAME),
}


@pytest.mark.parametrize("form", NAMED)
def test_named_points_are_matched_in_any_dialect(form, write):
    fields = as_fields(write(NAMED[form]), locations=write(SITES[::-1].to_csv(), "sites.csv"))
    assert_array_equal(fields.values, VALUES)
    assert_array_equal(fields.domain.locations, POINTS)
    texts = ("title", "padded title", "note below", "units", "no units")
    assert fields.dropped == ({"rows of text": 1} if form in texts else {})


@pytest.mark.parametrize("form", UNNAMED)
def test_unnamed_points_are_taken_in_order(form, write):
    fields = as_fields(write(UNNAMED[form]), locations=write(SITES.to_csv(), "sites.csv"))
    assert_array_equal(fields.values, VALUES)
    assert_array_equal(fields.domain.locations, POINTS)


@pytest.mark.parametrize(
    "text",
    [
        SITES.to_csv(sep=" ", header=False, index=False),
        SITES.to_csv(index=False),
        SITES[::-1].to_csv(header=False),
        SITES[::-1].to_csv(sep=";", decimal=",").upper().encode("cp1252"),
        SITES[::-1].reset_index().assign(country="CH")[["country", "lat", "name", "lon"]].to_csv(),
        pd.concat([SITES[:1].rename({"Zürich": "Chur"}), SITES]).to_csv(),
        pd.DataFrame(POINTS).to_csv(),
        pd.DataFrame(POINTS).to_csv(index=False),
        as_r_writes(SITES),
    ],
)
def test_tables_of_locations(text, write):
    domain = as_fields(write(CSV), locations=write(text, "sites.txt")).domain
    assert_array_equal(domain.locations, POINTS)


@pytest.mark.parametrize("index", [True, False])
def test_numbers_can_be_names(index, write):
    ids = ["0417", "0023", "9001", "0800"]
    table = write(FRAME.set_axis(ids, axis=1).to_csv(index=index))
    sites = write(SITES.set_axis(pd.Index(ids, name="station"))[::-1].to_csv(), "sites.csv")
    fields = as_fields(table, locations=sites)
    assert_array_equal(fields.values, VALUES)
    assert_array_equal(fields.domain.locations, POINTS)


@pytest.mark.parametrize("text", ["0.1\n0.25\n0.5\n1\n", "depth\n0,1\n0,25\n0,5\n1\n"])
def test_locations_on_a_line(text, write):
    domain = as_fields(VALUES, locations=write(text)).domain
    assert_array_equal(domain.locations, [[0.1], [0.25], [0.5], [1]])


def test_weights_are_matched_by_name(write):
    weights = write(pd.Series([4, 3, 2, 1], NAMES[::-1], name="weight").to_csv())
    assert_allclose(as_fields(FRAME, weights=weights).domain.weights, [0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "#N/A"])
@pytest.mark.parametrize("labelled", [True, False])
def test_gaps_even_in_the_first_cell(mark, labelled, write):
    holed = FRAME.mask(np.eye(6, 4, dtype=bool))
    path = write(holed.to_csv(na_rep=mark, header=labelled, index=labelled))
    fields = as_fields(path)
    assert_array_equal(fields.values, holed)
    filled = refill(path, fields.domain, VALUES)
    assert_array_equal(filled, VALUES)
    assert list(filled.index) == list(fields.labels) == (DAYS if labelled else list(range(6)))


AXES = {
    "even": np.linspace(0, 1, 9),
    "rounded": np.linspace(0, 1, 8).round(2),
    "falling": np.arange(4.0, -4.0, -1),
    "uneven and far from the values": [400.3, 402.1, 404.4, 409.0, 415.2, 431.9],
}


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("axis", AXES)
def test_an_axis_of_decimal_numbers_is_a_header(axis, dialect, write):
    values = np.random.default_rng(0).normal(size=(7, len(AXES[axis]))).round(4)
    text = pd.DataFrame(values, columns=AXES[axis]).to_csv(index=False, **dialect)
    assert_array_equal(as_fields(write(text)).values, values)


@pytest.mark.parametrize("seed", range(20))
def test_smooth_curves_are_not_taken_for_an_axis(seed, write):
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(size=(2, 8, 1))
    lines = 10 * level + slope * np.arange(7)
    bent = lines + rng.normal(size=(8, 7)).cumsum(axis=1).cumsum(axis=1) / 10
    for values in (lines.round(3), bent.round(3), np.exp(bent / 10).round(3)):
        text = pd.DataFrame(values).to_csv(header=False, index=False)
        assert_array_equal(as_fields(write(text)).values, values)


def test_whole_numbers_and_a_first_field_of_zeros_are_data(write):
    for text in ("0 0 0 0\n1.5 2.5 0.5 1.5\n2.5 0.5 1.5 0.5", "7 3 9 4\n1 5 2 2\n8 0 1 6"):
        assert_array_equal(as_fields(write(text)).values, np.loadtxt(text.splitlines()))


@pytest.mark.parametrize("text", ['"1,234.5",2\n"12,000",0.5', "1.234,5;2\n12.000;0,5"])
def test_thousands_separators(text, write):
    assert_array_equal(read_table(write(text)), [[1234.5, 2], [12000, 0.5]])


def test_later_tables_are_matched_by_name(write):
    domain = as_fields(FRAME, locations=SITES).domain
    assert (domain.meta["axes"], domain.meta["latitude"], domain.longitude) == (
        ["lat", "lon"],
        0,
        1,
    )
    assert_array_equal(on_domain(write(FRAME.iloc[:1, ::-1].to_csv()), domain).values, VALUES[:1])
    with pytest.raises(ValueError, match="Bern"):
        on_domain(FRAME.rename(columns={"Bern": "Chur"}), domain)
    with pytest.raises(ValueError, match="same order"):
        on_domain(as_fields(FRAME.iloc[:, ::-1]), as_fields(FRAME).domain)


BAD = [
    ("", "empty"),
    ("a,b,c\n", "no numbers"),
    (CSV[:-12], "line 7 has 4 cells"),
    ("1.5,2.5\n" + BARE, "line 1 has 2 cells"),
    ("#DIV/0!,1.5,2.5,3.5\n" + BARE, "line 1: '#DIV/0!'"),
    ("1.5x 2.5\n1.5 2.5\n0.5 1.5\n3.5 0.5", "line 1: '1.5x'"),
    (CSV + CSV, "line 8: 'Zürich'"),
    (CSV + "Total,1,2,3,4\n", "line 8.*Total"),
    ("1,234\t987\n2,500\t12\n3\t4", "decimals or thousands"),
    ("1,5;2.5\n0,5;1\n3;4", "line 1: '2.5'"),
    ("0,1,2,3\n4,1,5,2\n3,3,0,1", "header or a field"),
    (FRAME.assign(Bern="12.5%").to_csv(), "'Bern' holds text"),
    (FRAME.assign(Bern=np.inf).to_csv(index=False), "infinite"),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=[case[1] for case in BAD])
def test_a_doubtful_table_is_refused(text, message, write):
    with pytest.raises(ValueError, match=message):
        as_fields(write(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SITES.rename({"Bern": "Berne"}).to_csv(), r"\['Bern'\] cannot be found"),
        (pd.concat([SITES, SITES[:1]]).to_csv(), "share a name"),
        (SITES[:3].to_csv(index=False), "4 values"),
        (SITES.assign(weight=2.5).to_csv(), "weights="),
        (pd.DataFrame(POINTS).to_csv(header=False), "names or a coordinate"),
    ],
)
def test_doubtful_locations_are_refused(text, message, write):
    with pytest.raises(ValueError, match=message):
        as_fields(FRAME, locations=write(text))
