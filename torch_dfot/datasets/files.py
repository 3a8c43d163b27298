"""Find a data file, or download it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Data = TypeVar("Data")
PathLike = str | os.PathLike[str]


def load_file(
    path: PathLike | None, name: str, url: str, parse: Callable[[bytes], Data], check: Callable[[bytes], object]
) -> Data:
    """Find a data file, and return what `parse` makes of its bytes.

    Args:
        path: the file or its folder. Without it, the file is looked for in `$DFOT_DATA_DIR` and then in the cache, and
            is downloaded if it is in neither.
        name: the file's name within a folder.
        url: where the file is published.
        parse: turns the bytes into the data set, and raises `ValueError` if it cannot.
        check: raises `ValueError` for the bytes of a bad download, which then does not enter the cache.
    """
    file = _find_or_download(name, url, check) if path is None else Path(path).expanduser()
    if file.is_dir():
        file = file / name
    if not file.is_file():
        raise FileNotFoundError(f"the data file {file} does not exist; it is published at {url}")
    try:
        return parse(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{file} cannot be read: {error}") from None


def _find_or_download(name: str, url: str, check: Callable[[bytes], object]) -> Path:
    """Return the path of the file in `$DFOT_DATA_DIR`, or else in the cache, after downloading it there if need be."""
    data_folder = os.environ.get("DFOT_DATA_DIR")
    if data_folder:
        file = Path(data_folder).expanduser() / name
        if file.is_file():
            return file

    import pooch

    def download(url: str, unfinished: str, cache: pooch.Pooch) -> None:
        pooch.HTTPDownloader(progressbar=True)(url, unfinished, cache)
        check(Path(unfinished).read_bytes())

    cache = pooch.create(pooch.os_cache("torch_dfot"), "", registry={name: None}, urls={name: url})
    try:
        return Path(cache.fetch(name, downloader=download))
    except ValueError as error:
        raise ValueError(f"the download of {name} from {url} was discarded: {error}") from None
    except OSError as error:
        raise OSError(
            f"{name} is not in $DFOT_DATA_DIR, and its download from {url} failed or was cut off: {error}. "
            "Fetch it yourself, then pass its path or put it in $DFOT_DATA_DIR."
        ) from None
