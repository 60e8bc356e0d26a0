"""What the library raises and warns."""


class InputError(ValueError):
    """The data or an option cannot be used; the message names the cause."""


class FitWarning(UserWarning):
    """The fit is finite but needs a second look; the same text is in the model's `warnings_`."""
