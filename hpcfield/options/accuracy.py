"""The options of the numerical error: its estimate, and the refinement that lessens it."""

from hpcfield.options.settings import Number, Settings, option


class AccuracyOptions(Settings):
    """The accuracy that is wanted, if any, and whether the error is estimated without one."""

    never_keyed = frozenset({"estimate_error"})

    accuracy: Number | None = option(
        None,
        "The relative error to reach, as in 0.02 for 2 %. The mesh is refined round the points or "
        "the target until the estimated error is below it. By default nothing is refined.",
        ge=0.001,
        le=0.2,
    )
    refinement_gb: Number = option(
        8.0,
        "The memory in GB that refinement may take. If it needs more, it stops with a warning.",
        gt=0,
    )
    estimate_error: bool = option(
        True,
        "Whether to estimate the numerical error when no accuracy is given. The estimate costs "
        "about two solves.",
    )

    def shortfall(self, error: float | None) -> tuple[str, ...]:
        """Return a warning if an accuracy is wanted and this error is not within it."""
        if self.accuracy is None or (error is not None and error <= self.accuracy):
            return ()
        reached = "could not be estimated" if error is None else f"is about {error:.2%}"
        return (
            f"the accuracy of {100 * self.accuracy:g} % was not reached; the error {reached}. A "
            f"finer level would need more memory than refinement_gb ({self.refinement_gb:g}) or "
            "this machine allows, or pass the limits of refinement. Raise that, ask for a smaller "
            "region or fewer points, or accept this error.",
        )
