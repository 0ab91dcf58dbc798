"""The options of the commands that connect to navigators, viewers and coil files."""

from hpcfield.options.settings import Count, Number, Settings, option


class ExportOptions(Settings):
    """The grid of an exported image."""

    voxel_mm: Number = option(2.0, "The size in mm of the voxels of a NIfTI file.")


class FitOptions(Settings):
    """How closely a flexible coil is fitted."""

    hair_mm: Number = option(1.0, "The gap in mm that the coil keeps to the scalp.", ge=0, le=30)


class ServerOptions(Settings):
    """Where the OpenIGTLink server listens, and what it sends."""

    host: str = option(
        "127.0.0.1",
        "The address to listen on. The protocol has no login, so anyone who can reach this "
        "address can connect.",
    )
    port: Count = option(18944, "The port to listen on.", ge=0, le=65535)
    device: str | None = option(
        None,
        "The name of the transform that holds the coil's pose. By default a transform of any name "
        "is taken.",
    )
    didt_a_per_us: Number = option(
        1.0, "The rate of change of the coil's current (dI/dt), in A/µs."
    )
    voxel_mm: Number = option(
        2.0, "The size in mm of the voxels in the image of the field's magnitude."
    )
