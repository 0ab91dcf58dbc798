"""The options of steering a coil array."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from hpcfield.options.settings import Number, Settings, as_list, option


class SteeringOptions(Settings):
    """The wanted field, and what the channels can give."""

    wanted_v_per_m: Number = option(
        100.0, "The mean field in V/m that is wanted in the target.", gt=0, le=1e5
    )
    limit_a_per_us: Annotated[
        tuple[Annotated[Number, Field(gt=0)], ...] | None, BeforeValidator(as_list)
    ] = option(
        None,
        "The largest dI/dt in A/µs, as one value for all channels or one for each. By default it "
        "is that in the coil's file.",
    )
