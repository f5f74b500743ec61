"""Format 2. Each file of format_2/ makes the changes of one topic, and none depends on another."""

from pathlib import Path
from runpy import run_path

revision = "2"
down_revision = "1"


def upgrade() -> None:
    for topic in sorted(Path(__file__).with_name("format_2").glob("*.py")):
        run_path(str(topic))["upgrade"]()
