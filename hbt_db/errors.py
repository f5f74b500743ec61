"""What hbt-db raises when the input, not the program, is at fault."""


class HbtError(Exception):
    """Bad input. The message names the file, the cause and the remedy."""


class HbtWarning(UserWarning):
    """The work goes on, but its result may not be what the user wants."""


class Setback(Exception):
    """A trace has lost work that was not yet committed, and may go on from what was."""
