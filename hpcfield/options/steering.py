"""The options of steering a coil array."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from hpcfield.options.settings import Number, Settings, as_list, option


class SteeringOptions(Settings):
    """The wanted field, and what the channels can give."""

    wanted_v_per_m: Number = option(100.0, "The wanted mean field in the target.", gt=0, le=1e5)
    limit_a_per_us: Annotated[
        tuple[Annotated[Number, Field(gt=0)], ...] | None, BeforeValidator(as_list)
    ] = option(None, "The largest dI/dt of all channels, or of each; by default the file's own.")
