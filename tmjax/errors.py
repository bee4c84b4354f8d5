"""The one error and the one warning that tmjax raises on purpose."""


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the remedy.

    Examples:
        >>> import tmjax
        >>> try:
        ...     tmjax.Prior(max_clusters=0)
        ... except tmjax.InputError as error:
        ...     print(error)
        `max_clusters=` must be a whole number from 1 up, not 0.
    """


class TmjaxWarning(UserWarning):
    """The answer was computed, but something about it needs the user's attention.

    Attributes:
        kind: what the warning is about, as in `Caution`.
        variables: the variables that it concerns; none if it concerns the whole result.

    Examples:
        >>> import warnings, numpy as np, tmjax
        >>> never_together = [[1, np.nan], [2, np.nan], [np.nan, 1], [np.nan, 2]]
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = tmjax.madogram(never_together)
        >>> caught[0].message.kind, caught[0].message.variables
        ('little_overlap', ('0', '1'))
    """

    kind: str = "other"
    variables: tuple[str, ...] = ()
