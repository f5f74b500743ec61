"""A catalogue in other programs' formats: merger trees for galaxy models, or Parquet."""

from hbt_db.export.exporting import export
from hbt_db.export.summary import ExportSummary

__all__ = ["ExportSummary", "export"]
