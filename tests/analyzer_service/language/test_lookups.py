"""Look-up tables: their files, and joins to them."""

import duckdb
import pytest

from analyzer_service.api import descriptions
from apexdp import InvalidInput, InvalidQuery
from gateway.dataset_files import reader
from tests.harness import write_dataset

EXACT = "ERROR 0.5 CONFIDENCE 0.999999999999"
ZONES = "id,zone,area,opened,served,zip\n1,Évry,0.5,2020-01-31,true,007\n2,B,,2019-03-04,FALSE,12\n"


def described(folder, content, more=""):
    folder.mkdir(exist_ok=True)
    (folder / "z.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    joins = f'[joins.z]\npath = "z.csv"\non = "id"\n{more}'
    return write_dataset(folder, {"id": 'type = "integer"'}, [[1], [1], [2], [3]], more=joins)


def read(*arguments):
    return reader.read(described(*arguments)).dataset.lookups[0]


def test_types_and_values_come_from_the_file(cluster, client, tmp_path):
    cluster.add(path := described(tmp_path, ZONES))
    (join,) = client.describe(path.stem).joins
    kinds = ["integer", "category", "number", "date", "boolean", "category"]
    assert [column.type for column in join.columns] == kinds
    bins = "zone = 'Évry', area IS NULL, opened < '2020-01-01', served, zip = '007', z.id IS NULL"
    answer = client.ask(f"BIN {path.stem} ON COUNT(*) WHERE W = {{{bins}}} {EXACT}")
    assert [each.value for each in answer.bins] == [2, 2, 1, 2, 2, 1]


@pytest.mark.parametrize(
    "content",
    [
        ZONES.encode("utf-16"),
        ZONES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        "sep=;\n" + ZONES.replace(",", ";"),
        "Zones, as of May\n\n" + ZONES.replace(",", "\t"),
        ZONES.replace(",", " , ").replace("\n", ",,\n"),
        ZONES.replace("\n1,", "\n1.0,").replace("0.5", ".5"),
    ],
    ids=["UTF-16", "Windows", "semicolons", "a title", "padding", "points"],
)
def test_how_it_was_saved_changes_nothing(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, ZONES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ZONES + "1,C,1,2020-01-01,true,1\n", "key '1' twice"),
        (ZONES + "Total,,2,,,\n", "'Total', at line 4 .* is no integer"),
        (ZONES + ",C,2,,,\n", "Line 4 .* has no id"),
        (ZONES + "3,C\n", "Line 4 .* does not have 6 cells"),
        (ZONES.replace("01-31", "02-31"), "at line 2 .* is no date"),
        (ZONES.replace("0.5", '"0,5"'), "'0,5', at line 2 .* list 'area' under texts"),
        (ZONES.replace("id,", "code,"), "no column 'id'. Name its key with key"),
        (ZONES.replace("zone", "ID"), "same name"),
        (ZONES.encode("cp1252"), "not UTF-8 text, at line 2"),
        ("id,zone\n", "a row for each key"),
        ("id,zone\n" + "1,a\n" * 50_001, "over 100,000 cells"),
        ("id\n" + "1\n" * 2**21, "4 MiB"),
    ],
    ids=lambda each: each[:20] if len(each) < 45 else "",
)
def test_a_problem_in_the_file_is_named(cluster, tmp_path, content, cause):
    with pytest.raises(InvalidInput, match=cause):
        cluster.add(described(tmp_path, content))


def test_settings_settle_what_is_unclear(tmp_path):
    content = "id,area,phone,secret\n1,2.5,555-1234,x\n2,n/a,555-9876,y\n"
    lookup = read(
        tmp_path, content, 'columns = ["area", "phone"]\nmissing = ["n/a"]\ntexts = ["phone"]'
    )
    assert [column.name for column in lookup.columns] == ["id", "area", "phone"]
    assert (lookup.columns[1].max.number, lookup.columns[2].values[0]) == (2.5, "555-1234")


def chain(folder, **ons):
    """A dataset file with further tables, each with the columns zone and next, on some columns."""
    more = "".join(
        f'[joins.{name}]\npath = "next.csv"\nkey = "zone"\non = "{on}"\n'
        for name, on in ons.items()
    )
    (folder / "next.csv").write_text("zone,next\nÉvry,B\nB,C\n", encoding="utf-8")
    return described(folder, ZONES, more)


def test_a_table_can_be_joined_on_another_wherever_it_is_declared(cluster, client, tmp_path):
    cluster.add(path := chain(tmp_path, second="First.Next", first="z.zone"))
    bins = "first.next = 'B', second.next = 'C', second.next IS NULL"
    answer = client.ask(f"BIN {path.stem} ON COUNT(*) WHERE W = {{{bins}}} {EXACT}")
    assert [each.value for each in answer.bins] == [2, 2, 2]


@pytest.mark.parametrize(
    ("ons", "cause"),
    [
        ({"a": "z.zoen"}, r"'z.zoen', under \[joins.a\], is not under.*'z.zone'"),
        ({"a": "a.next"}, "is not under"),
        ({"a": "b.next", "b": "a.next"}, "in a circle"),
        ({"a": "z.zone", "b": "zone"}, "Write 'z.zone' or 'a.zone'"),
        ({"a": "z.area"}, "'Évry', at line 2 .* is no number"),
        ({"a0": "z.zone"} | {f"a{at + 1}": f"a{at}.next" for at in range(15)}, "chain of over 16"),
    ],
)
def test_a_chain_must_lead_to_the_dataset_in_one_way(cluster, tmp_path, ons, cause):
    with pytest.raises(InvalidInput, match=cause):
        cluster.add(chain(tmp_path, **ons))


def test_the_analyzer_refuses_a_circle_that_no_file_can_describe(tmp_path):
    dataset = reader.read(chain(tmp_path, a="z.zone", b="a.next")).dataset
    dataset.lookups[1].on = "b.next"
    with pytest.raises(InvalidInput, match="circle"):
        descriptions.check(dataset)


def test_taxi_trips_by_borough_and_by_hour(cluster, client, tmp_path, data_dir):
    taxi = data_dir / "taxi"
    text = (taxi / "taxi.toml").read_text().replace('"taxi"', '"trips"')
    text = text.replace("trips.parquet", f"{taxi}/trips.parquet").replace("= 1.0", "= 1000")
    for end in ("pickup", "dropoff"):
        text += f'[joins.{end}]\npath = "{taxi}/zones.csv"\nkey = "LocationID"\n'
        text += f'on = "{end}_location_id"\n'
    (tmp_path / "trips.toml").write_text(text)
    cluster.add(tmp_path / "trips.toml")
    database = duckdb.connect()
    database.read_parquet(str(taxi / "trips.parquet")).create_view("trips")
    database.read_csv(str(taxi / "zones.csv")).create_view("pickup")

    hour = "EXTRACT(hour FROM pickup_datetime)"
    joined = "trips JOIN pickup ON pickup_location_id = pickup.LocationID"
    for query, groups in (
        (f"SELECT borough, COUNT(*) FROM {joined} GROUP BY borough", 7),
        (f"SELECT {hour} AS hour, COUNT(*) FROM trips GROUP BY hour", 24),
        (f"SELECT borough, {hour}, COUNT(*) FROM {joined} WHERE tip_amount > 0 GROUP BY 1, 2", 168),
    ):
        found = {tuple(x.keys.values()): x.value for x in client.ask(f"{query} {EXACT}").bins}
        truth = {row[:-1]: row[-1] for row in database.execute(query).fetchall()}
        assert found == dict.fromkeys(found, 0) | truth
        assert len(found) == groups
    with pytest.raises(InvalidQuery, match=r"pickup\.borough or dropoff\.borough"):
        client.quote("SELECT COUNT(*) FROM trips GROUP BY borough ERROR 9")
