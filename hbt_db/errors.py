"""What hbt-db raises when the input, not the program, is at fault."""

_IN_PYTHON = {
    "hbt-db trace": "hbt_db.trace(run, output)",
    "hbt-db measure": "catalogue.measure()",
    "hbt-db import": "catalogue.import_finder(path, finder=...)",
    "hbt-db match": "catalogue.match()",
    "hbt-db migrate": "catalogue.migrate()",
}


class HbtError(Exception):
    """Bad input. The message names the file, the cause and the remedy."""

    def _render_traceback_(self) -> list[str]:
        """IPython and Jupyter show this, and not the calls inside hbt-db that led to it."""
        message = f"{type(self).__name__}: {self}"
        calls = [f"In Python, {shell} is {call}." for shell, call in _IN_PYTHON.items() if shell in message]
        return [message, *calls]


class UnknownNameError(HbtError, KeyError, AttributeError):
    """A misspelt column, table, query or plot, whether it was asked for as an item or as an attribute."""

    __str__ = Exception.__str__  # KeyError would put it in quotes


class HbtWarning(UserWarning):
    """The work goes on, but its result may not be what the user wants."""
