"""The exception for bacc's own objections to a call, as opposed to what the function raises."""


class Refusal(Exception):
    """Raised when a call cannot be made as it was asked for."""
