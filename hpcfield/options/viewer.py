"""The options of the live view."""

from hpcfield.options.settings import Count, Number, Settings, option


class ViewerOptions(Settings):
    """Where the page is served, the first intensity, and the tracker that moves the coil."""

    port: Count = option(
        0,
        "The port on 127.0.0.1 that serves the page. With 0, a free one is taken.",
        ge=0,
        le=65535,
    )
    didt_a_per_us: Number | None = option(
        None,
        "The intensity at the start, in A/µs. By default it is half of the stimulator's output, or "
        "75 if the coil's file does not state that.",
        gt=0,
        le=10_000,
    )
    tracker: str | None = option(
        None, "Follow the coil's pose from the OpenIGTLink server at this address."
    )
    device: str | None = option(None, "Follow only the tracker's transform of this name.")
