"""The tables that say which Parquet files belong to a catalogue traced with particle_store=folder."""

from hbt_db.store.schema.columns import BIG, TEXT, required, snapshot, table

particle_folder = table(
    "_particle_folder",
    "Private: one row if the catalogue has a folder of particle lists",
    required("name", TEXT, "The folder's name when it was last written to"),
    required("prefix", TEXT, "Begins the name of each file of this catalogue, and of no other"),
)

particle_files = table(
    "_particle_files",
    "Private: one row per committed file in that folder",
    snapshot(),
    required("kind", TEXT, "lists, centrals or state"),
    required("first_track", BIG, "Place of its first subhalo among those of the snapshot"),
    required("name", TEXT, "The file's name"),
)
