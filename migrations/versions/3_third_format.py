"""Format 3. Each file of format_3/ makes the changes of one topic, in order of name."""

from pathlib import Path
from runpy import run_path

revision = "3"
down_revision = "2"


def upgrade() -> None:
    for topic in sorted(Path(__file__).with_name("format_3").glob("*.py")):
        run_path(str(topic))["upgrade"]()
