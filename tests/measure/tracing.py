import warnings

import hbt_db
from hbt_db.resources import EXAMPLE_HYDRO_RUN


def trace_hydro(path, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The snapshots are too far apart")
        return hbt_db.trace(EXAMPLE_HYDRO_RUN, path, **options)
