"""The Parkinsons Telemonitoring data, with the care-plan problem that Liu and Liu put on it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_dfot.datasets.files import PathLike, load_file
from torch_dfot.oracles import Vertices
from torch_dfot.runtime.checks import as_count
from torch_dfot.tables.options import Options
from torch_dfot.tables.reading import table_in

_NAME = "parkinsons_updrs.data"
_URL = f"https://archive.ics.uci.edu/ml/machine-learning-databases/parkinsons/telemonitoring/{_NAME}"
# The published file has this many rows and patients.
_ROWS = 5875
_PATIENTS = 42
# These columns are read, in this order. Their limits are generous, and catch a decimal mark that a spreadsheet dropped.
_RANGES = {
    "subject#": (1, _PATIENTS),
    "test_time": (-30, 400),
    "motor_UPDRS": (0, 108),
    "total_UPDRS": (0, 176),
    "age": (18, 120),
    "PPE": (0, 1),
}
# Each of the paper's five plans gives the weekly hours of exercise, nursing, rest and speech therapy.
_CARE_PLANS = [[3, 3, 3, 1], [6, 2, 2, 0], [2, 6, 2, 0], [2, 2, 6, 0], [3, 3, 2, 2]]


class Snapshot(NamedTuple):
    """The visits near one day, with at most one for each patient, sorted by the patients' numbers.

    Attributes:
        patient: the patients' numbers, (n,).
        features: motor UPDRS, total UPDRS, age and PPE at each visit, (n, 4).
        costs: the visits' cost vectors, (n, 4).
    """

    patient: Tensor
    features: Tensor
    costs: Tensor


@dataclass(frozen=True)
class Parkinsons:
    """The Parkinsons Telemonitoring data: 5,875 visits of 42 patients, with a choice among five care plans.

    Attributes:
        patient: each visit's patient number, (5875,).
        day: each visit's time in days from recruitment, (5875,).
        features: motor UPDRS, total UPDRS, age and PPE, (5875, 4), in float64. The first two rate the severity of the
            disease, and PPE is a measure of the voice.
        costs: the features, each scaled to [0, 1] and negated, (5875, 4).
        oracle: the choice among five care plans, which give weekly hours of exercise, nursing, rest and speech therapy.

    See Also:
        - `datasets.load_parkinsons`: returns it, and credits its source.
    """

    patient: Tensor
    day: Tensor
    features: Tensor
    costs: Tensor
    oracle: Vertices

    def snapshot(self, day: int, window: int = 5) -> Snapshot:
        """Return each patient's visit that is nearest to a day.

        The visits' times are rounded to whole days, and of two equally near visits the first listed is taken.

        Args:
            day: the day, counted from recruitment.
            window: how many days a visit may lie before or after it. Patients without such a visit are left out.

        Returns:
            A named tuple of `patient`, (n,), `features`, (n, 4), and `costs`, (n, 4), sorted by patient number.

        Raises:
            ValueError: if `day` or `window` is not a non-negative integer, or if no visit lies within the window.
        """
        distance = (self.day.round() - as_count(day, "day", 0)).abs()
        is_near = distance <= as_count(window, "window", 0)
        if not is_near.any():
            raise ValueError(
                f"day must be within {window} days of a visit, got {day}; the last is on day {self.day.max():.0f}"
            )

        nearest_visits = []
        for patient in self.patient[is_near].unique():
            visits = (is_near & (self.patient == patient)).nonzero()[:, 0]
            nearest_visits.append(visits[distance[visits].argmin()])
        rows = torch.stack(nearest_visits)
        return Snapshot(self.patient[rows], self.features[rows], self.costs[rows])


def load_parkinsons(path: PathLike | None = None) -> Parkinsons:
    """Load the UCI Parkinsons Telemonitoring data of Athanasios Tsanas and Max Little.

    The cost vectors and the choice among five care plans are those that Liu and Liu (2026) put on these data.

    Args:
        path: the file `parkinsons_updrs.data`, or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`,
            or else downloaded once to the user's cache folder.

    Returns:
        A `Parkinsons`, with the visits' `features` and `costs`, each (5875, 4), and the `oracle`.

    Raises:
        FileNotFoundError: if there is no file at `path`.
        OSError: if the download fails.
        ValueError: if the file is damaged or is not this data set.

    Examples:
        >>> from torch_dfot import datasets
        >>> datasets.load_parkinsons().snapshot(50).costs.shape  # doctest: +SKIP
        torch.Size([41, 4])

    References:
        - Tsanas, Little, McSharry and Ramig (2009). Accurate Telemonitoring of Parkinson's Disease Progression by
          Non-invasive Speech Tests. IEEE Transactions on Biomedical Engineering.
        - Liu and Liu (2026). Decision-Focused Optimal Transport. arXiv:2602.02800, Section 6.2.

    See Also:
        - `datasets.Parkinsons.snapshot`: takes one visit for each patient near a day.
    """
    return load_file(path, _NAME, _URL, _parse)


def _parse(content: bytes) -> Parkinsons:
    """Read the data set from the bytes of its file, and refuse one that is cut off or edited."""
    table = torch.from_numpy(table_in(content, Options(list(_RANGES))).values)
    for column, (name, (low, high)) in zip(table.T, _RANGES.items(), strict=True):
        outside = column[(column < low) | (column > high)]
        if len(outside) > 0:
            raise ValueError(f"{name} has the value {outside[0]:g}, outside [{low}, {high}]; was a decimal mark lost?")
    patient = table[:, 0].long()
    day = table[:, 1].contiguous()
    features = table[:, 2:].contiguous()

    patient_count = len(patient.unique())
    if len(table) != _ROWS or patient_count != _PATIENTS:
        raise ValueError(
            f"it has {len(table):,} rows of {patient_count} patients, not {_ROWS:,} of {_PATIENTS}, "
            "so it is cut off or edited"
        )
    # Some tools pad a file with zero bytes, or end it with the end-of-file character of DOS.
    ends_with_newline = content.rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
    has_lost_digits = features[-1, -1].item() in (0.0, 0.1, 0.15, 0.153, 0.1533)  # The published file ends in 0.15336.
    if has_lost_digits and not ends_with_newline:
        raise ValueError("its last row is cut off")

    least, most = features.aminmax(dim=0)
    costs = -(features - least) / (most - least)
    return Parkinsons(patient, day, features, costs, Vertices(_CARE_PLANS))
