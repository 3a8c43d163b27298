"""Find a data file, or download it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Data = TypeVar("Data")
PathLike = str | os.PathLike[str]


def load_file(
    path: PathLike | None, name: str, url: str, parse: Callable[[bytes], Data], sha256: str | None = None
) -> Data:
    """Return what `parse` makes of a data file's bytes. It raises `ValueError` for any that are not the data set.

    `path` is the file, or a folder that holds it as `name`. Without it, the file is looked for in `$DFOT_DATA_DIR` and
    then in the cache. A download from `url` enters the cache only if it has the given `sha256`, or else if it parses.
    """
    file = _find_or_download(name, url, parse, sha256) if path is None else Path(path).expanduser()
    if file.is_dir():
        file = file / name
    if not file.is_file():
        raise FileNotFoundError(f"the data file {file} does not exist; it is published at {url}")
    try:
        return parse(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{file} cannot be read: {error}") from None


def _find_or_download(name: str, url: str, parse: Callable[[bytes], object], sha256: str | None) -> Path:
    if data_folder := os.environ.get("DFOT_DATA_DIR"):
        file = Path(data_folder).expanduser() / name
        if file.is_file():
            return file

    import pooch

    def download(url: str, unfinished: str, cache: pooch.Pooch) -> None:
        pooch.HTTPDownloader(progressbar=True)(url, unfinished, cache)
        if sha256 is None:
            parse(Path(unfinished).read_bytes())
        elif (digest := pooch.file_hash(unfinished)) != sha256:
            raise ValueError(f"its SHA-256 is {digest}, not {sha256}")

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
