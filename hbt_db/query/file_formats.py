"""What a file of rows holds, which must be what its name says."""

from dataclasses import dataclass
from pathlib import Path

from hbt_db.errors import HbtError

_SUFFIXES = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".json": "json",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
}
_COMPRESSIONS = {".gz": "gzip", ".zst": "zstd"}
_PLAIN_TEXT = ("", ".txt", ".dat", ".out", ".log", ".table")
# Even with --format, these would mislead whatever opens the file next.
_FOREIGN = (
    *(".xls", ".xlsx", ".ods", ".h5", ".hdf5", ".hdf", ".fits", ".ecsv", ".vot", ".npy", ".npz", ".pkl"),
    *(".arrow", ".feather", ".duckdb", ".db", ".sqlite", ".html", ".xml", ".pdf", ".png"),
    *(".zip", ".tar", ".tgz", ".bz2", ".xz"),
)
_COPY_OPTIONS = {
    "csv": "FORMAT csv, HEADER",
    "tsv": "FORMAT csv, HEADER, DELIMITER '\t'",
    "json": "FORMAT json, ARRAY",
    "jsonl": "FORMAT json",
    "parquet": "FORMAT parquet, ROW_GROUP_SIZE 32768",
}
_REMEDY = "End the name with .csv, .tsv, .json or .jsonl (then .gz or .zst to compress), .parquet or .txt."


@dataclass(frozen=True)
class FileFormat:
    name: str  # table, or a key of _COPY_OPTIONS
    compression: str = "uncompressed"

    @property
    def copy_options(self) -> str:
        compression = "zstd" if self.name == "parquet" else self.compression
        return f"{_COPY_OPTIONS[self.name]}, COMPRESSION {compression}"


def choose_format(asked: str | None, output: Path | None) -> FileFormat:
    """The format that was asked for or that the file's name gives; and whether the file may be written."""
    if output is None:
        if asked == "parquet":
            raise HbtError("Parquet cannot be printed.\nName a file for it with -o FILE.")
        return FileFormat(asked or "table")
    if output.is_dir() or not output.parent.is_dir():
        cause = "a folder" if output.is_dir() else "its folder does not exist"
        raise HbtError(f"{output}: {cause}.\nName a file in a folder that exists.")
    if _is_database(output):
        raise HbtError(f"{output}: a DuckDB database or its log, which would be lost.\nName another file.")
    return _format_of(output, asked)


def _format_of(output: Path, asked: str | None) -> FileFormat:
    compression = _COMPRESSIONS.get(output.suffix.lower())
    suffix = (Path(output.stem) if compression else output).suffix.lower()
    named = _SUFFIXES.get(suffix)
    if named and asked and named != asked:
        raise HbtError(f"{output}: the name says {named}, but --format says {asked}.\nChange one of them.")
    if suffix in _FOREIGN or not (named or asked or suffix in _PLAIN_TEXT):
        raise HbtError(f"{output}: hbt-db does not write rows as {suffix} files.\n{_REMEDY}")
    name = named or asked or "table"
    if compression and name in ("table", "parquet"):
        raise HbtError(f"{output}: the format {name} is not written as a {output.suffix} file.\n{_REMEDY}")
    return FileFormat(name, compression) if compression else FileFormat(name)


def _is_database(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(12)[8:] == b"DUCK" or (file.suffix == ".wal" and file.with_suffix("").exists())
