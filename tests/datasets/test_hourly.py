import datetime

import numpy as np
import pytest

from tests.conftest import data_file
from torch_dfot.datasets import load_bike_rentals, load_pjm_prices


def test_the_published_files_start_with_their_first_day():
    assert load_pjm_prices(data_file("pjm_storage_data.csv")).values[0, :2].tolist() == [54.99, 53.90]
    assert load_bike_rentals(data_file("bike_hour.csv")).values[0, :2].tolist() == [16, 40]


def rentals(days=655):
    """Lines like those of the bike data, in which a count is 100 times the day, plus the hour."""
    dates = (datetime.date(2011, 1, 1) + datetime.timedelta(day) for day in range(days))
    return [f"{date},{hour},{100 * day + hour}" for day, date in enumerate(dates) for hour in range(24)]


def read(tmp_path, lines, header="dteday,hr,cnt"):
    (tmp_path / "bike.csv").write_text("\n".join([header, *lines]))
    return load_bike_rentals(tmp_path / "bike.csv").values


def test_hours_are_placed_by_their_number_and_incomplete_days_are_left_out(tmp_path):
    lines = sorted(rentals(656)[:-1], key=lambda line: line.split(",")[1])
    assert np.array_equal(read(tmp_path, lines), 100 * np.arange(655)[:, None] + np.arange(24))


@pytest.mark.parametrize(
    ("header", "last_line", "cause"),
    [
        ("dteday,hour,count", "", "no header with the columns hr"),
        ("dteday,hr,cnt", "", "654 complete days of 24 hours, not 655"),
        ("dteday,hr,cnt", "2012-10-16,22,7", "654 complete days"),
        ("dteday,hr,cnt", "2012-10-16,23,many", "line 15721 has 'many' for cnt"),
    ],
)
def test_a_spoilt_file_is_named_with_its_cause(tmp_path, header, last_line, cause):
    with pytest.raises(ValueError, match=rf"bike\.csv cannot be read: .*{cause}"):
        read(tmp_path, [*rentals()[:-1], last_line], header)
