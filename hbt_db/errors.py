"""What hbt-db raises when the input, not the program, is at fault."""


class HbtError(Exception):
    """Bad input. The message names the file, the cause and the remedy."""


class HbtWarning(UserWarning):
    """The work goes on, but its result may not be what the user wants."""
