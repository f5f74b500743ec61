import shutil
import sys

import hbt_db
from hbt_db.resources import EXAMPLE_RUN


def command(path, *options, run=EXAMPLE_RUN):
    return [sys.executable, "-m", "hbt_db", "trace", run, "-o", path, *options]


def copy_of_run(folder, numbers):
    folder.mkdir(exist_ok=True)
    for number in numbers:
        for path in EXAMPLE_RUN.glob(f"*_{number:03}.hdf5"):
            shutil.copyfile(path, folder / path.name)
    return folder


def count(path, table):
    return hbt_db.open(path).sql(f"SELECT count(*) FROM {table}").fetchone()[0]
