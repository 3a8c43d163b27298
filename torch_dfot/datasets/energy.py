"""The energy-price knapsack of Mandi et al."""

import io
import zipfile
import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_dfot.datasets.files import PathLike, load_file
from torch_dfot.oracles import Knapsack
from torch_dfot.runtime.checks import as_finite

_NAME = "energy_knapsack.npz"
_URL = (
    "https://raw.githubusercontent.com/PredOpt/predopt-benchmarks/"
    "1a8e048c5aa640f73a05e29878b8e1e8f6f73610/Knapsack/Trainer/Data.npz"
)
_SHA256 = "7b512a53d6568af4a5c9b4d600086dc7acf49903d67bd434a05ce55bd828e07e"
# This capacity is one of those that the benchmark uses.
_CAPACITY = 120
# These describe the benchmark's file.
_ITEMS = 48
_FEATURES = 8
_TRAIN_DAYS = 552
_TEST_DAYS = 237
# Each X has a first column with the day's number, and then the features.
_SHAPES = {
    "y_train": (_TRAIN_DAYS * _ITEMS,),
    "y_test": (_TEST_DAYS * _ITEMS,),
    "X_1gtrain": (_TRAIN_DAYS * _ITEMS, 1 + _FEATURES),
    "X_1gtest": (_TEST_DAYS * _ITEMS, 1 + _FEATURES),
    "weights": (_ITEMS,),
}


@dataclass(frozen=True)
class EnergyKnapsack:
    """The energy-price knapsack: 789 days in order, each with 48 half-hour slots to choose from.

    Attributes:
        values: each slot's value, (789, 48), in float64. Each day's row is one cost vector.
        features: what is known of each slot in advance, (789, 48, 8), in float64.
        oracle: the knapsack, with the benchmark's weights and a capacity of 120.
        train_days: how many of the first days the benchmark trains on.

    See Also:
        - `datasets.load_energy_knapsack`: returns it, and credits its source.
    """

    values: Tensor
    features: Tensor
    oracle: Knapsack
    train_days: int = _TRAIN_DAYS


def load_energy_knapsack(path: PathLike | None = None) -> EnergyKnapsack:
    """Load the energy-price knapsack of Mandi et al. (2024), JAIR 80; MIT licence, © 2021 PredOpt-Benchmarks.

    Each day, the task is to choose the most valuable half-hour slots that fit in a knapsack.

    Args:
        path: the file `energy_knapsack.npz`, or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`,
            or else downloaded once to the user's cache folder.

    Returns:
        An `EnergyKnapsack`, with the `values`, (789, 48), the `features`, (789, 48, 8), and the `oracle`.

    Raises:
        FileNotFoundError: if there is no file at `path`.
        OSError: if the download fails.
        ValueError: if the file is damaged or is not this data set.

    Examples:
        >>> from torch_dfot import datasets
        >>> datasets.load_energy_knapsack().values.shape  # doctest: +SKIP
        torch.Size([789, 48])

    References:
        - Mandi et al. (2024). Decision-Focused Learning: Foundations, State of the Art, Benchmark and Future
          Opportunities. JAIR 80.

    See Also:
        - `datasets.energy_oracle`: returns the knapsack alone.
    """
    return load_file(path, _NAME, _URL, _parse, _SHA256)


def energy_oracle(path: str | None = None) -> Knapsack:
    """Return the oracle of the energy-price knapsack of Mandi et al., so that a YAML config can name it.

    The items' weights are read from the data file.

    Args:
        path: the file `energy_knapsack.npz`, or its folder. Without it, the file is taken from `$DFOT_DATA_DIR`,
            or else downloaded once to the user's cache folder.

    Returns:
        A `Knapsack` of 48 items, with the benchmark's weights and a capacity of 120.

    Raises:
        FileNotFoundError: if there is no file at `path`.
        OSError: if the download fails.
        ValueError: if the file is damaged or is not this data set.

    See Also:
        - `datasets.load_energy_knapsack`: loads the data too, and credits its source.
    """
    return load_energy_knapsack(path).oracle


def _parse(content: bytes) -> EnergyKnapsack:
    if content.lstrip().startswith(b"<"):
        raise ValueError("it is an HTML page, not the data")
    if not content.startswith(b"PK"):  # Every zip archive starts with these two letters.
        raise ValueError("it is not a NumPy .npz archive")

    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {name: as_finite(archive[name], name).double() for name in _SHAPES if name in archive}
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the archive is damaged or cut off ({error})") from None

    for name, shape in _SHAPES.items():
        if name not in arrays or arrays[name].shape != shape:
            raise ValueError(f"it has no array {name} of shape {shape}")

    values = torch.cat([arrays["y_train"], arrays["y_test"]]).view(-1, _ITEMS)
    columns = torch.cat([arrays["X_1gtrain"], arrays["X_1gtest"]])
    features = columns[:, 1:].reshape(-1, _ITEMS, _FEATURES)
    return EnergyKnapsack(values, features, Knapsack(arrays["weights"], _CAPACITY))
