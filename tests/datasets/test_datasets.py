import hashlib
import http.server
import io
import threading

import numpy as np
import pytest
import torch

from tests.conftest import data_file
from torch_dfot.datasets import GridTask, energy, hourly, load_energy_knapsack, load_parkinsons, parkinsons

PAGE = b"<!DOCTYPE html><html><body>502 Bad Gateway</body></html>"


@pytest.fixture(scope="module")
def table():
    """Made-up rows in the shape of the Parkinson's file."""
    random = np.random.default_rng(0)
    rows = [["subject#", "age", "sex", "test_time", "motor_UPDRS", "total_UPDRS", "Jitter(%)", "PPE"]]
    for row, values in enumerate(random.uniform(0.1, 1, (5875, 5)) * [200, 40, 55, 1e-4, 0.7]):
        rows.append([str(1 + row % 42), str(40 + row % 42), "0", *(f"{value:.5g}" for value in values)])
    return rows


def text(rows, delimiter=",", newline="\n"):
    return "".join(delimiter.join(row) + newline for row in rows)


def archive(**changes):
    arrays, file = {name: np.ones(shape) for name, shape in energy._SHAPES.items()} | changes, io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    "save",
    [
        lambda rows: text(rows, "\t").encode(),
        lambda rows: text(rows, ";").replace(".", ",").encode(),
        lambda rows: text([[f'"{cell}"'.replace(".", ",") for cell in row] for row in rows]).encode(),
        lambda rows: text(rows).encode("utf-8-sig"),
        lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
        lambda rows: text(rows, ", ", "\r").strip().encode(),
        lambda rows: text([row[::-1] for row in rows]).encode(),
        lambda rows: text([["Télémonitoring, 2009"], [], *rows, [""] * 8]).encode("cp1252"),
        lambda rows: text([[str(number or ""), *row] for number, row in enumerate(rows)]).upper().encode(),
    ],
)
def test_a_resaved_file_gives_the_same_data(table, tmp_path, save):
    (tmp_path / "saved.csv").write_bytes(save(table))
    data, expected = load_parkinsons(tmp_path / "saved.csv"), np.array(table[1:], float)
    np.testing.assert_array_equal(data.features, expected[:, [4, 5, 1, 7]])
    np.testing.assert_array_equal(data.day, expected[:, 3])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: text([*rows[:99], rows[99][:4]]).encode(), "line 100 is cut off"),
        (lambda rows: text(rows[:3000]).encode(), "2,999 rows .* cut off"),
        (lambda rows: PAGE, "HTML"),
        (lambda rows: b"", "empty"),
        (lambda rows: b"PK\x03\x04", "workbook"),
        (lambda rows: text(rows[1:]).encode(), "no header"),
        (lambda rows: text([row[:-1] for row in rows]).encode(), "no header with the columns PPE"),
        (lambda rows: text(rows).replace(".", ",").encode(), "line 2 has .* fields"),
        (lambda rows: text(rows).replace(".", "").encode(), "decimal mark"),
        (lambda rows: text([rows[0], [*rows[1][:-1], "n/a"], *rows[2:]]).encode(), "line 2 has 'n/a' for PPE"),
    ],
)
def test_a_spoilt_file_is_named_with_its_cause(table, tmp_path, spoil, cause):
    (tmp_path / "spoilt.csv").write_bytes(spoil(table))
    with pytest.raises(ValueError, match=f"spoilt.csv cannot be read: .*{cause}"):
        load_parkinsons(tmp_path / "spoilt.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(PAGE, "HTML"), (archive()[:9000], "cut off"), (archive(weights=[1]), "no array weights")],
    ids=range(3),
)
def test_a_spoilt_archive_is_named_with_its_cause(tmp_path, content, cause):
    (tmp_path / "energy_knapsack.npz").write_bytes(content)
    with pytest.raises(ValueError, match=f"energy_knapsack.npz cannot be read: .*{cause}"):
        load_energy_knapsack(tmp_path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.npz does not exist"):
        load_energy_knapsack(tmp_path / "absent.npz")


@pytest.fixture
def server(monkeypatch, tmp_path):
    """The loaders download from here, into an empty cache."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(self.server.status)
            self.send_header("Content-Length", str(len(self.server.content) + self.server.withheld))
            self.end_headers()
            self.wfile.write(self.server.content)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests, running.status, running.withheld = 0, 200, 0
        for module, name in ((parkinsons, "_URL"), (energy, "_URL"), (hourly, "_BIKE_URL"), (hourly, "_PJM_URL")):
            monkeypatch.setattr(module, name, f"http://127.0.0.1:{running.server_port}/file")
        monkeypatch.delenv("DFOT_DATA_DIR", raising=False)
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def test_a_download_is_checked_and_cached(server, table, monkeypatch, capsys):
    server.content = text(table).encode()
    assert torch.equal(load_parkinsons().costs, load_parkinsons().costs)
    server.content = archive()
    with pytest.raises(ValueError, match="SHA-256"):
        load_energy_knapsack()
    monkeypatch.setattr(energy, "_SHA256", hashlib.sha256(server.content).hexdigest())
    assert load_energy_knapsack().values.shape == (789, 48)
    assert server.requests == 3
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("status", "withheld", "error", "cause"),
    [(200, 0, ValueError, "HTML"), (200, 9, OSError, "cut off"), (404, 0, OSError, "404")],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, status, withheld, error, cause):
    server.content, server.status, server.withheld = PAGE, status, withheld
    with pytest.raises(error, match=f"parkinsons_updrs.data.*{cause}"):
        load_parkinsons()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("load", "name"), [(hourly.load_bike_rentals, "bike_hour.csv"), (hourly.load_pjm_prices, "pjm_storage_data.csv")]
)
def test_an_hourly_file_is_cached_only_if_it_is_whole(load, name, request):
    file = data_file(name)
    server = request.getfixturevalue("server")  # Only now, since it hides the data.
    server.content = b"".join(file.read_bytes().splitlines(keepends=True)[:999])
    with pytest.raises(ValueError, match=f"{name}.*discarded.*cut off"):
        load()
    server.content = file.read_bytes()
    assert load().values.tolist() == load().values.tolist() == load(file).values.tolist()
    assert server.requests == 2


def test_the_published_parkinsons_file(parkinsons_file, tmp_path):
    data = load_parkinsons()
    assert [len(data.snapshot(day).costs) for day in (50, 100, 150)] == [41, 38, 39]
    (tmp_path / "short").write_bytes(parkinsons_file.read_bytes().rstrip()[:-2])
    with pytest.raises(ValueError, match="last row is cut off"):
        load_parkinsons(tmp_path / "short")


def test_the_published_energy_file(energy_file):
    data = load_energy_knapsack()
    assert hashlib.sha256(energy_file.read_bytes()).hexdigest() == energy._SHA256
    assert data.features.shape == (789, 48, 8)
    np.testing.assert_array_equal(data.values[data.train_days :].flatten(), np.load(energy_file)["y_test"])
    assert (data.oracle(data.values) @ data.oracle.weights <= 120).all()


def test_the_grid_task_is_repeatable():
    first, second = (GridTask(seed=1).sample(9, torch.Generator().manual_seed(0)) for _ in range(2))
    assert torch.equal(first, second)
