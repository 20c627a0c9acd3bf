"""The failures that users can put right, as opposed to bugs."""


class InputError(Exception):
    """Bad data or settings. The message is one line: the file or flag, the cause, and the remedy."""


class InputWarning(UserWarning):
    """Something in the input was worked around, and the user should know."""


class StoreError(InputError):
    """The store cannot be used at all, as when its disk is full. No beam is to blame."""
