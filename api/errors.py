"""The error that users are meant to read."""


class GaplessError(ValueError):
    """Something that the user can mend; the message is one line with the cause and the remedy."""
