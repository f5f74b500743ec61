"""The table of what a user has said about the run."""

from hbt_db.store.schema.columns import DOUBLE, TEXT, optional, required, table

labels = table(
    "labels",
    "The run's name and the user's own parameters, by which a suite's rows can be grouped",
    required("label", TEXT, "name, or a parameter such as sigma8"),
    optional("number", DOUBLE, "Its value, if that is a number"),
    optional("text", TEXT, "Its value otherwise"),
)
